"""How firmly pixels belong to their classes."""

import numpy as np

from segfcm._image.image import Array
from segfcm._solver import kmeans
from segfcm._solver.shapes import ClassShapes, within_centers

_CLOSE = 0.5  # a ratio of squared distances, and so with m = 2 of the two best memberships


def unsure_share(points: Array, centers: Array, shapes: ClassShapes | None) -> float:
    """The points (channels, n) near a tie, as a share of those outside the largest class."""
    if len(centers) < 2:
        return 0.0
    if shapes:
        distances = shapes.distances(within_centers(points, centers), centers)
    else:
        distances = np.array([kmeans.nearest(points, center[None])[1] for center in centers])
    largest = np.bincount(distances.argmin(axis=0)).max() / points.shape[1]
    best, second = np.sort(distances, axis=0)[:2]
    return float(np.mean(best > _CLOSE * second) / (1.01 - largest))


def agreement(first: Array, second: Array) -> float:
    """The mean Dice, from 0 to 1, of each class of two label arrays with its best match."""
    count = int(max(first.max(), second.max())) + 1
    pairs = np.bincount(first.astype(np.intp) * count + second, None, count * count)
    pairs = pairs.reshape(count, count)
    rows, columns = pairs.sum(axis=1), pairs.sum(axis=0)
    dice = 2 * pairs / np.maximum(rows[:, None] + columns, 1)
    return float(np.r_[dice.max(axis=1)[rows > 0], dice.max(axis=0)[columns > 0]].mean())


def explained(features: Array, labels: Array) -> float:
    """The share of the variance of features (n, pixels) that lies between the classes."""
    if not len(features):
        return 0.0
    centered = features - features.mean(axis=1, keepdims=True)
    sums = np.array([np.bincount(labels, row) for row in centered])
    between = np.sum(np.square(sums) / np.maximum(np.bincount(labels), 1))
    return float(between / (np.square(centered).sum() + 1e-12))
