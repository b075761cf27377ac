"""An image whose pixels are read box by box, whether they lie in memory or in a store."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from segfcm._image.blocks import mosaic
from segfcm._image.image import Box, Image
from segfcm._image.tiles import boxes, placed_in


@dataclass(frozen=True)
class Reader:
    """`read` gives a box of one frame, which knows its place in the image.

    Attributes:
        region: The box (frames, z, y, x) outside which no pixel is wanted.
        in_memory: The whole image, if it is at hand.
        most_pixels: How many there is memory for at once.
    """

    read: Callable[[Box], Image]
    region: Box
    ndim: int
    in_memory: Image | None = None
    most_pixels: float = math.inf

    @classmethod
    def of(cls, image: Image) -> "Reader":
        region = tuple(slice(0, size) for size in image.shape)
        return cls(image.placed().crop, region, image.ndim, image)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.region)

    def whole(self) -> Image:
        """All of the region."""
        if self.in_memory:
            return self.in_memory
        frames = boxes(self.shape, (1, *self.shape[1:]))
        found = mosaic([self.read(self.placed(box)) for box in frames])
        return replace(found, placement=None) if found.shape[1:] == found.extent else found

    def placed(self, box: Box) -> Box:
        """Where a box that is counted from the region's corner lies in the image."""
        return placed_in(self.region, box)
