"""From an image and its class of objects to the objects themselves."""
