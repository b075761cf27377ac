"""Choosing the settings from the image."""
