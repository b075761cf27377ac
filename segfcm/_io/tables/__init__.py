"""Tables as people save them: their text, their numbers, and their columns."""
