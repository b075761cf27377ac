"""One file for each family of formats. Each lists its `FORMATS`, and imports its library late."""
