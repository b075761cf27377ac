"""Small pictures of an image, whose cost does not grow with its size."""

import math
from dataclasses import replace

import numpy as np

from segfcm._compile.jit import compiled
from segfcm._image.image import Array, Image
from segfcm._image.mosaic import scattered_boxes

_MOST_TAPS = 4  # along each axis, for one reduced pixel; more would only remove more noise


def picture_axes(image: Image) -> tuple[int, ...]:
    """Of (frames, z, y, x): the axis across which a volume is sliced, then the two finest."""
    across = 1 + int(np.argmax(image.relative_spacing))
    return across, *(axis for axis in (1, 2, 3) if axis != across)


def picture_shape(image: Image) -> tuple[int, ...]:
    return tuple(image.shape[axis] for axis in picture_axes(image)[1:])


def reduced(image: Image, factor: int, budget: int, blocks_across: int = 3) -> Image:
    """A working copy's pictures with `factor` times as large pixels, about `budget` in all.

    If all of them would have more, its frames are blocks from all over them.
    """
    axes = (0, *picture_axes(image))
    factors = [min(factor, size) for size in picture_shape(image)]
    sides = [size // f for size, f in zip(picture_shape(image), factors, strict=True)]
    shape, side = (image.shape[0], image.shape[axes[1]], *sides), max(sides)
    if math.prod(shape) > budget and math.prod(sides) > budget / blocks_across:
        side = int(budget**0.5 / blocks_across)
    boxes = scattered_boxes((shape[0] * shape[1], 1, *sides), budget, side)
    strides = np.cumprod((1, *image.shape[:0:-1]))[::-1][list(axes)]
    steps = strides[2:] * factors
    corners = [(*divmod(box[0].start, shape[1]), box[2].start, box[3].start) for box in boxes]
    rows, columns = (
        ((np.arange(n := min(f, _MOST_TAPS)) + 0.5) * f / n).astype(int) for f in factors
    )
    taps = np.add.outer(rows * strides[2], columns * strides[3]).ravel()
    small = (len(boxes), 1, *(min(side, length) for length in sides))
    values, inside = np.zeros((image.channels, *small), np.float32), np.ones(small, bool)
    _average(
        np.ascontiguousarray(image.flat),
        (np.empty(0, bool) if image.mask is None else image.mask.ravel()).view(np.uint8),
        np.array(corners) @ [*strides[:2], *steps],
        taps,
        steps,
        values[:, :, 0],
        inside[:, 0].view(np.uint8),
    )
    spacing = tuple(image.spacing[axis - 1] for axis in axes[2:])
    found = replace(image.with_values(values), layers={}, spacing=(max(spacing), *spacing))
    return replace(found, rank=2, placement=None).within(None if inside.all() else inside)


@compiled
def _average(
    flat: Array, mask: Array, starts: Array, taps: Array, steps: Array, out: Array, inside: Array
) -> None:
    """Each pixel of `out` (channels, blocks, y, x) is the mean at its taps; 0 if one is masked."""
    share = np.float32(1 / taps.size)
    for block in range(starts.size):
        for y in range(out.shape[2]):
            first, kept = starts[block] + y * steps[0], inside[block, y]
            for tap in taps[: taps.size if mask.size else 0]:
                for x in range(kept.size):
                    kept[x] &= mask[first + tap + x * steps[1]]
            for channel in range(flat.shape[0]):
                row = out[channel, block, y]
                for tap in taps:
                    source = flat[channel, first + tap :]
                    for x in range(row.size):
                        row[x] += source[x * steps[1]]
                for x in range(row.size):
                    row[x] *= share * kept[x]
