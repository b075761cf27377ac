"""`impulse:LOW:HIGH:SHARE`: replace salt, pepper and hot pixels, and leave all others as they are.

A value at or beyond LOW or HIGH is an impulse unless it belongs to a structure: it has two like
neighbors, and SHARE of its surroundings is like it. An impulse becomes the weighted median of the
other pixels around it.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from segfcm._compile.arrays import Bool1D, Double1D, Double2D, Float1D, Index1D, Sign1D
from segfcm._compile.jit import compiled
from segfcm._diagnostics.outliers import extremes, impulse_density
from segfcm._diagnostics.windows import Windows
from segfcm._image.image import Array, Image
from segfcm._image.sampling import window_offsets
from segfcm._image.tiles import map_tiles
from segfcm._steps.step import Filter, FitContext, PerChannel, number, per_channel_numbers

_HALO = 4  # a pixel looks two pixels far, at pixels that do the same
_CHANCE_STRUCTURES = 0.004  # the share of impulses that may pass for a structure by chance
_LEAST_STRUCTURE = 2.5  # like pixels around an extreme one; a one-pixel line has more


@dataclass(frozen=True)
class Impulse(Filter):
    name = "impulse"
    smooths = False
    low: PerChannel = number(tuple)
    high: PerChannel = number(tuple)
    share: float = number()

    @classmethod
    def beyond(cls, image: Image, low: PerChannel, high: PerChannel, density: float) -> "Impulse":
        """The filter that asks more of a structure than impulses so dense gather by chance."""
        around = len(_surroundings(image.window_radii))
        count, tail = 0, 1.0
        while tail > _CHANCE_STRUCTURES and count < around / 2:
            tail -= math.comb(around, count) * density**count * (1 - density) ** (around - count)
            count += 1
        return cls(low, high, round(max(count - 0.5, _LEAST_STRUCTURE) / max(around, 4), 2))

    def is_valid(self) -> bool:
        return bool(np.less(self.low, self.high).all()) and 0 <= self.share <= 1

    def fit(self, image: Image, context: FitContext) -> "Impulse":
        if not self.is_open:
            return self
        low, high = map(per_channel_numbers, extremes(image))
        return self.beyond(image, low, high, impulse_density(image, Windows.of(image)))

    def apply(self, image: Image) -> Image:
        low, high = (image.from_input(limit).astype(np.float32) for limit in (self.low, self.high))
        remove = partial(_remove, radii=image.window_radii, low=low, high=high, share=self.share)
        return image.with_values(map_tiles(image, remove, self.halo(image)))

    def halo(self, image: Image) -> list[int]:
        return [_HALO * radius for radius in image.window_radii]


def _surroundings(radii: tuple[int, ...]) -> Array:
    """The neighbors that vouch for a pixel: 5×5 in a picture, 3×3×3 in a volume."""
    offsets = window_offsets(radii, 1 if sum(radii) == 3 else 2)
    return offsets[offsets.any(axis=1)]


def _remove(
    values: Array,
    mask: Array | None,
    radii: tuple[int, ...],
    low: Array,
    high: Array,
    share: float,
) -> Array:
    """A tile (channels, z, y, x) without its impulses."""
    offsets = _surroundings(radii)
    margins = [(2 * radius, 2 * radius) for radius in radii]
    core = tuple(slice(m, m + size) for (m, _), size in zip(margins, values.shape[1:], strict=True))
    present = np.pad(np.ones(values.shape[1:], bool) if mask is None else mask, margins)
    jumps = offsets @ np.array(present.strides)
    squared = np.square(offsets).sum(axis=1)
    weights, adjacent = 1.0 / squared**2.0, np.abs(offsets).max(axis=1) == 1
    out = np.empty_like(values)
    for channel, cleaned, least, most in zip(values, out, low, high, strict=True):
        padded = np.pad(channel, margins)
        side = ((padded >= most).view(np.int8) - (padded <= least).view(np.int8)).ravel()
        suspects = np.flatnonzero(side * present.ravel())
        trusted, spare = present.ravel().copy(), np.empty((2, len(jumps)))
        _clean(
            padded.ravel(),
            side,
            present.ravel(),
            trusted,
            suspects,
            jumps,
            adjacent,
            weights,
            share,
            spare,
        )
        cleaned[...] = padded[core]
    return out


@compiled
def _clean(
    values: Float1D,
    side: Sign1D,
    present: Bool1D,
    trusted: Bool1D,
    suspects: Index1D,
    jumps: Index1D,
    adjacent: Bool1D,
    weights: Double1D,
    share: float,
    spare: Double2D,
) -> None:
    for at in suspects:
        around, alike, touching = 0, 0, 0
        for j in range(jumps.size):
            other = at + jumps[j]
            same = present[other] & (side[other] == side[at])
            around += present[other]
            alike += same
            touching += same & adjacent[j]
        trusted[at] = touching >= 2 and alike >= share * around
    for at in suspects:
        if trusted[at]:
            continue
        count, total = 0, 0.0
        for j in range(jumps.size):  # an insertion sort of values, with their weights
            if trusted[at + jumps[j]]:
                value, i = values[at + jumps[j]], count
                while i > 0 and spare[0, i - 1] > value:
                    spare[0, i], spare[1, i] = spare[0, i - 1], spare[1, i - 1]
                    i -= 1
                spare[0, i], spare[1, i] = value, weights[j]
                count += 1
                total += weights[j]
        below = 0.0
        for i in range(count):
            below += spare[1, i]
            if 2 * below > total * (1 - 1e-9):
                tie = 2 * below < total * (1 + 1e-9)
                values[at] = (spare[0, i] + spare[0, i + tie]) / 2
                break
