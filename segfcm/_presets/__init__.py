"""The presets, each in a file of its name with a `KIND` of image and a `recipe` for it."""
