"""Transforms that change the scale of each channel's values."""

from dataclasses import dataclass, field, replace

import numpy as np

from segfcm._image.image import Image, per_channel
from segfcm._image.sampling import channel_quantiles
from segfcm._steps.step import FitContext, PerChannel, Transform, number, readable_numbers
from segfcm._steps.transforms.pointwise import mapped, share_of

_DARKEST = np.float32(0.01)  # of white; below it a camera records mostly noise


@dataclass(frozen=True)
class Logarithm(Transform):
    """`log:ZERO:KNEE`: log(1 + (value − ZERO) / KNEE), which makes dim and bright objects alike.

    A KNEE that is left open is `knee_share` of the values' range.
    """

    name = "log"
    zero: PerChannel = number(tuple)
    knee: PerChannel = number(tuple)
    knee_share: float = field(default=0.1, compare=False)

    def is_valid(self) -> bool:
        return min(self.knee) > 0

    def fit(self, image: Image, context: FitContext) -> "Logarithm":
        if not self.is_open:
            return self
        low, high = channel_quantiles(image)
        knee = self.knee_share * (high - low)
        return Logarithm(readable_numbers(low, knee), readable_numbers(knee, knee))

    def apply(self, image: Image) -> Image:
        zero, knee = (
            per_channel(image.from_input(self.zero), 2),
            per_channel(self.knee / image.unit, 2),
        )
        found = mapped(image, lambda values: np.log(np.maximum(values - zero, 0) / knee + 1))
        return replace(found, logarithmic=True)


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
