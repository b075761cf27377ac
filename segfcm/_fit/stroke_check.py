"""What strokes that are left out say: how many are right, and which contradict the others."""

from collections.abc import Callable

import numpy as np

from segfcm._classify.regression import softmax
from segfcm._fit.examples import Examples
from segfcm._fit.learning import FEWEST_STROKES, Learning
from segfcm._image.image import Array
from segfcm._prepared import Notes

_LEAST_SUPPORT = 16  # separate places in each class; with fewer, a share of them is a guess
_CONFUSED = 0.25  # of two classes' marks: with so many swapped, they are hardly told apart
_SURE = 0.95  # a probability
_AMID, _NEARER = 1.5, 1.3  # times the other class's usual spacing; and than the stroke's own class
_MOST_NAMED = 3


def check_strokes(
    learning: Learning, examples: Examples, place_of: Callable[[int], tuple[str, str]]
) -> Notes:
    """`place_of` gives the name of a mark's image, and in words where it lies in that."""
    learned, chosen = learning.classifier, learning.chosen
    assert learned.context
    coarse = learning.coarse.left_out(learning.folds[chosen])
    shares = softmax(learning.fine_odds[chosen] + learned.context.strength * coarse)
    classes, labels = learning.classes[chosen], learned.labels
    odd = _contradicting(examples.marked[chosen], shares, classes, examples.strokes[chosen])
    slips = np.flatnonzero(learning.slips[chosen])
    slips = slips[np.unique(np.c_[classes, examples.strokes[chosen]][slips], True, axis=0)[1]]
    warnings = []
    for at in (slips if slips.size else odd)[:_MOST_NAMED]:
        own, likely = labels[classes[at]], labels[shares[at].argmax()]
        name, place = place_of(np.flatnonzero(chosen)[at])
        if own != likely:
            said = f"the mark of label {own} at {place} looks like label {likely}"
            warnings.append((name, f"{said}; if it is a slip, erase it"))
    # The parts of one stroke are so alike that leaving one out tests nothing.
    strokes = np.bincount(np.unique(np.c_[learning.classes, examples.strokes], axis=0)[:, 0])
    support = np.where(strokes < FEWEST_STROKES, 0, learning.support)
    if support.min() < _LEAST_SUPPORT:
        scarce = labels[support.argmin()]
        reason = f"Learned from the scribbles. Label {scarce} has too few marks to check them."
        return Notes(reasons=(reason,), mark_warnings=tuple(warnings))
    confusion = np.zeros((len(labels),) * 2)
    np.add.at(confusion, (classes, shares.argmax(axis=1)), 1 / np.bincount(classes)[classes])
    swapped = (confusion + confusion.T) / 2
    confused = [
        f"labels {labels[a]} and {labels[b]} are hard to tell apart: {swapped[a, b]:.0%} of their "
        "marks get the other when left out; add strokes where they differ, or join them"
        for a, b in zip(*np.nonzero(np.triu(swapped > _CONFUSED, 1)), strict=True)
    ]
    accuracy = round(100 * float(np.diag(confusion).mean()), 2)
    reason = (
        f"Learned from the scribbles. Strokes left out in turn are {accuracy:.0f}% right; "
        "that speaks of the strokes, not of the borders."
    )
    return Notes(
        (reason,), tuple(confused), stroke_accuracy=accuracy, mark_warnings=tuple(warnings)
    )


def _contradicting(features: Array, shares: Array, classes: Array, strokes: Array) -> list[int]:
    """A mark in each stroke that is surely another class when left out, and lies amid that class.

    A stroke on a new material is wrong when it is left out too, but it is like no other stroke.
    """
    pairs, numbers = np.unique(np.c_[classes, strokes], axis=0, return_inverse=True)
    members = (numbers.ravel() == np.arange(len(pairs))[:, None]) / np.bincount(numbers.ravel())[
        :, None
    ]
    means, owners = members @ (features / (features.std(axis=0) + 1e-4)), pairs[:, 0]
    squares = np.square(means).sum(axis=1)
    distances = np.sqrt(np.abs(squares[:, None] + squares - 2 * means @ means.T))
    np.fill_diagonal(distances, np.inf)
    to_own = np.where(owners[:, None] == owners, distances, np.inf).min(axis=1)
    found = []
    for stroke, mean in enumerate(members @ shares):
        is_other = owners == mean.argmax()
        if is_other[stroke] or mean.max() < _SURE or np.sum(owners == owners[stroke]) < 3:
            continue
        reach = min(_AMID * np.median(to_own[is_other]), to_own[stroke] / _NEARER)
        if distances[stroke, is_other].min() < reach:
            own = np.flatnonzero(members[stroke])
            found.append(int(own[len(own) // 2]))
    return found
