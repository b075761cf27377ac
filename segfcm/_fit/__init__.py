"""From a `Plan` and images to a model with its final classes."""
