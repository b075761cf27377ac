"""Images that are segmented together: what they share, and how each one follows it."""
