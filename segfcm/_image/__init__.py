"""The image as the pipeline holds it, and how to crop, tile, sample and scale it."""
