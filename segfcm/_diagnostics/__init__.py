"""Measurements of an image. Nothing here chooses a setting."""
