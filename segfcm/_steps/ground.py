"""What `dark` and `bright` share: the ground behind objects that are narrower than a window.

With one level, all channels share the ground of their mean. With several, each has its own.
"""

import dataclasses
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from segfcm._diagnostics.ground import object_window
from segfcm._image.image import Array, Image, per_channel
from segfcm._image.local import box_radii, envelope, local_mean
from segfcm._image.sampling import sample_pixels
from segfcm._image.tiles import map_tiles
from segfcm._image.working import UNLIKE_UNITS
from segfcm._steps.shading import without_field
from segfcm._steps.step import Correction, FitContext, PerChannel, number
from segfcm._text import rounded

_LEAST_GROUND = 0.05  # of its usual level; dividing by less would only magnify noise


@dataclass(frozen=True)
class GroundCorrection(Correction):
    """An open WINDOW is measured; failing that it is `spare_window`, or half the image."""

    dark_objects: ClassVar[bool]
    window: int = number(int)
    level: PerChannel = number(tuple)
    spare_window: int | None = dataclasses.field(default=None, compare=False)

    def is_valid(self) -> bool:
        return 3 <= self.window <= 100_000

    def fit(self, image: Image, context: FitContext) -> Self:
        if not self.is_open:
            return self
        spare = self.spare_window or max(image.shape[1:]) // 2 | 3
        window = self.window or object_window(image, self.dark_objects) or spare
        shared = image.unit.max() <= UNLIKE_UNITS * image.unit.min()
        ground = replace(self, window=window)._ground(image.brightness() if shared else image)
        levels = ground.to_input(np.median(sample_pixels(ground), axis=1))
        return replace(self, window=window, level=tuple(rounded(level, 6) for level in levels))

    def for_trial(self) -> Self:
        return replace(self, window=self.window or self.spare_window)  # type: ignore[arg-type]

    def field(self, image: Image) -> Array:
        return self._departure(image) + np.float32(self._divides(image))

    def apply(self, image: Image) -> Image:
        return without_field(image, self._departure(image), self._divides(image))

    def halo(self, image: Image) -> list[int]:
        return [2 * radius + 1 for radius in box_radii(self.window, image.relative_spacing)]

    def _departure(self, image: Image) -> Array:
        """How far the ground is from its level: as a share of that, if it divides."""
        ground = self._ground(image.brightness() if len(self.level) == 1 else image)
        departure = ground.values
        departure -= per_channel(ground.from_input(self.level))
        if not self._divides(image):
            return departure * per_channel(ground.unit)
        return np.maximum(departure * per_channel(ground.unit / self.level), _LEAST_GROUND - 1)

    def _divides(self, image: Image) -> bool:
        """Ink and stain take a share of the light that falls on them; emitted light adds."""
        return self.dark_objects and min(self.level) > 0 and not image.logarithmic

    def _ground(self, image: Image) -> Image:
        radii = box_radii(self.window, image.relative_spacing)

        def ground(values: Array, mask: Array | None) -> Array:
            smooth = local_mean(values, mask, image.window_radii)
            return envelope(smooth, mask, self.dark_objects, radii)

        return image.with_values(map_tiles(image, ground, self.halo(image)))
