"""An additive model: each feature adds a piecewise linear term to each class's log odds."""

from dataclasses import dataclass

import numpy as np

from segfcm._image.image import Array
from segfcm._steps.features.multiscale import Multiscale

_RIDGE = 0.005
_KNOT_SCALE = 0.6  # of a feature's own term; knots cost more, so that they come only where needed
_REACH_POWER, _FINE = 0.25, 1.5  # wide features cost more: strokes lie far from the borders
_PRIOR_WEIGHT = 0.3  # of the log of each class's share; strokes say little about that share
_NEWTON_STEPS, _SETTLED = 12, 1e-2


@dataclass(frozen=True, eq=False)
class Additive:
    """`weights` (features, 3, k) are for x, |x − first knot| and |x − second knot|."""

    knots: Array
    weights: Array
    bias: Array

    def log_odds(self, features: Array) -> Array:
        """(n, k) for features (n, features)."""
        terms = _terms(features, self.knots)
        return np.asarray(
            terms.reshape(len(terms), -1) @ self.weights.reshape(-1, len(self.bias)) + self.bias
        )


class Learner:
    """Fits to marked pixels (n, features), standardized by a sample of `unmarked` ones."""

    def __init__(
        self, marked: Array, classes: Array, unmarked: Array, features: Multiscale
    ) -> None:
        self._classes, self._count, self._unmarked = classes, int(classes.max()) + 1, unmarked
        self._knots = np.quantile(marked, (1 / 3, 2 / 3), axis=0).T
        spread = np.maximum(features.spreads(unmarked), 0.05 * marked.std(axis=0)) + 1e-4
        scale = 1 / (spread * np.maximum(features.reaches / _FINE, 1) ** _REACH_POWER)
        self._scales = scale[:, None] * [1, _KNOT_SCALE, _KNOT_SCALE]
        terms = _terms(marked, self._knots)
        self._means = terms.mean(axis=0)
        design = ((terms - self._means) * self._scales).reshape(len(terms), -1)
        self._design = np.c_[design, np.ones(len(design))].astype(np.float32)
        start = np.zeros((self._design.shape[1], self._count))
        self._fitted = _newton(self._design, classes, start, _NEWTON_STEPS)

    def model(self) -> Additive:
        """With a rare class made a little less likely than its share of the marks says."""
        weights = self._fitted[:-1].reshape(*self._scales.shape, -1) * self._scales[..., None]
        bias = self._fitted[-1] - np.einsum("ft,ftk->k", self._means, weights)
        odds, shift = Additive(self._knots, weights, bias).log_odds(self._unmarked), 0.0
        for _ in range(3):
            shift = _PRIOR_WEIGHT * np.log(softmax(odds + shift).mean(axis=0) + 1e-3)
        return Additive(self._knots, weights, bias + shift)

    def left_out_confusion(self, folds: Array) -> Array:
        """(true, found): the share of each class's marks that get each label when left out.

        Marks of fold −1 are never left out; a class that has only those gets a row of NaN.
        """
        counts = np.zeros((self._count, self._count))
        for fold in np.unique(folds[folds >= 0]):
            out = folds == fold
            # From nothing: a start at the full fit would remember the marks that are left out.
            weights = _newton(self._design[~out], self._classes[~out], 0 * self._fitted, 4)
            np.add.at(counts, (self._classes[out], (self._design[out] @ weights).argmax(axis=1)), 1)
        totals = counts.sum(axis=1, keepdims=True)
        return counts / np.where(totals, totals, np.nan)


def softmax(odds: Array) -> Array:
    odds = np.asfortranarray(odds)  # sums over the few classes then run along whole columns
    shares = np.exp(odds - odds.max(axis=1, keepdims=True))
    return np.asarray(shares / shares.sum(axis=1, keepdims=True))


def _terms(features: Array, knots: Array) -> Array:
    return np.concatenate([features[..., None], np.abs(features[..., None] - knots)], axis=-1)


def _newton(design: Array, classes: Array, weights: Array, steps: int) -> Array:
    """Ridge-penalized multinomial logistic regression in which each class counts the same."""
    size, count = weights.shape
    mass = 1 / (count * np.bincount(classes, minlength=count)[classes])
    ridge, wanted = np.r_[np.full(size - 1, _RIDGE), 1e-6], np.eye(count)[classes]
    # Log odds matter only up to a constant, so the steps stay among weights that sum to 0.
    basis = np.linalg.qr(np.eye(count) - 1 / count)[0][:, : count - 1]

    def loss(trial: Array) -> float:
        chosen = softmax(design @ trial.astype(np.float32))[np.arange(len(classes)), classes]
        return float(ridge @ np.square(trial).sum(axis=1) / 2 - mass @ np.log(chosen + 1e-30))

    least = loss(weights)
    for _ in range(steps):
        shares = softmax(design @ weights.astype(np.float32))
        errors = ((shares - wanted) * mass[:, None]).astype(np.float32)
        slope = (design.T @ errors + ridge[:, None] * weights) @ basis
        curvature, along = np.diag(np.tile(ridge, count - 1)), shares @ basis
        blocks = curvature.reshape(count - 1, size, count - 1, size)
        for a, b in zip(*np.triu_indices(count - 1), strict=True):
            curving = mass * (shares @ (basis[:, a] * basis[:, b]) - along[:, a] * along[:, b])
            blocks[a, :, b] += (design.T * curving.astype(np.float32)) @ design
            blocks[b, :, a] = blocks[a, :, b].T
        step = np.linalg.solve(curvature, slope.T.ravel()).reshape(count - 1, size).T @ basis.T
        while (now := loss(weights - step)) > least and np.abs(step).max() > _SETTLED:
            step /= 2
        weights, least = weights - step, now
        if np.abs(step).max() <= _SETTLED:
            break
    return weights
