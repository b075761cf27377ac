"""From examples to a classifier: how much each kind of evidence counts."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from segfcm._image.image import Array
from segfcm._scribbles.classifier import Learned, Smoothing
from segfcm._scribbles.context import Context, ContextFeatures
from segfcm._scribbles.examples import ContextExamples, Examples, shortened
from segfcm._scribbles.features import Multiscale
from segfcm._scribbles.regression import Additive, fit_additive, fit_linear, softmax
from segfcm._text import rounded
from segfcm._threads import parallel_map

_RIDGES = {"basic": 3e-3, "deep": 1e-3}  # of the regression on context features
_CONTEXT_GAIN = 3.5
# On a marked image, times the doubt of the fine features. A network's cells are coarser than the
# filter bank's, so its strength grows with the width twice.
_TEXTURE_GAIN, _DEEP_GAIN, _NEARNESS_GAIN = 10, 36, 3.5
_LINE_AND_AREA = (0.15, 0.95)  # the widths at which nearness counts for nothing, and in full
_WIDEST_REACH = 6  # pixels, of the guided filter
_FULL_SUPPORT = 8  # separate places in a class; with fewer, the model is plainer
_LEAST_ERROR_RATE, _MOST_BASE_RATE = 0.03, 0.4
_SLIP_ODDS, _SLIP_DISTANCE = 4, 2  # times likelier, and times nearer, than the mark's own class
_FOLDS, FEWEST_STROKES = 5, 3
_CELL = 4  # pixels: marks that are closer tell nearly the same
_AREA, _ENOUGH_AREAS = 32, 14  # pixels; with marks in so many for each class, nothing is guessed
_THIN_AND_WIDE, _AGREES_AND_FAILS = (0.3, 0.6), (0.06, 0.25)  # widths; error rates
_SURE_MEMBERSHIP, _GUESSES_FOR_MARK = 0.7, 2


class Learning(NamedTuple):
    """A classifier, with what it takes to check it on its own marks.

    Attributes:
        classes: Of each mark.
        support: For each class, the number of separate places that are marked.
        fine_odds: Each mark's log odds (n, k) by the fine features, when it is left out.
        coarse_odds: The same by the context features, for the marks that are `chosen`.
        slips: True for the marks that were not learned from.
    """

    classifier: Learned
    classes: Array
    support: Array
    fine_odds: Array
    coarse_odds: Array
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
    """The context counts as far as structures are wide, and it errs less than the fine features.

    Strokes that are left out flatter both alike, so their ratio holds on other images too. On a
    marked image the fine features are as good as they look, and it counts only as far as they fail.
    """
    classes = np.searchsorted(labels, examples.labels)
    cells = np.c_[classes, examples.strokes, examples.places // (1, 1, _CELL, _CELL)]
    support = np.bincount(np.unique(cells, axis=0)[:, 0])
    folds = _folds(classes, examples.strokes)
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
    kept = examples.marked[~slips], classes[~slips]
    scarcity = _scarcity(examples, classes, _width(additive, examples, classes))
    guessed, guesses, weight = _guesses(
        *kept, examples.strokes[~slips], examples.unmarked, features.are_levels, scarcity
    )
    if slips.any() or weight:
        both = np.r_[kept[0], guessed], np.r_[kept[1], guesses]
        additive = fit_additive(*both, examples.unmarked, features, detail**0.5)[0]
    width = _width(additive, examples, classes)
    need = detail * _doubt(additive, examples, classes, fine_odds)
    coarse_odds = coarse.left_out(folds[chosen])
    merit = _error_rate(fine_odds, classes) / _error_rate(coarse_odds, classes[chosen])
    strength = rounded(_CONTEXT_GAIN * detail * width * merit * (1 - weight) ** 2)
    gain = _DEEP_GAIN * width if context.name == "deep" else _TEXTURE_GAIN
    classifier = Learned(
        features,
        Additive(shortened(additive.knots), shortened(additive.weights), shortened(additive.bias)),
        labels,
        Context(context, shortened(weights), shortened(bias), strength),
        Smoothing(max(round(_WIDEST_REACH * width), 1), shortened(axis)),
        nearness=_NEARNESS_GAIN * float(np.interp(width, _LINE_AND_AREA, (0, 1))) * need,
        strength_with_marks=rounded(gain * width * need * (1 - weight) ** 2),
    )
    return Learning(classifier, classes, support, fine_odds, coarse_odds, chosen, slips)


def _scarcity(examples: Examples, classes: Array, width: float) -> float:
    """From 0 to 1: how few the marks are, if they lie in wide areas and so show no borders."""
    areas = np.c_[classes, examples.places // (1, 1, _AREA, _AREA)]
    cover = np.bincount(np.unique(areas, axis=0)[:, 0]).mean() / _ENOUGH_AREAS
    return float(max(1 - cover, 0) * np.interp(width, _THIN_AND_WIDE, (0, 1)))


def _guesses(
    marked: Array,
    classes: Array,
    strokes: Array,
    unmarked: Array,
    are_levels: Array,
    scarcity: float,
) -> tuple[Array, Array, float]:
    """Unmarked pixels that fuzzy c-means is sure of, their classes, and their weight from 0 to 1.

    The centers are the marks' brightness and color. It counts as far as it gets the strokes right,
    and a small dab on one of its errors says as much as a long stroke.
    """
    counts = np.bincount(classes)
    centers = [marked[classes == k][:, are_levels].mean(axis=0) for k in range(len(counts))]

    def memberships(pixels: Array) -> Array:
        closeness = 1 / (np.square(pixels[:, None, are_levels] - centers).sum(axis=2) + 1e-9)
        return np.asarray(closeness / closeness.sum(axis=1, keepdims=True))

    numbers = np.unique(np.c_[classes, strokes], axis=0, return_inverse=True)[1].ravel()
    is_wrong = memberships(marked).argmax(axis=1) != classes
    errors = np.mean(np.bincount(numbers, is_wrong) / np.bincount(numbers)) + _LEAST_ERROR_RATE
    weight = scarcity * float(np.interp(errors, _AGREES_AND_FAILS, (1, 0)))
    are_sure = memberships(unmarked) > _SURE_MEMBERSHIP
    picks = []
    for k, count in enumerate(counts):
        sure = np.random.default_rng(0).permutation(np.flatnonzero(are_sure[:, k]))
        picks.append(np.resize(sure, int(_GUESSES_FOR_MARK * weight * count) if sure.size else 0))
    guesses = np.repeat(np.arange(len(counts)), [len(each) for each in picks])
    return unmarked[np.concatenate(picks)], guesses, weight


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

    expected = 1 - softmax(additive.log_odds(examples.unmarked)).max(axis=1).mean()
    return float(np.sqrt(_error_rate(left_out, classes) * (expected + _LEAST_ERROR_RATE)))


def _error_rate(odds: Array, classes: Array) -> float:
    """Each class counts the same, and a few marks never show that there are no errors."""
    missed = np.bincount(classes, odds.argmax(axis=1) != classes) / np.bincount(classes)
    return float(missed.mean()) + _LEAST_ERROR_RATE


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
