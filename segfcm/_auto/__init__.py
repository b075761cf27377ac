"""What `auto` chooses, and how far its results can be trusted."""
