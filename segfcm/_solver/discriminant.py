"""Clustering in many features, of which most vary as much within a class as between classes."""

import numpy as np

from segfcm._solver import kmeans, starts

Array = np.ndarray
_ROUNDS = 3
_NOISE_SHRINKAGE, _CLASS_SHRINKAGE = 0.5, 0.1  # of a covariance, toward its mean variance


def discriminant_axes(
    points: Array, noise: Array, emphasis: Array, classes: int
) -> tuple[Array, float]:
    """Axes (k − 1, features) along which the classes of points (features, n) differ.

    k-means starts where the `noise` (features, n) is white, with each feature times its `emphasis`.
    Fisher's linear discriminants and the classes are then found in turns. The second result is
    the clarity: 1 if all points lie at their centers, and 0 if all lie on borders.
    """
    classes = min(max(classes, 2), points.shape[1])
    if classes < 2:
        return np.eye(1, len(points)), 0.0
    white = _whitening(noise, _NOISE_SHRINKAGE) * emphasis @ points
    start = starts.best_means(white, np.ones(white.shape[1]), classes, np.random.default_rng(0))
    labels = kmeans.nearest(white, start.centers)[0]
    for _ in range(_ROUNDS):
        members = labels == np.arange(classes)[:, None]
        centers = members @ points.T / np.maximum(members.sum(axis=1, keepdims=True), 1)
        whitening = _whitening(points - centers[labels].T, _CLASS_SHRINKAGE)
        centers = centers @ whitening.T
        labels = kmeans.nearest(whitening @ points, centers)[0]
    axes = np.linalg.svd(centers - centers.mean(axis=0), full_matrices=False)[2][: classes - 1]
    axes *= np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1), None])
    margins = kmeans.margins(axes @ whitening @ points, centers @ axes.T)
    return axes @ whitening, float(np.minimum(margins, 1).mean())


def _whitening(deviations: Array, shrinkage: float) -> Array:
    covariance = deviations @ deviations.T / deviations.shape[1]
    typical = np.trace(covariance) / len(covariance) + 1e-6
    shrunk = (1 - shrinkage) * covariance + shrinkage * typical * np.eye(len(covariance))
    return np.linalg.inv(np.linalg.cholesky(shrunk))
