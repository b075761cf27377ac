"""From inputs to outputs: many files, many blocks, many settings."""
