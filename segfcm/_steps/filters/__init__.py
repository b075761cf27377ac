"""The steps of `--filter`. None reads outside the mask."""

# Each step's name, and the file that holds it.
MODULES = {
    "mean": "smoothing",
    "median": "smoothing",
    "gaussian": "smoothing",
    "tv": "tv",
    "impulse": "impulse",
    "specks": "outliers",
    "clip": "outliers",
}
