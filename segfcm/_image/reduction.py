"""Small pictures of an image, whose cost does not grow with its size."""

import math
from dataclasses import replace

import numpy as np

from segfcm._compile.arrays import Byte1D, Byte3D, Float2D, Float4D, Index1D
from segfcm._compile.jit import compiled
from segfcm._image.image import Array, Image, Placement
from segfcm._image.mosaic import scattered_boxes
from segfcm._image.sampling import values_at

_MOST_TAPS = 4  # along each axis, for one reduced pixel; more would only remove more noise


def picture_axes(image: Image) -> tuple[int, ...]:
    """Of (frames, z, y, x): the axis across which a volume is sliced, then the two finest."""
    across = 1 + int(np.argmax(image.relative_spacing))
    return across, *(axis for axis in (1, 2, 3) if axis != across)


def picture_shape(image: Image) -> tuple[int, ...]:
    return tuple(image.shape[axis] for axis in picture_axes(image)[1:])


def fitting_factor(image: Image, budget: int) -> int:
    """The least reduction at which one whole picture has at most `budget` pixels."""
    return math.ceil((math.prod(picture_shape(image)) / budget) ** 0.5)


def reduced(image: Image, factor: int, budget: int, blocks_across: int = 3) -> Image:
    """A working copy's pictures with `factor` times as large pixels, about `budget` in all.

    If all of them would have more, its frames are blocks from all over them.
    """
    return Viewport(image, factor, budget, blocks_across).averaged(image)


class Viewport:
    """Which pixels make an image's small copy. A flipped image gives nearly the flipped copy."""

    def __init__(self, image: Image, factor: int, budget: int, blocks_across: int = 3) -> None:
        axes, lengths = (0, *picture_axes(image)), picture_shape(image)
        factors = [min(factor, size) for size in lengths]
        sides = [size // f for size, f in zip(lengths, factors, strict=True)]
        slices, side = image.shape[axes[1]], max(sides)
        pictures = image.shape[0] * slices
        if pictures * math.prod(sides) > budget and math.prod(sides) > budget / min(
            pictures, blocks_across
        ):
            side = int(budget**0.5 / blocks_across)
        boxes = scattered_boxes((pictures, 1, *sides), budget, side)
        corners = np.array([(*divmod(b[0].start, slices), b[2].start, b[3].start) for b in boxes])
        strides = np.cumprod((1, *image.shape[:0:-1]))[::-1][list(axes)]
        self._steps = strides[2:] * factors
        margin = np.remainder(lengths, factors) // 2 @ strides[2:]
        self._starts = corners @ [*strides[:2], *self._steps] + margin
        rows, columns = (
            np.linspace(0, f - 1, min(f, _MOST_TAPS)).round().astype(int) for f in factors
        )
        self._taps = np.add.outer(rows * strides[2], columns * strides[3]).ravel()
        self._middle = np.floor_divide(factors, 2) @ strides[2:]
        self.shape = (len(boxes), 1, *(min(side, length) for length in sides))
        self._spacing = tuple(image.spacing[axis - 1] for axis in axes[2:])
        is_whole = len(boxes) == pictures == 1
        self._placement = None if is_whole else Placement(corners[:, 1:], (slices, *sides))

    def averaged(self, image: Image) -> Image:
        """The small copy of a working copy."""
        values = np.zeros((image.channels, *self.shape), np.float32)
        inside = np.ones(self.shape, bool)
        mask = np.empty(0, bool) if image.mask is None else image.mask.ravel()
        flat, out = np.ascontiguousarray(image.flat), (values[:, :, 0], inside[:, 0].view(np.uint8))
        _average(flat, mask.view(np.uint8), self._starts, self._taps, self._steps, *out)
        spacing = (max(self._spacing), *self._spacing)
        found = replace(image.with_values(values), layers={}, spacing=spacing, rank=2)
        return replace(found, placement=self._placement).within(None if inside.all() else inside)

    def picked(self, values: Array) -> Array:
        """The middle pixels of (channels, frames, z, y, x), for labels and other types."""
        rows, columns = (
            np.arange(n) * step for n, step in zip(self.shape[2:], self._steps, strict=True)
        )
        places = self._starts[:, None, None, None] + self._middle + rows[:, None] + columns
        return values_at(values, places.ravel()).reshape(len(values), *places.shape)


@compiled
def _average(
    flat: Float2D,
    mask: Byte1D,
    starts: Index1D,
    taps: Index1D,
    steps: Index1D,
    out: Float4D,
    inside: Byte3D,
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
