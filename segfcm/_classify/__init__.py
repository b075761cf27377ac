"""The two classifiers, and the way from what they give to labels."""
