"""Steps that describe the surroundings of each pixel. Presets and the learner both use them."""
