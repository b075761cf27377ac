"""`chromaticity:KNEE`: each channel's log(value + KNEE), less the mean of those.

Light and shadow multiply all channels alike, so they cancel. CIELAB's a and b still grow with the
light. KNEE keeps the noise of dark pixels from counting as color.
"""

from dataclasses import dataclass

import numpy as np

from segfcm._image.image import Array, Image
from segfcm._image.sampling import channel_quantiles
from segfcm._steps.pointwise import mapped, share_of
from segfcm._steps.step import FitContext, PerChannel, Transform, number, readable_numbers
from segfcm._text import Message

_KNEE_SHARE = 0.15  # of the brightest values


@dataclass(frozen=True)
class Chromaticity(Transform):
    knee: PerChannel = number(tuple)

    def is_valid(self) -> bool:
        return min(self.knee) > 0

    def fit(self, image: Image, context: FitContext) -> "Chromaticity":
        if image.channels < 2:
            raise ValueError(Message("`transform=chromaticity` needs color; leave it out"))
        if not self.is_open:
            return self
        low, high = channel_quantiles(image)
        knee = _KNEE_SHARE * np.maximum(high, high - low)
        return Chromaticity(readable_numbers(knee, knee))

    def apply(self, image: Image) -> Image:
        in_knees = share_of(image, self.knee)

        def chromaticity(values: Array) -> Array:
            logs = np.log(np.maximum(in_knees(values), 0) + 1)
            return logs - logs.mean(axis=0)

        return mapped(image, chromaticity)


STEP = Chromaticity
