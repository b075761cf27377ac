"""`lab:WHITE`: from sRGB, whose full scale is WHITE, to CIELAB's L, a and b."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from segfcm._image.image import Array, Image
from segfcm._steps.pointwise import mapped, share_of
from segfcm._steps.step import FitContext, Transform, number
from segfcm._text import Message, plural

_OVERSHOOT = 1.25  # noise and ringing take float values beyond full scale


@dataclass(frozen=True)
class Lab(Transform):
    white: float = number()

    def is_valid(self) -> bool:
        return self.white > 0

    def fit(self, image: Image, context: FitContext) -> Self:
        """WHITE is 1, or the least of 255, 511, 1023 and so on that holds the values."""
        if image.channels != 3:
            raise ValueError(
                Message(
                    f"`transform={self.name}` needs red, green and blue, but the image has "
                    f"{plural(image.channels, 'channel')}; leave it out"
                )
            )
        if not self.is_open:
            return self
        top = float(image.to_input(image.limits[1]).max()) / _OVERSHOOT
        return replace(self, white=1.0 if top <= 1 else 2.0 ** max(8, np.ceil(np.log2(top))) - 1)

    def apply(self, image: Image) -> Image:
        from skimage.color import rgb2lab

        light = share_of(image, (self.white,))
        return mapped(image, lambda v: self.kept(rgb2lab(light(v).clip(0, 1), channel_axis=0)))

    def kept(self, lab: Array) -> Array:
        return lab


STEP = Lab
