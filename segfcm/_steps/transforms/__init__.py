"""The steps of `--transform`."""

# Each step's name, and the file that holds it.
MODULES = {
    **dict.fromkeys(("log", "sqrt", "density"), "intensity"),
    **dict.fromkeys(("lab", "chroma", "chromaticity", "mix"), "color"),
    **dict.fromkeys(("dark-ridges", "bright-ridges"), "ridges"),
}
