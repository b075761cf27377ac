"""From a request to a `Plan`: the rules that turn measurements into settings, and say why."""
