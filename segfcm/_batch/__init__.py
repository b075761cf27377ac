"""What the images of a folder share."""
