"""`log:ZERO:KNEE`: log(1 + (value − ZERO) / KNEE), which makes dim and bright objects alike."""

from dataclasses import dataclass, field, replace

import numpy as np

from segfcm._image.image import Image, per_channel
from segfcm._image.sampling import channel_quantiles
from segfcm._steps.pointwise import mapped
from segfcm._steps.step import FitContext, PerChannel, Transform, number, readable_numbers


@dataclass(frozen=True)
class Logarithm(Transform):
    """A KNEE that is left open is `knee_share` of the values' range."""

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


STEP = Logarithm
