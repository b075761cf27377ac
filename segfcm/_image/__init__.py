"""The image as the pipeline holds it, its three samplers, and its tiles."""
