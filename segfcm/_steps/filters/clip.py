"""`clip:LOW:HIGH`: limit the values, so that a few extreme pixels do not set the scale."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from segfcm._diagnostics.outliers import hot_pixel_limits
from segfcm._image.image import Image, per_channel
from segfcm._image.tiles import map_tiles
from segfcm._steps.step import Filter, FitContext, PerChannel, number, per_channel_numbers


@dataclass(frozen=True)
class Clip(Filter):
    smooths: ClassVar[bool] = False
    low: PerChannel = number(tuple)
    high: PerChannel = number(tuple)

    def is_valid(self) -> bool:
        return bool(np.less(self.low, self.high).all())

    def fit(self, image: Image, context: FitContext) -> "Clip | None":
        if not self.is_open:
            return self
        limits = hot_pixel_limits(image, context.classes)
        return Clip(*map(per_channel_numbers, limits)) if limits else None

    def apply(self, image: Image) -> Image:
        low, high = (per_channel(image.from_input(limit), 4) for limit in (self.low, self.high))
        return image.with_values(
            map_tiles(image, lambda values, _: np.clip(values, low, high), self.halo(image))
        )


STEP = Clip
