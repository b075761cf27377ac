"""The labels of one image on the page: all of them, or the blocks that are in view."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np

from segfcm._auto.warnings import warnings_for_own_fit
from segfcm._chain import WorkingImage
from segfcm._image.image import Array, Box, Image
from segfcm._image.tiles import Tile
from segfcm._model import Classes, FittedModel, Result
from segfcm._pipeline import clean_up, describe, label_box, solve
from segfcm._scribbles.correcting import (
    corrected_result,
    correction_halo,
    with_added_classes,
    with_strokes_near,
)
from segfcm._settings import Settings

_SLAB = 32  # slices of a volume that are labelled together
_MOST_KEPT = 1 << 28  # pixels
_MIDDLE_SIDE = 1024  # pixels of a large image that stand for it


@dataclass(frozen=True)
class Block:
    """`uncertainty` gives bytes: 0 where one class is certain, and 255 where two are level."""

    box: Box
    labels: Array
    uncertainty: Callable[[], Array]

    @classmethod
    def whole(cls, labels: Array, memberships: Callable[[], Array]) -> "Block":
        box = tuple(slice(0, size) for size in labels.shape)
        return cls(box, labels, cache(lambda: _bytes(memberships(), labels)))


def _bytes(memberships: Array, labels: Array) -> Array:
    doubt = (510 - 510 * memberships.max(axis=0)).clip(0, 255)
    return np.asarray(doubt.astype(np.uint8) * (labels > 0))


@dataclass
class ShownLabels:
    """The `model` is fitted to the `image`.

    If that was labelled in one piece, it has `counts`, and `judged` gives its whole result.
    """

    image: Image
    model: FittedModel
    counts: list[int] | None = None
    judged: Callable[[], Result] | None = None
    with_added: Classes | None = None
    _blocks: list[Block] = field(default_factory=list)

    @classmethod
    def of(cls, image: Image, model: FittedModel, result: Result) -> "ShownLabels":
        block = Block.whole(result.labels, lambda: result.memberships)
        return cls(image, model, result.counts, lambda: result, None, [block])

    @classmethod
    def at_once(cls, image: Image, model: FittedModel, working: WorkingImage) -> "ShownLabels":
        """The labels do not wait for their reliability."""
        found = clean_up(model, working, solve(model, working))
        whole = found.uncropped(working.crop)
        block = Block.whole(model.classes.numbered(whole.ranks), whole.memberships)
        judged = partial(describe, model, image, working, found, Settings(), warnings_for_own_fit)
        return cls(image, model, found.totals.counts, cache(judged), None, [block])

    @property
    def classes(self) -> Classes:
        """The model's, and those that corrections have added."""
        return self.with_added or self.model.classes

    def corrected(self, marks: Array) -> "ShownLabels":
        image = self.image.with_layer("corrections", marks)
        settings = Settings(corrects=True)
        classes = with_added_classes(self.model.classes, image, settings)
        if not self.judged:
            return ShownLabels(image, self.model, with_added=classes)
        result = corrected_result(self.judged(), self.model.classes, image, settings)
        return replace(self.of(image, self.model, result), with_added=classes)

    def overview(self) -> Array:
        """All the labels; or of a large image, those in the middle of its middle slice."""
        if self.counts is not None:
            return self._blocks[0].labels
        depth, *sides = self.image.shape[1:]
        margins = [max(size - _MIDDLE_SIDE, 0) // 2 for size in sides]
        middle = (slice(m, size - m) for m, size in zip(margins, sides, strict=True))
        return self.read((slice(0, 1), slice(depth // 2, depth // 2 + 1), *middle), False)

    def read(self, box: Box, is_uncertainty: bool) -> Array:
        """Of a box in one slice."""
        block = next((each for each in self._blocks if _holds(each.box, box)), None)
        if not block:
            block = self._computed(box)
            self._blocks = [block, *self._blocks[: _MOST_KEPT // block.labels.size]]
        along = zip(box, block.box, strict=True)
        inner = (slice(part.start - own.start, part.stop - own.start) for part, own in along)
        return np.asarray((block.uncertainty() if is_uncertainty else block.labels)[*inner])

    def _computed(self, box: Box) -> Block:
        image = self.image.placed()
        first = box[1].start // _SLAB * _SLAB
        box = (box[0], slice(first, min(first + _SLAB, image.shape[1])), *box[2:])
        tile = Tile.around(box, self.model.halo(image), image.shape)
        if "scribbles" in image.layers and not image.layers["scribbles"][tile.outer].any():
            tile = Tile.around(box, self.model.halo(image.without_layer("scribbles")), image.shape)
        if "corrections" in image.layers:
            marks = image.layers["corrections"].__getitem__
            tile = with_strokes_near(tile, marks, image.shape, correction_halo(image))
        if 2 * math.prod(part.stop - part.start for part in tile.outer) > math.prod(
            image.shape[1:]
        ):
            frame = (box[0], *(slice(0, size) for size in image.shape[1:]))
            tile = Tile.around(frame, (0, 0, 0), image.shape)
        if not (part := image.crop(tile.outer)).has_pixels:
            nothing = np.zeros(image.crop(tile.box).shape, np.uint8)
            return Block(tile.box, nothing, lambda: nothing)
        found = label_box(self.model, part, tile.inner, self.classes)
        uncertainty = _bytes(found.memberships(), found.ranks)
        return Block(tile.box, self.classes.numbered(found.ranks).copy(), lambda: uncertainty)


def _holds(outer: Box, inner: Box) -> bool:
    return all(a.start <= b.start and b.stop <= a.stop for a, b in zip(outer, inner, strict=True))
