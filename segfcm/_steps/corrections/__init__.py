"""The steps of `--bias`, each in a file of its name."""
