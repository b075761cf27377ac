"""From a tile's pixels to a coarser grid of cells, and back."""

from collections.abc import Sequence

import numpy as np

from segfcm._image.image import Array, crop_layer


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
        stride, skipped = strides[axis], firsts[axis] * strides[axis]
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
