"""`sqrt:ZERO`: the root of value − ZERO, which gives photon noise one size at every brightness."""

from dataclasses import dataclass

import numpy as np

from segfcm._image.image import Image, per_channel
from segfcm._image.sampling import channel_quantiles
from segfcm._steps.pointwise import mapped
from segfcm._steps.step import FitContext, PerChannel, Transform, number, readable_numbers


@dataclass(frozen=True)
class SquareRoot(Transform):
    zero: PerChannel = number(tuple)

    def fit(self, image: Image, context: FitContext) -> "SquareRoot":
        if not self.is_open:
            return self
        low, high = channel_quantiles(image)
        return SquareRoot(readable_numbers(low, high - low))

    def apply(self, image: Image) -> Image:
        zero = per_channel(image.from_input(self.zero), 2)
        return mapped(image, lambda values: np.sqrt(np.maximum(values - zero, 0)), image.unit**0.5)


STEP = SquareRoot
