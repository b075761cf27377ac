"""`levels:BLACK:GAIN`: (value − BLACK) / GAIN, which brings an image to another's exposure."""

from dataclasses import dataclass

import numpy as np

from segfcm._image.image import Image, per_channel
from segfcm._steps.step import Filter, FitContext, number


@dataclass(frozen=True)
class Levels(Filter):
    name = "levels"
    smooths = False
    black: float = number()
    gain: float = number()

    def is_valid(self) -> bool:
        return 1e-9 < self.gain < 1e9

    def fit(self, image: Image, context: FitContext) -> "Levels":
        return Levels(0, 1) if self.is_open else self

    def apply(self, image: Image) -> Image:
        values = image.values * np.float32(1 / self.gain)
        values += per_channel(image.from_input((image.origin - self.black) / self.gain))
        return image.with_values(values if image.mask is None else values * image.mask)
