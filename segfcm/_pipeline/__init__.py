"""`fit` and `predict`, in `core.py`, and the stages that they are made of."""
