"""The steps of `--filter`, each in a file of its name. None reads outside the mask."""
