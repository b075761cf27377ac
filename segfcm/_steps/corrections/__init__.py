"""The steps of `--bias`."""

# Each step's name, and the file that holds it.
MODULES = {
    **dict.fromkeys(("gain", "offset"), "shading"),
    **dict.fromkeys(("dark", "bright"), "background"),
    **dict.fromkeys(("rows", "slices", "frames"), "drift"),
}
