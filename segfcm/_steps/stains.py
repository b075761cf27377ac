"""The stains of immunohistochemistry, by color deconvolution (Ruifrok and Johnston 2001)."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from segfcm._image.image import Array, Image
from segfcm._image.pixels import sample_pixels
from segfcm._steps.step import FitContext, PerChannel, Transform, number, readable_numbers
from segfcm._steps.transforms import check_rgb, full_scale, mapped, share_of

DAB_DENSITY = 0.2  # the optical density from which on a pixel or a nucleus counts as stained
_STAINS = np.array([(0.650, 0.704, 0.286), (0.268, 0.570, 0.776)])  # hematoxylin, and DAB
# From the densities in red, green and blue to the amounts of both stains and of a third thing.
_WITH_REST = np.linalg.inv([*_STAINS, np.cross(*_STAINS)]).T
_WITH_GRAY = np.linalg.inv([*_STAINS, np.ones(3)]).T
_DARKEST, _VEIL = np.float32(0.01), np.float32(0.06)  # of white; a color below them is noise
_ROOM = np.float32(1.3)  # for what the veil takes
_BLUER = 0.25  # of the hematoxylin: so much DAB can one that is bluer than usual hide

# Glass is gray; or, under a tinted lamp, bright and even over a tenth of the image.
_GLASS_TINT, _MOST_TINT, _GLASS_EVENNESS = 1.04, 1.35, 1.025  # ratios
_USUAL_WHITE, _BRIGHT = 0.96, 0.9  # of the full scale
_DIM = 0.12  # of optical density that no stain explains


_GUESSED = (
    "it is dim and shows no glass, so its white cannot be known, and was guessed from the stains; "
    "check the labels, or use a view with some glass in it"
)


@dataclass(frozen=True)
class HematoxylinDab(Transform):
    """`hdab:WHITE`: the optical density of both stains together, and that of DAB alone."""

    name = "hdab"
    white: PerChannel = number(tuple)
    is_guessed: bool = field(default=False, compare=False)

    def is_valid(self) -> bool:
        return min(self.white) > 0

    @property
    def warning(self) -> str:
        return _GUESSED if self.is_guessed else ""

    def fit(self, image: Image, context: FitContext) -> Self:
        """WHITE is the color of the glass. If none is in view, it is nearly the full scale."""
        check_rgb(self, image)
        if not self.is_open:
            return self
        near, white = image.to_input(np.quantile(sample_pixels(image), (0.9, 0.99), axis=1))
        full = full_scale(image)
        is_dim = False
        is_even = np.all(white < _GLASS_EVENNESS * near) and white.max() < _MOST_TINT * white.min()
        is_gray = white.max() < _GLASS_TINT * white.min()
        if not (is_gray or (is_even and white.max() > _BRIGHT * full)):
            usual = max(_USUAL_WHITE * full, white.max())
            unexplained = _WITH_GRAY[2] @ -np.log10(np.maximum(white / usual, _DARKEST))
            is_dim = unexplained > _DIM
            white = np.full(
                3, max(usual / 10**unexplained, white.max(), full / 100) if is_dim else usual
            )
        return replace(self, white=readable_numbers(white, white), is_guessed=bool(is_dim))

    def apply(self, image: Image) -> Image:
        light = share_of(image, self.white)
        return mapped(image, lambda values: np.maximum(self._amounts(light(values)), 0))

    def _amounts(self, light: Array) -> Array:
        unmixing = np.array([_WITH_REST[0] + _WITH_REST[1], _WITH_REST[1]], np.float32)
        return np.einsum("sc,cn->sn", unmixing, -np.log10(np.maximum(light, _DARKEST)))


class Dab(HematoxylinDab):
    """`dab:WHITE`: the same, but only as much is DAB as the hue bears out. So soot is not."""

    name = "dab"

    def _amounts(self, light: Array) -> Array:
        amounts = super()._amounts(light)
        by_hue = (_WITH_GRAY[1] + _BLUER * _WITH_GRAY[0]).astype(np.float32)
        veiled = -np.log10(np.maximum(light, 0) + _VEIL)
        np.minimum(amounts[1], np.einsum("c,cn->n", by_hue, veiled) * _ROOM, out=amounts[1])
        return amounts
