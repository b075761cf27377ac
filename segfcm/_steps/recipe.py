"""What a preset is told about an image, and what it answers. This module imports no NumPy."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from segfcm._steps.step import Correction, Filter, Transform

if TYPE_CHECKING:
    from segfcm._diagnostics.scales import Scales
    from segfcm._image.image import Array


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
        filters: Further ones after that blur.
        rare_objects: Whether the objects may be so rare that k-means splits their background.
        centers: Fixed ones, in the units of its transforms.
        order: Which class gets label 1 when the preset is named.
        is_candidate: Whether `auto` tries it on this image. It can be named all the same.
    """

    smooths: bool = True
    blur: float = 0.0
    filters: tuple[Filter, ...] = ()
    transform: tuple[Transform, ...] = ()
    bias: tuple[Correction, ...] | Literal["auto"] = "auto"
    class_spread: str = "equal"
    class_size: str = "equal"
    rare_objects: bool = False
    centers: tuple[tuple[float, ...], ...] = ()
    order: str | None = None
    is_candidate: bool = True
