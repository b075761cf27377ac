"""The classifier that needs no training: each class is a center."""

from dataclasses import dataclass
from typing import Self

from segfcm._image.image import Array, Image
from segfcm._image.scaling import Intervals, scale_in_place


@dataclass(frozen=True, eq=False)
class Centers:
    """`centers` (k, channels) are in the units that the steps leave.

    Attributes:
        scale: For each channel, the values that the solver sees as 0 and 1.
        fixed: False while the centers are only a start, from which the solver moves them.
        needs_priors: Whether each image comes with a probability map for each class.
    """

    centers: Array
    scale: Intervals
    fixed: bool = True
    needs_priors: bool = False

    def fitted_to(self, image: Image) -> Self:
        return self

    def for_other_images(self) -> Self:
        return self

    def halo(self, image: Image) -> list[int]:
        return [0, 0, 0]

    def apply(self, image: Image) -> Image:
        """What the solver sees. It takes over the image's buffer."""
        return scale_in_place(image, self.scale)
