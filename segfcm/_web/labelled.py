"""One image under one model, labelled block by block as the blocks come into view."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from segfcm._image.image import Array, Box, Image
from segfcm._image.tiles import Tile
from segfcm._model import FittedModel
from segfcm._predict.result import adapt, label, predict
from segfcm._prepared import Prepared
from segfcm._result import Result

_SLAB = 32  # slices of a volume that are labelled together
_MOST_KEPT = 1 << 28  # pixels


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
class Labelled:
    """The `model` is fitted to the `image`.

    If that was labelled in one piece, it has `counts`, and `judged` gives its whole result.
    """

    image: Image
    model: FittedModel
    counts: list[int] | None = None
    judged: Callable[[], Result] | None = None
    _blocks: list[Block] = field(default_factory=list)

    @classmethod
    def of(cls, image: Image, model: FittedModel, result: Result) -> "Labelled":
        block = Block.whole(result.labels, lambda: result.memberships)
        return cls(image, model, result.counts, lambda: result, [block])

    @classmethod
    def at_once(cls, image: Image, model: FittedModel, prepared: Prepared) -> "Labelled":
        """The labels do not wait for their reliability."""
        prepared = replace(prepared, labelling=(found := label(model, prepared)))
        whole = found.uncropped(prepared.crop)
        block = Block.whole(model.classes.numbered(whole.ranks), whole.memberships)
        judged = cache(lambda: predict(model, image, None, prepared))
        return cls(image, model, found.totals.counts, judged, [block])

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
        image, first = self.image.placed(), box[1].start // _SLAB * _SLAB
        box = (box[0], slice(first, min(first + _SLAB, image.shape[1])), *box[2:])
        tile = Tile.around(box, self.model.halo(image), image.shape)
        if "scribbles" in image.layers and not image.layers["scribbles"][tile.outer].any():
            image = replace(
                image, layers={k: v for k, v in image.layers.items() if k != "scribbles"}
            )
            tile = Tile.around(box, self.model.halo(image), image.shape)
        if 2 * math.prod(part.stop - part.start for part in tile.outer) > math.prod(
            image.shape[1:]
        ):
            frame = (box[0], *(slice(0, size) for size in image.shape[1:]))
            tile = Tile.around(frame, (0, 0, 0), image.shape)
        if not (part := image.crop(tile.outer)).has_pixels:
            nothing = np.zeros(image.crop(tile.box).shape, np.uint8)
            return Block(tile.box, nothing, lambda: nothing)
        model, prepared = adapt(self.model, part)
        found = label(model, prepared).uncropped(prepared.crop).within(tile.inner)
        uncertainty = _bytes(found.memberships(), found.ranks)
        return Block(tile.box, model.classes.numbered(found.ranks).copy(), lambda: uncertainty)


def _holds(outer: Box, inner: Box) -> bool:
    return all(a.start <= b.start and b.stop <= a.stop for a, b in zip(outer, inner, strict=True))
