"""`separate-slices`: no later step, and no penalty, looks from one slice to the next."""

from dataclasses import dataclass, replace

from segfcm._image.image import Image
from segfcm._steps.step import Filter

_FAR = 1000  # pixels: farther than any window reaches


@dataclass(frozen=True)
class SeparateSlices(Filter):
    name = "separate-slices"
    smooths = False

    def apply(self, image: Image) -> Image:
        return replace(image, spacing=(_FAR * max(image.spacing[1:]), *image.spacing[1:]))
