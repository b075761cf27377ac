"""Scribbles as people make them: label images, paint, and tables of points."""
