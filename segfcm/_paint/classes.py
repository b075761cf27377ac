"""Changes of the classes, in which each name and each stroke stays with its material.

A preset numbers its classes by itself, so another preset or another k renumbers them. The names
and strokes then go to the classes that cover the same pixels.
"""

import secrets
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from segfcm._paint.inputs import PaintedInputs
from segfcm._paint.marks import MOST_LABEL, Drawn
from segfcm._paint.project import Entry
from segfcm._paint.results import SCRIBBLES, PageResults
from segfcm._settings import MAX_TRAINED_CLASSES

Moves = dict[int, int]  # from old labels to new ones. A class that gets 0 loses its strokes.
_COMPARED = 3  # images on which old and new classes are matched
_SAME_MATERIAL = 0.5  # of the smaller of two classes: so much of it lies in the other
_MOST_UNDONE = 12  # changes that are kept for undoing
_CHANGED_SINCE = "the strokes or classes were changed elsewhere since, so it cannot be taken back"


class Edit(NamedTuple):
    """The entry after a change, with the names still under their old labels.

    A class that is not among the `moves` keeps its label. One that is `cleared` keeps its name.
    """

    entry: Entry
    moves: Moves
    cleared: int = 0


class _Side(NamedTuple):
    """The project before or after a change. `moves` lead to it from the other side."""

    layout: str
    entry: Entry
    drawn: Mapping[int, Drawn]
    moves: Moves


class _Step(NamedTuple):
    """A change that can be undone, or redone, as long as the project is still as it is `here`."""

    is_undone: bool
    here: _Side
    there: _Side


class ClassEditor:
    """`layout` names the present numbering of the classes. A request says which one it means."""

    def __init__(self, inputs: PaintedInputs, results: PageResults) -> None:
        self._inputs = inputs
        self._results = results
        self.layout = secrets.token_hex(8)
        self._moves_since: dict[str, Moves] = {}
        self._steps: dict[str, _Step] = {}
        self._done: set[str] = set()

    @property
    def _entry(self) -> Entry:
        return self._inputs.project.entry

    def present_label(self, label: int, layout: str) -> int:
        """Of a class that had this label under an earlier layout."""
        if layout == self.layout or not label:
            return label
        if not (found := self._moves_since.get(layout, {label: 0}).get(label, label)):
            raise ValueError("its class was removed meanwhile")
        return found

    def apply(self, key: str, layout: str, image: int, edit: Callable[[], Edit]) -> bool:
        """A request that comes again, or for classes that have changed since, does nothing.

        It says whether the change stands, and can be undone by its `key`.
        """
        inputs = self._inputs
        with inputs.lock:
            if key in self._done or layout != self.layout:
                return key in self._steps
            inputs.follow_folder()
            entry, changes, cleared = edit()
            labels = self.labels(image)
            moves = {label: label for label in labels} | changes
            names = {moves[label]: name for label, name in entry.names.items() if moves[label]}
            entry = entry.but(names=dict(sorted(names.items())))
            back = {moves[old]: old for old in labels if moves[old]}
            before = _Side(layout, self._entry, inputs.drawn(), back)
            drawn = {at: each.relabelled(moves | {cleared: 0}) for at, each in before.drawn.items()}
            inputs.change(entry, drawn)
            self._done.add(key)
            is_added = len(entry.names) > len(before.entry.names)
            is_renumbered = any(old != new for old, new in moves.items())
            if is_renumbered or entry.classes != before.entry.classes or is_added:
                self._go_to(key, moves)
            elif not cleared:
                return False
            self._steps[key] = _Step(False, _Side(self.layout, entry, drawn, moves), before)
            self._steps = dict(list(self._steps.items())[-_MOST_UNDONE:])
            return True

    def set_undone(self, key: str, is_undone: bool) -> None:
        inputs = self._inputs
        with inputs.lock:
            inputs.follow_folder()
            step = self._steps.get(key)
            if step and step.is_undone == is_undone:
                return
            drawn = inputs.drawn()
            if not (
                step and step.here.layout == self.layout and _are_alike(drawn, step.here.drawn)
            ):
                raise ValueError(_CHANGED_SINCE)
            here = step.here._replace(entry=self._entry, drawn=drawn)
            there = step.there
            restored = {
                at: there.drawn.get(at) or drawn[at].relabelled(there.moves) for at in drawn
            }
            inputs.change(_with_later_names(here, there), restored)
            lacking = {label: 0 for label in range(1, MOST_LABEL + 1) if label not in there.moves}
            self._go_to(there.layout, lacking | there.moves)
            self._steps[key] = _Step(is_undone, there, here)

    def _go_to(self, layout: str, moves: Moves) -> None:
        earlier = self._moves_since | {self.layout: Moves()}
        self._moves_since = {
            name: moves | {old: moves.get(new, new) for old, new in own.items()}
            for name, own in earlier.items()
        }
        self.layout = layout

    def labels(self, image: int) -> list[int]:
        """All the classes: those of the result, of the strokes and of the names."""
        found = {*self._inputs.marked_labels(), *self._entry.names}
        with suppress(ValueError):  # an image that cannot be labelled has no classes
            found.update(self._results.labelled(image, self._results.using).classes.labels)
        return sorted(found)

    def newest(self, key: str, image: int) -> int:
        """The label of the class that a change has added."""
        labels = self.labels(image)
        step = self._steps.get(key)
        added = [label for label in labels if step and label not in step.there.moves]
        return (added or labels)[-1]

    def _own_count(self, image: int) -> int:
        """The k of the preset that is in use."""
        return len(self._results.uncorrected(image, self._results.using, self._entry).classes)

    def choose(self, using: str, image: int) -> Edit:
        entry = self._entry.but(using=using)
        return Edit(entry, {}) if using == SCRIBBLES else self._matched(entry, image)

    def let_count(self, image: int) -> Edit:
        return self._with_classes(0, image)

    def add(self, image: int) -> Edit:
        labels = self.labels(image)
        if len(labels) >= MAX_TRAINED_CLASSES:
            raise ValueError(f"there can be at most {MAX_TRAINED_CLASSES} classes")
        if self._results.using != SCRIBBLES:
            return self._with_classes(self._own_count(image) + 1, image)
        label = min(set(range(1, MOST_LABEL + 1)) - set(labels))
        return Edit(self._entry.renamed({label: ""}), {label: label})

    def clear(self, label: int, image: int) -> Edit:
        """Its strokes go, and the class stays."""
        if self._ends_learning(label):
            return self._matched(self._entry.but(using="auto"), image)._replace(cleared=label)
        return Edit(self._entry, {}, cleared=label)

    def _ends_learning(self, label: int) -> bool:
        """Whether too few classes have strokes without this one, so that `auto` takes over."""
        others = set(self._inputs.taught_labels()) - {label}
        return self._results.using == SCRIBBLES and len(others) < 2

    def remove(self, label: int, image: int) -> Edit:
        labels = self.labels(image)
        if len(labels) < 3 or label not in labels:
            raise ValueError("there have to be two classes")
        own = 0 if self._results.using == SCRIBBLES else self._own_count(image)
        if label <= own and own > 2:
            return self._with_classes(own - 1, image, removed=label)
        if label <= own:
            raise ValueError("a preset has at least two classes; remove one that you added")
        entry = self._entry
        if not own and entry.classes:
            entry = entry.but(classes=len(labels) - 1)
        if self._ends_learning(label):
            return self._matched(entry.but(using="auto"), image, label)
        moves = {each: each - (each > label) for each in labels}
        return Edit(entry, moves | {label: 0})

    def swap(self, label: int, other: int) -> Edit:
        if self._results.using != SCRIBBLES:
            raise ValueError("a preset numbers its classes by itself")
        return Edit(self._entry, {label: other, other: label})

    def _with_classes(self, classes: int, image: int, removed: int = 0) -> Edit:
        if self._results.using == SCRIBBLES:
            return Edit(self._entry.but(classes=classes), {})
        entry = self._entry.but(classes=classes, using=self._results.using)
        return self._matched(entry, image, removed)

    def _matched(self, entry: Entry, image: int, removed: int = 0) -> Edit:
        """A class with a name or strokes that the new result lacks comes after its classes."""
        from scipy.optimize import linear_sum_assignment

        count = len(self._results.uncorrected(image, entry.using, entry).classes)
        both = np.zeros((MOST_LABEL + 1, MOST_LABEL + 1))
        for old, new in self._overviews(entry, image):
            pixels = np.bincount((old.astype(int) * len(both) + new).ravel(), None, both.size)
            both += pixels.reshape(both.shape)
        kept = {*self._inputs.marked_labels(), *entry.names} - {removed}
        seen = (1 + np.flatnonzero(both[1:].any(axis=1))).tolist()
        olds = sorted({*self.labels(image), *seen} - {removed})
        old_sizes = both.sum(axis=1)[olds, None]
        new_sizes = both.sum(axis=0)[1 : count + 1]
        shared = both[olds, 1 : count + 1]
        is_same = shared >= _SAME_MATERIAL * np.minimum(old_sizes, new_sizes)
        # A class that no compared image has can only be one that none has now.
        is_same &= (old_sizes == 0) == (new_sizes == 0)
        dice = (2 * shared + 1e-3) / (old_sizes + new_sizes + 1) * is_same
        pairs = zip(*linear_sum_assignment(dice, maximize=True), strict=True)
        moves = {olds[old]: int(new) + 1 for old, new in pairs if is_same[old, new]}
        lacking = sorted(kept - moves.keys())
        moves |= {label: count + at for at, label in enumerate(lacking, 1)}
        if max(moves.values(), default=0) > MOST_LABEL:
            raise ValueError(f"there can be at most {MOST_LABEL} classes")
        return Edit(entry, dict.fromkeys([*olds, removed], 0) | moves)

    def _overviews(self, entry: Entry, image: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The labels now, and those with the entry, of the image in view and a few more."""
        count = len(self._inputs.jobs)
        others = [*self._inputs.marked(), count // 2, count - 1, 0]
        for at in [*dict.fromkeys([image, *others])][:_COMPARED]:
            with suppress(ValueError):
                old = self._results.labelled(at, self._results.using).overview()
                new = self._results.uncorrected(at, entry.using, entry).overview()
                if old.shape == new.shape:
                    yield old, new


def _are_alike(first: Mapping[int, Drawn], second: Mapping[int, Drawn]) -> bool:
    def marked(each: Mapping[int, Drawn]) -> Collection[int]:
        return {at for at, drawn in each.items() if drawn.labels}

    return marked(first) == marked(second) and all(
        np.array_equal(first[at].values, second[at].values) for at in marked(first)
    )


def _with_later_names(here: _Side, there: _Side) -> Entry:
    """The entry `there`, with what was typed since. A named class that it lacks comes last."""
    names = dict(there.entry.names)
    for label, name in here.entry.names.items():
        if target := there.moves.get(label):
            names[target] = name
        elif name and label not in there.moves and name not in names.values():
            names[1 + max([*names, *here.moves])] = name
    names = {label: name for label, name in names.items() if name or label in there.entry.names}
    entry = there.entry
    return here.entry.but(
        using=entry.using, classes=entry.classes, names=dict(sorted(names.items()))
    )
