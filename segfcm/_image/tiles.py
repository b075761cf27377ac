"""Boxes that cover an image, and work that runs on them in parallel."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from segfcm._image.image import Array, Box, Image
from segfcm._threads import parallel_map

# From a tile's values (channels, z, y, x) and its mask, if it has one, to new values.
TileFunction = Callable[[Array, Array | None], Array]
_SIDE, _SIDE_IN_VOLUMES = 272, 96  # a tile's temporary arrays then stay in the cache
VOLUME_TILE_SIDE = 128  # for wide halos: larger tiles would waste less time, but much memory
_ROW_VALUES = 1 << 18
_HALOS_IN_SIDE = 10  # a wide halo gets larger tiles, so that little is computed twice


def boxes(shape: Sequence[int], sides: Sequence[int]) -> Iterator[Box]:
    """Boxes of nearly equal size, at most `sides`, that cover `shape`."""
    cuts = []
    for size, side in zip(shape, sides, strict=True):
        parts = -(-size // side)
        cuts.append([slice(size * i // parts, size * (i + 1) // parts) for i in range(parts)])
    return itertools.product(*cuts)


def with_halo(box: Box, halo: Sequence[int], shape: Sequence[int]) -> tuple[Box, Box]:
    """The box widened by its halo, and where the box lies in that."""
    outer = tuple(
        slice(max(part.start - extra, 0), min(part.stop + extra, size))
        for part, extra, size in zip(box, halo, shape, strict=True)
    )
    inner = tuple(
        slice(part.start - wide.start, part.stop - wide.start)
        for part, wide in zip(box, outer, strict=True)
    )
    return outer, inner


def map_tiles(
    image: Image,
    function: TileFunction,
    halo: Sequence[int],
    channels: int = 0,
    side: int = 0,
    combine: Callable[[Array, Array, Array], object] = lambda _, done, out: np.copyto(out, done),
) -> Array:
    """A function's results on overlapping tiles of a working copy, joined into one array.

    The tiles do not depend on the number of threads. The result is 0 outside the mask, and has
    the image's channels unless `channels` says otherwise. `combine` may write it from a tile's
    values and the function's result, both without their halo.
    """
    side = side or max(
        _SIDE_IN_VOLUMES if image.shape[1] > 1 else _SIDE, _HALOS_IN_SIDE * max(halo)
    )
    out = np.zeros((channels or image.channels, *image.shape), np.float32)

    def fill(box: Box) -> None:
        outer, inner = with_halo(box, (0, *halo), image.shape)
        mask = None if image.mask is None else image.mask[outer][0]
        if mask is not None and not mask.any():
            return
        values = image.values[:, *outer][:, 0]
        done = function(values, None if mask is None or mask.all() else mask)
        combine(values[:, *inner[1:]], done[:, *inner[1:]], target := out[:, *box][:, 0])
        if mask is not None:
            np.copyto(target, 0, where=~mask[inner[1:]])

    width = side if image.shape[2] > 1 else side * side
    parallel_map(fill, list(boxes(image.shape, (1, side, side, width))))
    return out


def map_rows(function: Callable[[Box], None], shape: Sequence[int], channels: int) -> None:
    """Run a function on boxes of whole rows, each small enough to stay in the cache."""
    sides, left = [], max(_ROW_VALUES // channels, 1)
    for size in shape[::-1]:
        sides.append(min(size, left))
        left = max(left // size, 1)
    parallel_map(function, list(boxes(shape, sides[::-1])))
