"""The steps of `--bias`."""

# Each step's name, and the module in `_steps` that holds it.
MODULES = {
    **dict.fromkeys(("gain", "offset"), "corrections.shading"),
    **dict.fromkeys(("dark", "bright"), "corrections.background"),
    **dict.fromkeys(("rows", "slices", "frames"), "corrections.drift"),
}
