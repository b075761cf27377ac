"""Transforms that change the scale of each channel's values."""

from dataclasses import dataclass, field, replace

import numpy as np

from segfcm._image.image import Array, Image, per_channel
from segfcm._image.sampling import channel_quantiles, sample_pixels
from segfcm._steps.step import (
    FitContext,
    PerChannel,
    Transform,
    number,
    per_channel_numbers,
    readable_numbers,
)
from segfcm._steps.transforms.pointwise import mapped, share_of
from segfcm._text import rounded

_DARKEST = np.float32(0.01)  # of white; below it a camera records mostly noise
_MOST_IN_OBJECTS = 5  # times their median height: what is brighter is debris
_TOP_IN_MEDIANS = 5  # the border between two classes then lies near three times the background
_LEAST_TOP = 0.25  # of the strongest values, where the background is next to nothing


@dataclass(frozen=True)
class Logarithm(Transform):
    """`log:ZERO:KNEE`: log(1 + (value − ZERO) / KNEE), which makes dim and bright objects alike.

    A KNEE that is left open is `knee_share` of the values' range. `for_sparse_objects`, that range
    ends at a few times their typical height, so that bright debris does not set it.
    """

    name = "log"
    zero: PerChannel = number(tuple)
    knee: PerChannel = number(tuple)
    knee_share: float = field(default=0.1, compare=False)
    for_sparse_objects: bool = field(default=False, compare=False)

    def is_valid(self) -> bool:
        return min(self.knee) > 0

    def fit(self, image: Image, context: FitContext) -> "Logarithm":
        if not self.is_open:
            return self
        low, high = channel_quantiles(image)
        if self.for_sparse_objects:
            high = np.minimum(high, low + _MOST_IN_OBJECTS * _object_heights(image, low))
        knee = self.knee_share * (high - low)
        return Logarithm(readable_numbers(low, knee), readable_numbers(knee, knee))

    def apply(self, image: Image) -> Image:
        zero, knee = (
            per_channel(image.from_input(self.zero), 2),
            per_channel(self.knee / image.unit, 2),
        )
        found = mapped(image, lambda values: np.log(np.maximum(values - zero, 0) / knee + 1))
        return replace(found, logarithmic=True)


def _object_heights(image: Image, low: Array) -> Array:
    """For each channel, how far above `low` the median pixel lies that stands out from the rest."""
    seen = image.to_input(sample_pixels(image).T) - low
    heights = []
    for channel, background in zip(seen.T, np.median(seen, axis=0), strict=True):
        objects = channel[channel > 4 * background]
        heights.append(np.median(objects) if objects.size > len(channel) / 100 else np.inf)
    return np.array(heights)


@dataclass(frozen=True)
class SquareRoot(Transform):
    """`sqrt:ZERO`: the root of value − ZERO, which makes photon noise equal at all levels."""

    name = "sqrt"
    zero: PerChannel = number(tuple)

    def fit(self, image: Image, context: FitContext) -> "SquareRoot":
        if not self.is_open:
            return self
        low, high = channel_quantiles(image)
        return SquareRoot(readable_numbers(low, high - low))

    def apply(self, image: Image) -> Image:
        zero = per_channel(image.from_input(self.zero), 2)
        return mapped(image, lambda values: np.sqrt(np.maximum(values - zero, 0)), image.unit**0.5)


@dataclass(frozen=True)
class OpticalDensity(Transform):
    """`density:WHITE`: optical density, −log₁₀(value / WHITE), in which stains add up."""

    name = "density"
    white: PerChannel = number(tuple)

    def is_valid(self) -> bool:
        return min(self.white) > 0

    def fit(self, image: Image, context: FitContext) -> "OpticalDensity":
        if not self.is_open:
            return self
        white = np.maximum(channel_quantiles(image)[1], _DARKEST * image.unit)
        return OpticalDensity(readable_numbers(white, white))

    def apply(self, image: Image) -> Image:
        light = share_of(image, self.white)
        found = mapped(image, lambda values: -np.log10(np.maximum(light(values), _DARKEST)))
        return replace(found, logarithmic=True)


@dataclass(frozen=True)
class Saturate(Transform):
    """`saturate:TOP`: the lesser of the value and TOP, so that strong objects count like weak ones.

    An open TOP is a multiple of the median, which for sparse objects is the background's level.
    """

    name = "saturate"
    top: PerChannel = number(tuple)

    def fit(self, image: Image, context: FitContext) -> "Saturate":
        if not self.is_open:
            return self
        middle, high = image.to_input(np.quantile(sample_pixels(image), (0.5, 0.998), axis=1))
        top = np.maximum(_TOP_IN_MEDIANS * middle, _LEAST_TOP * high)
        return Saturate(
            per_channel_numbers(
                map(rounded, np.where(top > 0, top, image.to_input(image.limits[1])))
            )
        )

    def apply(self, image: Image) -> Image:
        top = per_channel(image.from_input(self.top), 2)
        return mapped(image, lambda values: np.minimum(values, top), image.unit, image.origin)
