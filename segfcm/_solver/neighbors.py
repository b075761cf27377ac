"""Neighborhoods, as weights for the compiled sweep."""

import itertools

import numpy as np

# For each nominal size: the axes (z, y, x) that it spans, and on how many a neighbor may differ.
_SHAPES = {2: (1, 1), 4: (2, 1), 8: (2, 2), 6: (3, 1), 18: (3, 2), 26: (3, 3)}


def taps(neighbors: int, spacing: tuple[float, ...]) -> np.ndarray:
    """The weight of the neighbor at (|dz|, |dy|, |dx|), as a (2, 4) array.

    With equal spacing each weight is 1. Otherwise it falls with the squared physical distance,
    relative to the same step between the closest voxels, so that thick slices do not smear.
    """
    rank, differing = _SHAPES[neighbors]
    finest = min(spacing[3 - rank :])
    weights = np.zeros((2, 2, 2))
    for step in itertools.product((0, 1), repeat=3):
        if 0 < sum(step) <= differing and not any(step[: 3 - rank]):
            weights[step] = sum(step) * finest**2 / np.dot(step, np.square(spacing))
    return weights.reshape(2, 4)


def nominal_size(weights: np.ndarray) -> float:
    """N_R: the summed weights of a full neighborhood."""
    return float((weights * np.outer([1, 2], [1, 2, 2, 4])).sum())
