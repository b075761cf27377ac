"""What `gain` and `offset` share: a polynomial field that is fitted to each image."""

import dataclasses
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from segfcm._diagnostics.shading import Shading, ShadingFitter
from segfcm._image.image import Array, Box, Image, per_channel
from segfcm._image.tiles import map_rows
from segfcm._steps.step import Correction, FitContext, number


@dataclass(frozen=True)
class ShadingCorrection(Correction):
    is_gain: ClassVar[bool]
    degree: int = number(int)
    shading: Shading | None = dataclasses.field(default=None, compare=False)

    def is_valid(self) -> bool:
        return 1 <= self.degree <= ShadingFitter.HIGHEST_DEGREE

    def fit(self, image: Image, context: FitContext) -> Self:
        if self.shading:
            return self
        degree = self.degree or 2
        fit = ShadingFitter(image, self.is_gain, context.classes).of_degree(degree)
        return replace(self, degree=degree, shading=fit.shading)

    def for_other_images(self) -> Self:
        return replace(self, shading=None)

    def field(self, image: Image) -> Array:
        return self._departure(image) + np.float32(self.is_gain)

    def apply(self, image: Image) -> Image:
        return without_field(image, self._departure(image), self.is_gain)

    def _departure(self, image: Image) -> Array:
        assert self.shading
        field, units = self.shading.on(image)[None], per_channel(self.shading.units)
        return np.multiply(field, units, out=field) if len(units) == 1 else field * units


def without_field(image: Image, departure: Array, is_gain: bool) -> Image:
    """A working copy divided by 1 + `departure`, or less that offset in the input's units."""
    channels = len(departure) if departure.ndim == 5 else 1
    out, field = np.empty_like(image.values), np.broadcast_to(departure, (channels, *image.shape))

    def fill(box: Box) -> None:
        remove_field(image, image.values[:, *box], field[:, *box], out[:, *box], is_gain)
        if image.mask is not None:
            out[:, *box] *= image.mask[box]

    map_rows(fill, image.shape, image.channels)
    return image.with_values(out)


def remove_field(image: Image, values: Array, departure: Array, out: Array, is_gain: bool) -> None:
    """The same for some of its values, written to `out`."""
    if is_gain:
        zero = per_channel(image.from_input(0), values.ndim)
        np.divide(values + zero * departure if zero.any() else values, 1 + departure, out=out)
    else:
        unit = image.unit if np.ptp(image.unit) else image.unit[:1]
        np.subtract(values, departure / per_channel(unit, values.ndim), out=out)
