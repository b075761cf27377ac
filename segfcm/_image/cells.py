"""The means of small cells: a look at every pixel, with less noise and at little cost."""

import math
from dataclasses import replace

import numpy as np

from segfcm._image.image import Array, Image

CELL = 3  # pixels along each axis
_MOST_CHANNELS = 8


def cell_sides(image: Image) -> tuple[int, ...]:
    """Along z, y and x. A cell does not span an axis that is short or coarse."""
    along = zip(image.shape[1:], image.window_radii, strict=True)
    return tuple(CELL if is_spanned and size >= 4 * CELL else 1 for size, is_spanned in along)


def cells_of(read: Image) -> Image:
    """An image with a pixel for each cell. A cell is masked unless all its pixels are inside.

    It has up to eight of the channels. The last pixels of a row, which fill no cell, are left out.
    """
    sides = cell_sides(read)
    stride = math.ceil(read.channels / _MOST_CHANNELS)
    values = read.values[::stride]
    if values.dtype.kind in "bu" and values.itemsize == 1:
        exact: type = np.uint16
    else:
        exact = np.float32 if values.itemsize <= 2 else np.float64
    with np.errstate(over="ignore", invalid="ignore"):
        sums = _summed(values, sides, exact)
    cells = Image(sums, ndim=read.ndim)
    if values.dtype.kind == "f":
        cells = cells.within(np.isfinite(sums).all(axis=0))
    if read.mask is not None:
        cells = cells.within(_summed(read.mask, sides, np.uint8) == math.prod(sides))
    return replace(cells, unit=np.array([1 / math.prod(sides)]))


def _summed(values: Array, sides: tuple[int, ...], dtype: type) -> Array:
    """Over the last three axes."""
    for axis, side in zip((-3, -2, -1), sides, strict=True):
        lines = np.moveaxis(values, axis, 0)
        end = len(lines) // side * side
        if side > 1:
            total = np.add(lines[0:end:side], lines[1:end:side], dtype=dtype)
            for offset in range(2, side):
                np.add(total, lines[offset:end:side], out=total, dtype=dtype)
            values = np.moveaxis(total, 0, axis)
    return np.ascontiguousarray(values, dtype)
