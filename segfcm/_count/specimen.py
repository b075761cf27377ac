"""A picture or volume as the search for objects sees it: one gray in which they are bright."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from segfcm._image.image import Array
from segfcm._image.local import box_radii, extreme
from segfcm._image.tiles import cell_means
from segfcm._measure.splitting import blurred

_WORKING_DIAMETER = 14  # pixels, at least, that an object keeps in the reduced copy
_BLUR = 0.04  # of the diameter
_LEAST_BLUR = 0.7  # pixels
_EXTREME = 0.03  # of the range: print and scale bars lie so near to its end
_SAMPLE = 1 << 14


@dataclass(frozen=True, eq=False)
class Specimen:
    """Arrays have the shape of the picture or volume.

    Attributes:
        gray: 0 at the background's usual level, and 1 at the objects'.
        region: The class of the objects.
        inside: The pixels that were labelled.
        steps: A pixel's sides, in the shortest of them.
        diameter: That of a typical object, in the same unit.
    """

    gray: Array
    region: Array
    inside: Array
    steps: Array
    diameter: float = 0.0

    @classmethod
    def of(cls, values: Array, region: Array, inside: Array, steps: Array) -> "Specimen":
        """From an image (channels, ...). The gray is the mix that tells the two classes apart."""
        flat = values.reshape(len(values), -1)
        levels = [_median_at(flat, where) for where in (inside & ~region, region)]
        difference = levels[1] - levels[0]
        size = np.abs(difference).max() or 1
        weights = difference / size / (np.sum(np.square(difference / size)) or 1)
        gray = np.zeros(region.shape, np.float32)
        with np.errstate(invalid="ignore", over="ignore"):
            for channel, level, weight in zip(values, levels[0], weights, strict=True):
                exact = np.result_type(channel.dtype, np.float32)
                gray += np.subtract(channel, level, dtype=exact) * exact.type(weight / size)
        if not inside.all():
            gray[~inside] = 0
        return cls(gray.clip(-1e3, 1e3, out=gray), region, inside, steps)

    @property
    def typical_size(self) -> float:
        """The pixels of a disk or ball of the diameter."""
        ndim = self.gray.ndim
        return float(np.pi / (2 * ndim) * self.diameter**ndim / np.prod(self.steps))

    def reduction(self, diameter: float) -> tuple[int, ...]:
        """How many pixels along each axis become one, for objects of this diameter."""
        along = zip(self.steps, self.gray.shape, strict=True)
        return tuple(max(min(int(diameter / _WORKING_DIAMETER / s), n // 4), 1) for s, n in along)

    def reduced(self, diameter: float) -> "Specimen":
        """A smoothed copy, in which objects of this diameter are from 14 to 28 pixels wide."""
        factors = self.reduction(diameter)
        margins = [
            (0, -size % factor) for size, factor in zip(self.gray.shape, factors, strict=True)
        ]
        padded = np.pad(self.gray, margins, "edge")
        means = cell_means(padded.reshape(-1, *padded.shape[-2:]), (1, *factors)[-3:])
        region, inside = (subsampled(each, factors) for each in (self.region, self.inside))
        steps = self.steps * factors
        diameter = diameter / steps.min()
        steps = steps / steps.min()
        gray = blurred(means.reshape(region.shape), max(_BLUR * diameter, _LEAST_BLUR), steps)
        return Specimen(gray, region, inside, steps, diameter)

    def picked(self, index: tuple[slice | Array, ...]) -> "Specimen":
        return replace(
            self, gray=self.gray[index], region=self.region[index], inside=self.inside[index]
        )

    def dilated(self, values: Array, radius: float) -> Array:
        """The greatest value in a box around each pixel."""
        radii = box_radii(2 * radius + 1, (np.inf, *self.steps)[-3:])
        volume = values.reshape(-1, *values.shape[-2:]).astype(np.float32)
        return extreme(volume, None, True, radii).reshape(values.shape).astype(values.dtype)

    @cached_property
    def noise(self) -> float:
        """The usual step between two neighbors."""
        stride = 1 + self.gray.size // _SAMPLE
        steps = np.abs(np.diff(self.gray.ravel())[::stride])
        return float(np.median(steps[self.inside.ravel()[1::stride]]) if self.inside.any() else 0)

    @cached_property
    def top(self) -> float:
        """The level above which pixels are as bright as the image gets."""
        return float(self.gray.max() - _EXTREME * np.ptp(self.gray))


def subsampled(values: Array, factors: tuple[int, ...]) -> Array:
    """The middle pixel of each cell."""
    for axis, (size, factor) in enumerate(zip(values.shape, factors, strict=True)):
        if factor > 1:
            middles = np.arange(math.ceil(size / factor)) * factor + factor // 2
            values = values.take(middles.clip(0, size - 1), axis)
    return values


def _median_at(flat: Array, where: Array) -> Array:
    chosen = np.flatnonzero(where)
    if not chosen.size:
        return np.zeros(len(flat))
    return np.asarray(
        np.median(flat[:, chosen[:: 1 + chosen.size // _SAMPLE]].astype(float), axis=1)
    )
