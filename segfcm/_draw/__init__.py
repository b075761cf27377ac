"""Pictures for people: previews, panels and their colors."""
