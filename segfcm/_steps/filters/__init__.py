"""The steps of `--filter`. None reads outside the mask."""

# Each step's name, and the module in `_steps` that holds it.
MODULES = {
    "mean": "filters.smoothing",
    "median": "filters.smoothing",
    "gaussian": "filters.smoothing",
    "tv": "filters.tv",
    "impulse": "filters.impulse",
    "specks": "filters.outliers",
    "halo": "filters.halo",
    "levels": "filters.levels",
    "separate-slices": "filters.slices",
    "clip": "filters.outliers",
}
