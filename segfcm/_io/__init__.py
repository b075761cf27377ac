"""Files: images, tables and saved models."""
