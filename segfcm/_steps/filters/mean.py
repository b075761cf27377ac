"""`mean`: the mean over a 3×3 window."""

from functools import partial

from segfcm._image.image import Image
from segfcm._image.local import local_mean
from segfcm._image.tiles import map_tiles
from segfcm._steps.step import Filter


class Mean(Filter):
    def apply(self, image: Image) -> Image:
        mean = partial(local_mean, radii=image.window_radii)
        return image.with_values(map_tiles(image, mean, self.halo(image)))

    def halo(self, image: Image) -> tuple[int, ...]:
        return image.window_radii


STEP = Mean
