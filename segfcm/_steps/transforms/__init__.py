"""The steps of `--transform`."""

# Each step's name, and the module in `_steps` that holds it.
MODULES = {
    **dict.fromkeys(("log", "sqrt", "density", "saturate"), "transforms.intensity"),
    **dict.fromkeys(
        ("lab", "chroma", "chromaticity", "log-color", "mix", "hdab"), "transforms.color"
    ),
    **dict.fromkeys(("dark-ridges", "bright-ridges"), "transforms.ridges"),
    "texture": "features.texture",
}
