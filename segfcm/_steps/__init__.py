"""What is done to an image before the solver sees it."""
