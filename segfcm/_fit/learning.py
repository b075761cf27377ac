"""From examples to a `Learned` classifier: two regressions, and how much the coarse one counts."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from segfcm._classify.context import Context
from segfcm._classify.learned import Learned, Smoothing
from segfcm._classify.regression import Additive, Regression, fit_additive, fit_linear, softmax
from segfcm._fit.examples import ContextExamples, Examples
from segfcm._fit.normalization import shortened
from segfcm._image.image import Array
from segfcm._steps.features.context import ContextFeatures
from segfcm._steps.features.multiscale import Multiscale
from segfcm._text import rounded
from segfcm._threads import parallel_map

_RIDGES = {"basic": 3e-3, "deep": 1e-3}  # of the regression on context features
# Times the need for more than the fine features: the strengths of the context, and of nearness.
# A network's cells are coarser than the filter bank's, so its strength grows with the width twice.
_TEXTURE_GAIN, _DEEP_GAIN, _NEARNESS_GAIN = 10, 36, 3.5
_LINE_AND_AREA = (0.15, 0.95)  # the widths at which nearness counts for nothing, and in full
_WIDEST_REACH = 6  # pixels, of the guided filter
_FULL_SUPPORT = 8  # separate places in a class; with fewer, the model is plainer
_LEAST_ERROR_RATE, _MOST_BASE_RATE = 0.03, 0.4
_SLIP_ODDS, _SLIP_DISTANCE = 4, 2  # times likelier, and times nearer, than the mark's own class
_FOLDS, FEWEST_STROKES = 5, 3
_CELL = 4  # pixels: marks that are closer tell nearly the same


class Learning(NamedTuple):
    """A classifier, with what it takes to check it on its own marks.

    Attributes:
        classes, folds: Of each mark. Those of one fold are left out together; of −1, never.
        support: For each class, the number of separate places that are marked.
        fine_odds: Each mark's log odds (n, k) by the fine features, when it is left out.
        coarse: The regression on context features, of the marks that are `chosen`.
        slips: True for the marks that were not learned from.
    """

    classifier: Learned
    classes: Array
    folds: Array
    support: Array
    fine_odds: Array
    coarse: Regression
    chosen: Array
    slips: Array


def learn(
    examples: Examples,
    of_images: Sequence[ContextExamples],
    features: Multiscale,
    context: ContextFeatures,
    labels: tuple[int, ...],
    axis: Array,
) -> Learning:
    """The context counts as far as the structures are wide, and the fine features are in doubt."""
    classes = np.searchsorted(labels, examples.labels)
    cells = np.c_[classes, examples.strokes, examples.places // (1, 1, _CELL, _CELL)]
    support, folds = np.bincount(np.unique(cells, axis=0)[:, 0]), _folds(classes, examples.strokes)
    detail = min(float(support.mean()) / _FULL_SUPPORT, 1)
    chosen, marked = (np.concatenate([each[at] for each in of_images]) for at in (0, 1))
    variances = np.mean([each.variances for each in of_images], axis=0)
    fits: list[Callable[[], Any]] = [
        lambda: fit_additive(examples.marked, classes, examples.unmarked, features, detail**0.5),
        lambda: fit_linear(marked, classes[chosen], variances, _RIDGES[context.name]),
    ]
    (additive, fine), (weights, bias, coarse) = parallel_map(operator.call, fits)
    fine_odds = fine.left_out(folds)
    slips = np.zeros(len(classes), bool)
    if detail < 1:
        slips = _slips(examples.marked[:, features.are_levels], fine_odds, classes)
    if slips.any():
        kept = examples.marked[~slips], classes[~slips]
        additive = fit_additive(*kept, examples.unmarked, features, detail**0.5)[0]
    width = _width(additive, examples, classes)
    need = detail * _doubt(additive, examples, classes, fine_odds)
    gain = _DEEP_GAIN * width if context.name == "deep" else _TEXTURE_GAIN
    classifier = Learned(
        features,
        Additive(shortened(additive.knots), shortened(additive.weights), shortened(additive.bias)),
        labels,
        Context(context, shortened(weights), shortened(bias), rounded(gain * width * need)),
        Smoothing(max(round(_WIDEST_REACH * width), 1), shortened(axis)),
        nearness=_NEARNESS_GAIN * float(np.interp(width, _LINE_AND_AREA, (0, 1))) * need,
    )
    return Learning(classifier, classes, folds, support, fine_odds, coarse, chosen, slips)


def _slips(levels: Array, left_out: Array, classes: Array) -> Array:
    """Among few marks, those that the others clearly call another class (Wilson 1972)."""
    shares = softmax(left_out)
    is_odd = shares.max(axis=1) > _SLIP_ODDS * shares[np.arange(len(classes)), classes]
    for mark in np.flatnonzero(is_odd):
        distances = np.linalg.norm(levels - levels[mark], axis=1)
        distances[mark] = np.inf
        own, other = (distances[classes == c].min() for c in (classes[mark], shares[mark].argmax()))
        is_odd[mark] = own > _SLIP_DISTANCE * other
    are_rare = np.bincount(classes, is_odd) <= np.bincount(classes) / 4
    return np.asarray(is_odd & are_rare[classes])


def _width(additive: Additive, examples: Examples, classes: Array) -> float:
    """From 0 for a line to 1: how much of the thinnest class's probability is left nearby."""
    at, near = (
        np.bincount(classes, softmax(additive.log_odds(each))[np.arange(len(classes)), classes])
        for each in (examples.marked, examples.nearby)
    )
    base = softmax(additive.log_odds(examples.unmarked)).mean(axis=0).clip(
        max=_MOST_BASE_RATE
    ) * np.bincount(classes)
    return float(np.clip(((near - base) / np.maximum(at - base, 1e-6)).min(), 0.05, 1))


def _doubt(additive: Additive, examples: Examples, classes: Array, left_out: Array) -> float:
    """The geometric mean of two error rates: on strokes left out, and as expected elsewhere."""
    missed = np.mean(
        np.bincount(classes, left_out.argmax(axis=1) != classes) / np.bincount(classes)
    )
    expected = 1 - softmax(additive.log_odds(examples.unmarked)).max(axis=1).mean()
    return float(np.sqrt((missed + _LEAST_ERROR_RATE) * (expected + _LEAST_ERROR_RATE)))


def _folds(classes: Array, strokes: Array) -> Array:
    """Which marks are left out together: whole strokes, or thirds of a class that has too few."""
    folds = np.full(len(classes), -1)
    for k in np.unique(classes):
        ours = np.flatnonzero(classes == k)
        distinct, numbers = np.unique(strokes[ours], return_inverse=True)
        if len(distinct) >= FEWEST_STROKES:
            folds[ours] = numbers % _FOLDS
        elif len(ours) > 1:
            folds[ours] = np.arange(len(ours)) * FEWEST_STROKES // len(ours)
    return folds
