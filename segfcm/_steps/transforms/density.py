"""`density:WHITE`: optical density, −log₁₀(value / WHITE), in which stains add up."""

from dataclasses import dataclass, replace

import numpy as np

from segfcm._image.image import Image
from segfcm._image.sampling import channel_quantiles
from segfcm._steps.pointwise import mapped, share_of
from segfcm._steps.step import FitContext, PerChannel, Transform, number, readable_numbers

_DARKEST = np.float32(0.01)  # of white; below it a camera records mostly noise


@dataclass(frozen=True)
class OpticalDensity(Transform):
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


STEP = OpticalDensity
