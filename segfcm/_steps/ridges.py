"""Ridge filters: how strongly a pixel lies on a line, or in a volume on a sheet.

A line differs from its surroundings, and bends the brightness in the same direction all along it.
The first, its depth, says where it is. The second, the Hessian's anisotropy averaged over a stretch
of it, tells it from grain and spots, whose directions cancel.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from segfcm._image.image import Array, Image
from segfcm._image.local import box_radii, envelope, gaussian_kernels, weighted_mean
from segfcm._image.thumbnail import measure_scales
from segfcm._image.tiles import VOLUME_TILE_SIDE, map_tiles
from segfcm._steps.step import FitContext, Transform, number
from segfcm._text import rounded

# In units of SIGMA: the widest line, the scale of the Hessian, and the stretch that is averaged.
_WINDOW, _HESSIAN, _STRETCH = 20, 2, 2.5
_DEPTH_WEIGHT = 0.6  # in the geometric mean of the depth and the anisotropy
_SIGMA_PER_SCALE, _LEAST_SIGMA, _WIDEST = 0.4, 0.7, 50


@dataclass(frozen=True)
class Ridges(Transform):
    has_wide_tiles = True
    dark: ClassVar[bool]
    sigma: float = number()

    def is_valid(self) -> bool:
        return 0.3 <= self.sigma <= _WIDEST

    def fit(self, image: Image, context: FitContext) -> Self:
        return self.at_scale(measure_scales(image).lines) if self.is_open else self

    @classmethod
    def at_scale(cls, scale: float) -> Self:
        """For lines that stand out from this scale on."""
        return cls(rounded(max(_SIGMA_PER_SCALE * scale, _LEAST_SIGMA), 2))

    def apply(self, image: Image) -> Image:
        gray = image.brightness()
        spacing = image.relative_spacing

        def blurred(values: Array, mask: Array | None, sigmas: float) -> Array:
            kernels = gaussian_kernels(sigmas * self.sigma, spacing)
            return weighted_mean(values if mask is None else values * mask, mask, kernels)

        def strength(values: Array, mask: Array | None) -> Array:
            hessian = _traceless_hessian(blurred(values, mask, _HESSIAN)[0], mask, spacing)
            anisotropy = np.zeros(values.shape[1:], np.float32)
            for entry in hessian:
                anisotropy += np.square(blurred(entry, mask, _STRETCH))
            anisotropy = np.sqrt(anisotropy) * np.float32((_HESSIAN * self.sigma) ** 2)
            fine = blurred(values, mask, 1)
            fine -= envelope(fine, mask, self.dark, box_radii(_WINDOW * self.sigma, spacing))
            return np.abs(fine) ** _DEPTH_WEIGHT * anisotropy ** (1 - _DEPTH_WEIGHT)

        side = VOLUME_TILE_SIDE if image.ndim == 3 else 0
        found = map_tiles(gray, strength, self.halo(image), side=side)
        return replace(gray.with_values(found), origin=np.zeros(1))

    def halo(self, image: Image) -> list[int]:
        reach = self.sigma * max(_WINDOW + 3, 3 * (_HESSIAN + _STRETCH)) + 2
        return [int(np.ceil(reach / step)) for step in image.relative_spacing]


def _traceless_hessian(
    values: Array, mask: Array | None, spacing: tuple[float, ...]
) -> Iterator[Array]:
    """The Hessian's distinct entries less its mean curvature, weighted to give its norm."""
    axes = [axis for axis in range(3) if values.shape[axis] > 2 and spacing[axis] < np.inf]
    if len(axes) < 2:
        yield np.ones(values.shape, np.float32)
        return
    if mask is not None:  # no derivative may cross the mask
        values = np.where(mask, values, np.float32(np.nan))

    def second(a: int, b: int) -> Array:
        slope = np.gradient(values, np.float32(spacing[a]), axis=a)
        return np.asarray(np.gradient(slope, np.float32(spacing[b]), axis=b))

    for a, b in itertools.combinations(axes, 2):
        yield np.nan_to_num(np.float32(2**0.5) * second(a, b), copy=False)
    diagonal = [second(a, a) for a in axes]
    mean = sum(diagonal) / np.float32(len(axes))
    while diagonal:
        yield np.nan_to_num(diagonal.pop() - mean, copy=False)


class DarkRidges(Ridges):
    """`dark-ridges:SIGMA`: how strongly a pixel lies on a dark line or sheet."""

    name = "dark-ridges"
    dark = True


class BrightRidges(Ridges):
    """`bright-ridges:SIGMA`: how strongly a pixel lies on a bright line or sheet."""

    name = "bright-ridges"
    dark = False
