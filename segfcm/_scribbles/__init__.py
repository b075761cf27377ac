"""From strokes to a classifier."""
