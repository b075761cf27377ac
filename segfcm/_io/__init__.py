"""Paths to arrays with their axes and geometry, and back."""
