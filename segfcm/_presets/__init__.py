"""The presets, each in a file of its name.

It has a `KIND` of image, and a `recipe` for it.
"""
