"""The steps of `--transform`, each in a file of its name."""
