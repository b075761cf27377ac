"""Logistic regressions on marks: piecewise linear in fine features, and linear in coarse ones."""

from dataclasses import dataclass

import numpy as np

from segfcm._image.image import Array
from segfcm._scribbles.features import Multiscale
from segfcm._threads import parallel_map

_RIDGE = 0.005
_KNOT_SCALE = 0.6  # of a feature's own term; knots cost more, so that they come only where needed
_REACH_POWER, _FINE = 0.25, 1.5  # wide features cost more: strokes lie far from the borders
_PRIOR_WEIGHT = 0.3  # of the log of each class's share; strokes say little about that share
_LEAST_SPREAD, _COMPONENTS = 0.1, 80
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


class Regression:
    """A multinomial logistic regression on centered terms (n, terms)."""

    def __init__(self, terms: Array, classes: Array, count: int, ridge: float) -> None:
        self._design = np.c_[terms, np.ones(len(terms))].astype(np.float32)
        self._classes = classes
        self._ridge = ridge
        start = np.zeros((self._design.shape[1], count))
        self.weights = _newton(self._design, classes, start, ridge, _NEWTON_STEPS)

    def left_out(self, folds: Array) -> Array:
        """Each mark's log odds (n, k) by a fit without its fold; in fold −1, by the whole fit."""
        odds = self._design @ self.weights

        def refit(fold: int) -> None:
            out = folds == fold
            # From nothing: a start at the full fit would remember the marks that are left out.
            kept = self._design[~out], self._classes[~out], 0 * self.weights
            odds[out] = self._design[out] @ _newton(*kept, self._ridge, 4)

        parallel_map(refit, np.unique(folds[folds >= 0]).tolist())
        return np.asarray(odds)


def fit_additive(
    marked: Array, classes: Array, unmarked: Array, features: Multiscale, detail: float
) -> tuple[Additive, Regression]:
    """Fit to marked pixels (n, features), standardized by a sample of `unmarked` ones.

    As `detail` falls from 1 to 0, only straight terms in brightness and color are left. A rare
    class is made a little less likely than its share of the marks says.
    """
    knots = np.quantile(marked, (1 / 3, 2 / 3), axis=0).T
    spread = np.maximum(features.spreads(unmarked), 0.05 * marked.std(axis=0)) + 1e-4
    scale = 1 / (spread * np.maximum(features.reaches / _FINE, 1) ** _REACH_POWER)
    scale *= np.where(features.are_levels, 1, detail)
    scales = scale[:, None] * [1, _KNOT_SCALE, _KNOT_SCALE]
    terms = _terms(marked, knots)
    means = terms.mean(axis=0)
    design = ((terms - means) * scales).reshape(len(terms), -1)
    fitted = Regression(design, classes, int(classes.max()) + 1, _RIDGE)
    weights = fitted.weights[:-1].reshape(*scales.shape, -1) * scales[..., None]
    bias = fitted.weights[-1] - np.einsum("ft,ftk->k", means, weights)
    odds = Additive(knots, weights, bias).log_odds(unmarked)
    shift = 0.0
    for _ in range(3):
        shift = _PRIOR_WEIGHT * np.log(softmax(odds + shift).mean(axis=0) + 1e-3)
    return Additive(knots, weights, bias + shift), fitted


def fit_linear(
    marked: Array, classes: Array, variances: Array, ridge: float
) -> tuple[Array, Array, Regression]:
    """Weights (features, k) and biases. Many features are first cut to their principal components.

    `variances` are the features' own, over whole images.
    """
    spread = np.sqrt((variances + marked.var(axis=0)) / 2)
    scale = 1 / ((spread + _LEAST_SPREAD * spread.mean() + 1e-6) * np.sqrt(len(spread)))
    mean = marked.mean(axis=0)
    terms = (marked - mean) * scale.astype(np.float32)
    if len(mean) <= _COMPONENTS:
        axes = np.eye(len(mean), dtype=np.float32)
    else:  # by the randomized method of Halko, Martinsson and Tropp (2011)
        axes = np.random.default_rng(0).standard_normal((len(mean), _COMPONENTS), np.float32)
        for _ in range(2):
            axes = np.linalg.qr(terms.T @ (terms @ axes))[0]
    fitted = Regression(terms @ axes, classes, int(classes.max()) + 1, ridge)
    weights = scale[:, None] * (axes @ fitted.weights[:-1])
    return weights, fitted.weights[-1] - mean @ weights, fitted


def softmax(odds: Array) -> Array:
    odds = np.asfortranarray(odds)  # sums over the few classes then run along whole columns
    shares = np.exp(odds - odds.max(axis=1, keepdims=True))
    return np.asarray(shares / shares.sum(axis=1, keepdims=True))


def _terms(features: Array, knots: Array) -> Array:
    return np.concatenate([features[..., None], np.abs(features[..., None] - knots)], axis=-1)


def _newton(design: Array, classes: Array, weights: Array, penalty: float, steps: int) -> Array:
    """Ridge-penalized multinomial logistic regression in which each class counts the same."""
    size, count = weights.shape
    mass = 1 / (count * np.bincount(classes, minlength=count)[classes])
    ridge = np.r_[np.full(size - 1, penalty), 1e-6]
    wanted = np.eye(count)[classes]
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
        curvature = np.diag(np.tile(ridge, count - 1))
        along = shares @ basis
        blocks = curvature.reshape(count - 1, size, count - 1, size)
        for a, b in zip(*np.triu_indices(count - 1), strict=True):
            curving = mass * (shares @ (basis[:, a] * basis[:, b]) - along[:, a] * along[:, b])
            blocks[a, :, b] += (design.T * curving.astype(np.float32)) @ design
            blocks[b, :, a] = blocks[a, :, b].T
        step = np.linalg.solve(curvature, slope.T.ravel()).reshape(count - 1, size).T @ basis.T
        while (now := loss(weights - step)) > least and np.abs(step).max() > _SETTLED:
            step /= 2
        weights = weights - step
        least = now
        if np.abs(step).max() <= _SETTLED:
            break
    return weights
