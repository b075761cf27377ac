"""Pictures for people: previews, contact sheets and their colors."""
