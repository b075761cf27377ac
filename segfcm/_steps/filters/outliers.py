"""Filters for single pixels whose values are far off."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from segfcm._diagnostics.outliers import hot_pixel_limits, speck_height
from segfcm._diagnostics.windows import Windows
from segfcm._image.image import Array, Image, per_channel
from segfcm._image.local import median_of, shifted_views
from segfcm._image.tiles import map_tiles
from segfcm._steps.step import Filter, FitContext, PerChannel, number, per_channel_numbers
from segfcm._text import rounded

_PASSES = 2  # the second takes the specks that had kept each other company


@dataclass(frozen=True)
class Clip(Filter):
    """`clip:LOW:HIGH`: limit the values, so that a few extreme pixels do not set the scale."""

    name = "clip"
    smooths = False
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


@dataclass(frozen=True)
class Specks(Filter):
    """`specks:STEP`: replace a pixel by its 3×3 median if it stands out from its neighbors."""

    name = "specks"
    smooths = False
    step: PerChannel = number(tuple)

    def is_valid(self) -> bool:
        return min(self.step) > 0

    def fit(self, image: Image, context: FitContext) -> "Specks":
        if not self.is_open:
            return self
        height = speck_height(image, Windows.of(image))
        return Specks(per_channel_numbers(map(rounded, height * image.unit)))

    def apply(self, image: Image) -> Image:
        step = per_channel(self.step / image.unit, 4)

        def remove(values: Array, mask: Array | None) -> Array:
            for _ in range(_PASSES):
                views = shifted_views(values, mask, image.window_radii)
                found = np.nonzero(_stands_out(views, step))
                values = values.copy()
                values[found] = median_of([view[found] for view in views])
            return values

        return image.with_values(map_tiles(image, remove, self.halo(image)))

    def halo(self, image: Image) -> list[int]:
        return [_PASSES * radius for radius in image.window_radii]


def _stands_out(views: Sequence[Array], step: Array) -> Array:
    """Where the middle view lies more than `step` beyond all but one of the others."""
    middle = views[len(views) // 2]
    above, below = (
        sum(compare(view, limit).view(np.uint8) for view in views)
        for compare, limit in ((np.greater, middle - step), (np.less, middle + step))
    )
    return np.minimum(above, below) <= (2 if len(views) > 3 else 1)
