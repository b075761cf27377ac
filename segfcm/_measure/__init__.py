"""Scores, classes and objects."""
