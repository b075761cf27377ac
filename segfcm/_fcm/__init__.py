"""The paper's method: robust, kernel, spatially penalized fuzzy c-means.

Equations are numbered as in docs/method.md.
"""
