"""`halo:RADIUS`: take the blur around bright objects away, up to half of their height.

A threshold that finds dim objects lies low on the slopes of bright ones, and makes those too large.
"""

from dataclasses import dataclass

import numpy as np
from numpy import float32 as f32

from segfcm._image.image import Array, Image
from segfcm._image.local import box_radii, extreme
from segfcm._image.tiles import map_tiles
from segfcm._steps.step import Filter, FitContext, number

# Of the way from a window's least value to its greatest: all goes below the first, and nothing
# above the second.
_REMOVED_BELOW, _KEPT_ABOVE = f32(0.3), f32(0.5)


@dataclass(frozen=True)
class Halo(Filter):
    name = "halo"
    smooths = False
    radius: int = number(int)

    def is_valid(self) -> bool:
        return 1 <= self.radius <= 50

    def fit(self, image: Image, context: FitContext) -> "Halo":
        return Halo(2) if self.is_open else self

    def halo(self, image: Image) -> list[int]:
        return box_radii(2 * self.radius + 1, image.relative_spacing)

    def apply(self, image: Image) -> Image:
        def trimmed(values: Array, mask: Array | None) -> Array:
            low, high = (extreme(values, mask, upper, self.halo(image)) for upper in (False, True))
            height = values - low
            kept = (height / (high - low + f32(1e-20)) - _REMOVED_BELOW) / (
                _KEPT_ABOVE - _REMOVED_BELOW
            )
            return low + height * np.clip(kept, 0, 1, out=kept)

        return image.with_values(map_tiles(image, trimmed, self.halo(image)))
