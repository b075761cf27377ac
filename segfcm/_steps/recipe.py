"""What a preset is told about an image, and what it answers. This module imports no NumPy."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from segfcm._steps.step import Correction, Transform

if TYPE_CHECKING:
    from segfcm._diagnostics.scales import Scales
    from segfcm._image.image import Array

BIMODAL = 0.9  # a `separation` well above the 0.56 of one bell that is cut in two


@dataclass(frozen=True)
class Specimen:
    """The sizes of an image's structures, a sample of its pixels (channels, n), and k.

    `channel_weights` bring channels in unlike units to one; there is just one if they share it.
    """

    scales: "Scales"
    pixels: "Array"
    classes: int
    channel_weights: tuple[float, ...] = (1.0,)

    @property
    def channels(self) -> int:
        return len(self.pixels)

    def window(self, objects: float) -> int:
        """An odd window, so many times the objects' scale."""
        return max(round(objects * self.scales.objects), 7) | 1


@dataclass(frozen=True)
class Recipe:
    """The settings for one kind of image. Its defaults are those of `plain`.

    Attributes:
        smooths: Whether noise is smoothed as far as it calls for. Outliers are always removed.
        blur: The σ of a blur after the usual filters, which evens out the objects' own texture.
        detail: The scale that a small copy has to keep for it, if that is not the objects'.
    """

    smooths: bool = True
    blur: float = 0.0
    transform: tuple[Transform, ...] = ()
    bias: tuple[Correction, ...] | Literal["auto"] = "auto"
    class_spread: str = "equal"
    class_size: str = "equal"
    detail: float | None = None
