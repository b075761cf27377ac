"""A spread, a size and a prior for each class, and how they are fitted.

With them, a point's squared distance from a class becomes s²·(−2 log of its Gaussian density times
its size), less the least that this can be. s² is the classes' typical variance, so that classes
which are alike give the plain squared distance.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from segfcm._fcm import kmeans
from segfcm._image.image import Array, Image
from segfcm._image.pixels import sample_indices, values_at

_ROUNDS = 30
_LEAST_SHARE = 0.001  # of the points; a smaller class is a few outliers
_VARIANCE_FLOOR = 0.001  # of the total, so that a clipped or constant class stays finite


_LEAST = 0.01  # of a probability, so that clear evidence can overrule a map that is slightly off
_PRIOR_ROUNDS, _SAMPLE = 15, 1 << 15


@dataclass(frozen=True, eq=False)
class ClassShapes:
    """Covariances (k, channels, channels), and sizes (k,) whose sum does not matter."""

    covariances: Array
    sizes: Array

    @cached_property
    def typical_variance(self) -> float:
        """s²"""
        return float(
            np.exp(np.linalg.slogdet(self.covariances)[1].mean() / self.covariances.shape[1])
        )

    @cached_property
    def metric(self) -> tuple[Array, Array]:
        """W (k, channels, channels) and c (k,), for the squared distance ‖W·(x − v)‖² + c."""
        log_volumes = np.linalg.slogdet(self.covariances)[1]
        typical = self.typical_variance
        offsets = typical * (log_volumes - 2 * np.log(self.sizes))
        whitening = np.linalg.inv(np.linalg.cholesky(self.covariances / typical))
        return whitening, offsets - offsets.min()

    def ordered(self, order: Array) -> "ClassShapes":
        return ClassShapes(self.covariances[order], self.sizes[order])

    def distances(self, points: Array, centers: Array) -> Array:
        """Squared, (k, n), for points (channels, n)."""
        if len(points) == 1:
            scales, offsets = self.metric
            found = (points - centers.astype(float)) * scales[:, 0]
            found *= found
            found += offsets[:, None]
            return np.asarray(found)
        found = np.empty((len(centers), points.shape[1]))
        for row, center, whitening, offset in zip(found, centers, *self.metric, strict=True):
            whitened = np.dot(whitening, points - center[:, None])
            np.einsum("cn,cn->n", whitened, whitened, out=row)
            row += offset
        return found


@dataclass(frozen=True)
class Freedom:
    """How far classes have their own spread, and their own size: from 0, equal, to 1."""

    spread: float
    size: float

    def cost(self, shares: Array, variances: Array) -> Array:
        """Nats for each point, from the classes' shares and variances along the first axis.

        With full freedom this is the criterion of Kittler and Illingworth; with none, Otsu's.
        """
        pooled = np.log((shares * variances).sum(axis=0))
        own = (shares * np.log(variances)).sum(axis=0)
        entropy = -(shares * np.log(shares)).sum(axis=0)
        return ((1 - self.spread) * pooled + self.spread * own) / 2 + self.size * entropy


def best_cuts(values: Array, mass: Array, centers: Array, freedom: Freedom) -> Array:
    """Where classes begin and end in sorted values, each cut in turn moved to its least cost."""
    values = values.astype(float)
    count = len(centers)
    moments = [np.r_[0, np.cumsum(mass * values**power)] / mass.sum() for power in range(3)]
    floor = _VARIANCE_FLOOR * (moments[2][-1] - moments[1][-1] ** 2)
    levels = np.sort(centers.ravel())
    cuts = np.r_[0, np.searchsorted(values, (levels[1:] + levels[:-1]) / 2), len(values)]
    for moving in list(range(1, count)) * min(count - 1, 4):
        trials = np.repeat(cuts[:, None], max(cuts[moving + 1] - cuts[moving - 1] - 1, 1), axis=1)
        trials[moving] = cuts[moving - 1] + 1 + np.arange(trials.shape[1])
        shares, sums, squares = (np.diff(moment[trials], axis=0) for moment in moments)
        if (fair := shares.min(axis=0) >= _LEAST_SHARE).any():
            shares = shares[:, fair]
            sums = sums[:, fair]
            squares = squares[:, fair]
            variances = np.maximum(squares / shares - (sums / shares) ** 2, 0) + floor
            cuts = trials[:, fair][:, freedom.cost(shares, variances).argmin()]
    return cuts


def fit_shapes(
    points: Array, mass: Array, centers: Array, freedom: Freedom, search: bool, move: bool
) -> tuple[Array, ClassShapes]:
    """Centers and shapes, by assigning the points and measuring the classes in turn.

    With `search`, gray classes start from their best cuts. The centers stay unless they `move`.
    """
    points, labels = points.astype(float), kmeans.nearest(points, centers)[0]
    if search and len(points) == 1:
        cuts = best_cuts(points[0], mass, centers, freedom)
        labels = np.repeat(np.arange(len(centers)), np.diff(cuts))
    for _ in range(_ROUNDS):
        weights = (labels == np.arange(len(centers))[:, None]) * mass / mass.sum()
        shares = weights.sum(axis=1, keepdims=True)
        if move:
            centers = np.where(shares > 0, weights @ points.T / np.maximum(shares, 1e-300), centers)
        shapes = measure_shapes(points, weights, centers, freedom)
        before = labels
        labels = nearest_class(points, centers, shapes)
        smallest = np.bincount(labels, mass, len(centers)).min()
        if np.array_equal(before, labels) or smallest < _LEAST_SHARE * mass.sum():
            break
    return centers, shapes


def nearest_class(points: Array, centers: Array, shapes: ClassShapes | None) -> Array:
    """The class of each point (channels, n), from 0, where there is no penalty."""
    if not shapes:
        return kmeans.nearest(points, centers)[0]
    distances = shapes.distances(within_centers(points, centers), centers)
    if len(centers) == 2:
        return np.asarray(distances[1] < distances[0], np.intp)
    return least_two(distances)[0]


def least_two(rows: Array) -> tuple[Array, Array, Array]:
    """For each column, its least row, that value and the next. `argmin` takes ten times as long."""
    which = np.zeros(rows.shape[1], np.intp)
    least = rows[0]
    second = np.full_like(rows[0], np.inf)
    for at, row in enumerate(rows[1:], 1):
        which = np.maximum(which, at * (row < least))
        second = np.minimum(second, np.maximum(least, row))
        least = np.minimum(least, row)
    return which, least, second


def within_centers(points: Array, centers: Array) -> Array:
    """Gray points clipped to the outermost centers, or a wide class would take both tails."""
    return (
        points if len(points) > 1 else np.minimum(np.maximum(points, centers.min()), centers.max())
    )


def measure_shapes(points: Array, weights: Array, centers: Array, freedom: Freedom) -> ClassShapes:
    """The shapes around these centers, from weights (k, n) that sum to 1."""
    channels = len(points)
    shares = np.maximum(weights.sum(axis=1), _LEAST_SHARE / 10)
    offsets = (points - center[:, None] for center in centers)
    own = np.array([(d * w) @ d.T for d, w in zip(offsets, weights, strict=True)])
    total = np.trace(np.atleast_2d(np.cov(points, aweights=weights.sum(axis=0), bias=True)))
    own = own / shares[:, None, None] + (_VARIANCE_FLOOR * total / channels or 1) * np.eye(channels)
    pooled = np.einsum("k,kab->ab", shares, own)
    if not freedom.spread:
        pooled = np.trace(pooled) / channels * np.eye(channels)
    blend = (1 - freedom.spread) * np.linalg.inv(pooled) + freedom.spread * np.linalg.inv(own)
    # What the blend leaves of each class's own volume goes into its size.
    log_volumes = freedom.spread * np.linalg.slogdet(own)[1] + np.linalg.slogdet(blend)[1]
    sizes = np.exp(freedom.size * np.log(shares) - (log_volumes - log_volumes.mean()) / 2)
    return ClassShapes(np.linalg.inv(blend), sizes / sizes.sum())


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
    for turn in range(_PRIOR_ROUNDS):
        weights = shares / shares.sum()
        if centers is None or (move and turn):
            centers = weights @ points.T / weights.sum(axis=1, keepdims=True)
        shapes = measure_shapes(points, weights, centers, Freedom(spread, 0))
        costs = shapes.distances(points, centers) / (2 * shapes.typical_variance)
        shares = priors * np.exp(costs.min(axis=0) - costs) + 1e-12
        shares /= shares.sum(axis=0)
    assert centers is not None
    return centers, shapes
