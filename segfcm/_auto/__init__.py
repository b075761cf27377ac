"""The rules that turn measurements into settings, and say why."""
