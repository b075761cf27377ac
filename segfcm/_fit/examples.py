"""The features of an image's marked pixels, and of a sample of the others."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from segfcm._image.image import Array, Box, Image
from segfcm._image.tiles import Tile, boxes
from segfcm._steps.features.step import TILE_SIDES, FeatureStep
from segfcm._threads import parallel_map

_MARKS, _UNMARKED = 8000, 6000  # pixels that are learned from, and that stand for all the others
_FEWEST_OF_CLASS = 50  # from each image, however many images there are
_MOST_TILES = 12  # of one image


@dataclass(frozen=True)
class Examples:
    """Features (n, features) of marked and of unmarked pixels; the marks' labels and strokes."""

    marked: Array
    labels: Array
    strokes: Array
    unmarked: Array

    @classmethod
    def joined(cls, parts: Sequence["Examples"]) -> "Examples":
        """The strokes of different parts get different numbers."""
        return cls(
            np.vstack([part.marked for part in parts]),
            np.concatenate([part.labels for part in parts]),
            np.concatenate([part.strokes * len(parts) + at for at, part in enumerate(parts)]),
            np.vstack([part.unmarked for part in parts]),
        )


def examples_of(image: Image, features: FeatureStep, images: int, classes: int) -> Examples:
    """One image's share among so many. Only the tiles that have marks are looked at."""
    from scipy import ndimage

    marks, side = image.marks, TILE_SIDES[image.rank]
    chosen = covering_tiles(boxes(image.shape, (1, side, side, side)), marks.__getitem__)
    seen = np.concatenate([marks[box][marks[box] > 0] for box in chosen])
    wanted = max(_MARKS / (images * classes), _FEWEST_OF_CLASS)
    strides = {
        label: max(1, math.floor(count / wanted))
        for label, count in zip(*np.unique(seen, return_counts=True), strict=True)
    }
    seeds = np.random.default_rng(0).integers(1 << 30, size=len(chosen))

    def of_tile(number: int) -> Examples:
        box, outer, inner = Tile.around(chosen[number], features.halo(image), image.shape)
        tile, own = image.crop(outer), marks[box][0]
        mask = None if tile.mask is None or tile.mask.all() else tile.mask[0]
        places, strokes = [], []
        for label in np.unique(own[own > 0]):
            pieces = ndimage.label(own == label, np.ones((3, 3, 3)))[0].ravel()
            places.append(np.flatnonzero(pieces > 0)[:: strides[label]])
            strokes.append(pieces[places[-1]].astype(np.int64))
        marked = np.concatenate(places)
        inside = np.arange(own.size) if mask is None else np.flatnonzero(mask[inner[1:]])
        count = max(_UNMARKED // images // len(chosen), _FEWEST_OF_CLASS)
        others = np.random.default_rng(seeds[number]).choice(inside, count)
        at = np.unravel_index(np.r_[marked, others], own.shape)
        at = tuple(along + part.start for along, part in zip(at, inner[1:], strict=True))
        groups = features.of_tile(image, tile.values[:, 0], mask)
        rows = np.transpose([*chain(*parallel_map(lambda group: [f[at] for f in group], groups))])
        labels = own.ravel()[marked]
        return Examples(rows[: len(marked)], labels, np.concatenate(strokes), rows[len(marked) :])

    return Examples.joined(parallel_map(of_tile, range(len(chosen))))


def covering_tiles(every: Iterable[Box], marks: Callable[[Box], Array]) -> list[Box]:
    """A few marked tiles from all over the image, and one more for each label that they miss."""
    tiles, labels = [], []
    for box in every:
        if (inside := marks(box)).any():
            tiles.append(box)
            labels.append(set(np.unique(inside[inside > 0]).tolist()))
    if len(tiles) <= _MOST_TILES:
        return tiles
    chosen = set(np.linspace(0, len(tiles) - 1, _MOST_TILES).astype(int).tolist())
    for at, own in enumerate(labels):
        if not own <= set().union(*(labels[i] for i in chosen)):
            chosen.add(at)
    return [tiles[at] for at in sorted(chosen)]
