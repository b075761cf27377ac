"""Pretrained networks in NumPy, and their weights. They know only arrays."""
