"""The pKMFCM solver. It knows arrays and numbers only."""
