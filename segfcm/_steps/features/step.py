"""What every feature step is."""

from collections.abc import Iterator
from itertools import chain
from typing import Self

import numpy as np

from segfcm._image.image import Array, Image
from segfcm._image.tiles import VOLUME_TILE_SIDE, map_tiles
from segfcm._steps.step import FitContext, Transform

TILE_SIDES = {2: 512, 3: VOLUME_TILE_SIDE}  # by rank


class FeatureStep(Transform):
    """A transform whose channels come one at a time, so a classifier need not hold them all."""

    has_wide_tiles = True

    def fit(self, image: Image, context: FitContext) -> Self:
        return self

    def count(self, image: Image) -> int:
        """The number of its features."""
        raise NotImplementedError

    def of_tile(self, image: Image, values: Array, mask: Array | None) -> list[Iterator[Array]]:
        """The features (z, y, x) of one of an image's tiles, in groups that can run in parallel."""
        raise NotImplementedError

    def apply(self, image: Image) -> Image:
        def stacked(values: Array, mask: Array | None) -> Array:
            return np.array([*chain(*self.of_tile(image, values, mask))])

        count, side = self.count(image), TILE_SIDES[image.rank]
        return image.in_new_units(map_tiles(image, stacked, self.halo(image), count, side))
