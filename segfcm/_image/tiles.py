"""Boxes that cover an image, work that runs on them in parallel, and coarser grids of cells."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from segfcm._image.image import Array, Box, Image, crop_layer
from segfcm._threads import parallel_map

# From a tile's values (channels, z, y, x) and its mask, if it has one, to new values.
TileFunction = Callable[[Array, Array | None], Array]
Combine = Callable[[Array, Array, Array], object]
_SIDE, _SIDE_IN_VOLUMES = 272, 96  # a tile's temporary arrays then stay in the cache
VOLUME_TILE_SIDE = 128  # for wide halos: larger tiles would waste less time, but much memory
_TILE_PIXELS = 1 << 21  # a part of a picture with no more is a tile already
_ROW_VALUES = 1 << 18
HALOS_IN_SIDE = 10  # a wide halo gets larger tiles, so that little is computed twice


def boxes(shape: Sequence[int], sides: Sequence[int], on_grid: bool = False) -> Iterator[Box]:
    """Boxes of at most `sides` that cover `shape`: nearly equal ones, or on a grid of `sides`."""
    cuts = []
    for size, side in zip(shape, sides, strict=True):
        parts = -(-size // side)
        starts = [side * i if on_grid else size * i // parts for i in range(parts)]
        cuts.append([slice(*ends) for ends in itertools.pairwise([*starts, size])])
    return itertools.product(*cuts)


def placed_in(outer: Sequence[slice], box: Sequence[slice]) -> Box:
    """Where a box that is counted from the corner of `outer` lies in the whole."""
    along = zip(outer, box, strict=True)
    return tuple(slice(whole.start + part.start, whole.start + part.stop) for whole, part in along)


class Tile(NamedTuple):
    """A `box` of an image; the same with its halo; and where the box lies in that."""

    box: Box
    outer: Box
    inner: Box

    @classmethod
    def around(cls, box: Box, halo: Sequence[int], shape: Sequence[int]) -> "Tile":
        """The halo is along z, y and x."""
        outer = []
        inner = []
        for part, extra, size in zip(box, (0, *halo), shape, strict=True):
            start = max(part.start - extra, 0)
            outer.append(slice(start, min(part.stop + extra, size)))
            inner.append(slice(part.start - start, part.stop - start))
        return cls(box, tuple(outer), tuple(inner))


def tiles(
    shape: Sequence[int], sides: Sequence[int], halo: Sequence[int], on_grid: bool = False
) -> list[Tile]:
    """The `boxes` that cover (frames, z, y, x), each with its halo."""
    return [Tile.around(box, halo, shape) for box in boxes(shape, sides, on_grid)]


def pixels_in_wide_tiles(shape: Sequence[int], halo: Sequence[int], threads: int) -> int:
    """Those that the threads hold at once, if the halo is so wide that it enlarges the tiles."""
    side = HALOS_IN_SIDE * max(halo)
    if side <= (_SIDE_IN_VOLUMES if shape[1] > 1 else _SIDE):
        return 0
    every = tiles(shape, (1, side, side, side), halo)
    sizes = sorted(math.prod(part.stop - part.start for part in tile.outer) for tile in every)
    return sum(sizes[-threads:])


def _copy(values: Array, done: Array, out: Array) -> None:
    np.copyto(out, done)


def map_tiles(
    image: Image,
    function: TileFunction,
    halo: Sequence[int],
    channels: int = 0,
    side: int = 0,
    combine: Combine = _copy,
) -> Array:
    """A function's results on overlapping tiles of a working copy, joined into one array.

    The tiles do not depend on the number of threads. The result is 0 outside the mask, and has
    the image's channels unless `channels` says otherwise. `combine` may write it from a tile's
    values and the function's result, both without their halo.
    """
    return map_placed_tiles(image, lambda v, m, _: function(v, m), halo, channels, side, combine)


def map_placed_tiles(
    image: Image,
    function: Callable[[Array, Array | None, Sequence[int]], Array],
    halo: Sequence[int],
    channels: int = 0,
    side: int = 0,
    combine: Combine = _copy,
) -> Array:
    """The same for a function that is also told its tile's corner in the whole image."""
    if image.placement and image.shape[1] == 1 and math.prod(image.shape[2:]) <= _TILE_PIXELS:
        side = side or max(image.shape[2:])
    side = side or max(_SIDE_IN_VOLUMES if image.shape[1] > 1 else _SIDE, HALOS_IN_SIDE * max(halo))
    allocate = np.empty if image.mask is None else np.zeros
    out = allocate((channels or image.channels, *image.shape), np.float32)

    def fill(tile: Tile) -> None:
        box, outer, inner = tile
        mask = None if image.mask is None else image.mask[outer][0]
        if mask is not None and not mask[inner[1:]].any():
            return
        values = image.values[:, *outer][:, 0]
        target = out[:, *box][:, 0]
        corner = np.array([part.start for part in outer[1:]])
        if image.placement:
            corner += image.placement.corners[outer[0].start]
        done = function(values, None if mask is None or mask.all() else mask, corner.tolist())
        combine(values[:, *inner[1:]], done[:, *inner[1:]], target)
        if mask is not None:
            np.copyto(target, 0, where=~mask[inner[1:]])

    width = side if image.shape[2] > 1 else side * side
    parallel_map(fill, tiles(image.shape, (1, side, side, width), halo))
    return out


def map_rows(function: Callable[[Box], None], shape: Sequence[int], channels: int) -> None:
    """Run a function on boxes of whole rows, each small enough to stay in the cache."""
    sides = []
    left = max(_ROW_VALUES // channels, 1)
    for size in shape[::-1]:
        sides.append(min(size, left))
        left = max(left // size, 1)
    parallel_map(function, list(boxes(shape, sides[::-1])))


def cell_means(values: Array, strides: Sequence[int]) -> Array:
    """Over the last three axes, whose lengths are multiples of the strides."""
    for axis, stride in zip((-3, -2, -1), strides, strict=True):
        if stride > 1:
            lines = np.moveaxis(values, axis, 0)
            total = lines[0::stride] + lines[1::stride]
            for offset in range(2, stride):
                total += lines[offset::stride]
            values = np.moveaxis(np.multiply(total, np.float32(1 / stride), out=total), 0, axis)
    return values


def interpolated(cells: Array, strides: Sequence[int], box: Sequence[slice]) -> Array:
    """A box of the pixels, linearly between the middles of the cells (..., z, y, x)."""
    firsts = [max(part.start // stride - 1, 0) for part, stride in zip(box, strides, strict=True)]
    along = zip(firsts, box, strides, strict=True)
    needed = (slice(first, part.stop // stride + 2) for first, part, stride in along)
    cells = crop_layer(cells, tuple(needed))
    for axis in (-1, -2, -3):
        stride = strides[axis]
        skipped = firsts[axis] * strides[axis]
        part = slice(box[axis].start - skipped, box[axis].stop - skipped)
        place = (np.arange(part.start, part.stop) + 0.5) / stride - 0.5
        place = place.clip(0, cells.shape[axis] - 1)
        before = place.astype(np.intp)
        if stride == 1:
            cells = np.moveaxis(np.moveaxis(cells, axis, 0)[part], 0, axis)
            continue
        slopes = np.diff(cells, axis=axis, append=np.float32(0)).take(before, axis)
        slopes *= (place - before).astype(np.float32).reshape(-1, *[1] * (-1 - axis))
        cells = np.add(cells.take(before, axis), slopes, out=slopes)
    return cells
