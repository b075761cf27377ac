"""Numbers about a label map: its agreement with a truth, and how well its classes hold together."""
