"""Probability maps as a cost for each pixel and class, and the classes that fit them."""

import numpy as np

from segfcm._image.image import Array, Image
from segfcm._image.sampling import sample_indices, values_at
from segfcm._solver.shapes import ClassShapes, Freedom, measure_shapes

_LEAST = 0.01  # of a probability, so that clear evidence can overrule a map that is slightly off
_ROUNDS, _SAMPLE = 15, 1 << 15


def probabilities(priors: Array) -> Array:
    """Maps (k, ...) of any scale, made to sum to about 1. Where all are 0, all count the same."""
    shares = np.maximum(np.nan_to_num(priors, posinf=0).astype(np.float32), 0)
    totals = shares.sum(axis=0)
    shares /= np.where(totals > 0, totals, 1)
    shares += np.float32(_LEAST)
    return shares


def prior_costs(priors: Array, shapes: ClassShapes) -> Array:
    """(k, pixels): what is added to each squared distance. The likeliest class costs nothing."""
    shares = probabilities(priors).reshape(len(priors), -1)
    shares /= shares.max(axis=0)
    np.log(shares, out=shares)
    return np.multiply(shares, np.float32(-2 * shapes.typical_variance), out=shares)


def fit_with_priors(
    features: Image, start: Array | None, move: bool, spread: float
) -> tuple[Array, ClassShapes]:
    """Scaled centers and shapes, by expectation-maximization on a sample, in the priors' order."""
    chosen = sample_indices(features, _SAMPLE)
    points = values_at(features.values, chosen).astype(float)
    priors = probabilities(values_at(features.layers["priors"], chosen)).astype(float)
    # Where a map is surest, its class is purest.
    shares = priors**4 / (priors**4).sum(axis=0) * priors.max(axis=0) ** 2
    centers = start
    for turn in range(_ROUNDS):
        weights = shares / shares.sum()
        if centers is None or (move and turn):
            centers = weights @ points.T / weights.sum(axis=1, keepdims=True)
        shapes = measure_shapes(points, weights, centers, Freedom(spread, 0))
        costs = shapes.distances(points, centers) / (2 * shapes.typical_variance)
        shares = priors * np.exp(costs.min(axis=0) - costs) + 1e-12
        shares /= shares.sum(axis=0)
    assert centers is not None
    return centers, shapes
