"""Learning from scribbles: features, a small additive model on them, and exposure."""
