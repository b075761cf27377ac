"""`median`: the median over a 3×3 window."""

from segfcm._image.image import Array, Image
from segfcm._image.local import median_of, shifted_views
from segfcm._image.tiles import map_tiles
from segfcm._steps.step import Filter


class Median(Filter):
    def apply(self, image: Image) -> Image:
        def median(values: Array, mask: Array | None) -> Array:
            return median_of(shifted_views(values, mask, image.window_radii))

        return image.with_values(map_tiles(image, median, self.halo(image)))

    def halo(self, image: Image) -> tuple[int, ...]:
        return image.window_radii


STEP = Median
