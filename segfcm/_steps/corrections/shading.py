"""Shading correction, by a polynomial field that is fitted to each image."""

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
        assert self.shading
        return self.shading.on(image)[None] * per_channel(self.shading.units) + np.float32(
            self.is_gain
        )

    def apply(self, image: Image) -> Image:
        assert self.shading
        unit = None if self.is_gain else self.shading.units
        return without_field(image, self.shading.on(image)[None], unit)


def without_field(image: Image, departure: Array, unit: Array | None) -> Image:
    """A working copy less `departure` times `unit`; with no unit, divided by 1 + `departure`."""
    out, field = np.empty_like(image.values), np.broadcast_to(departure, (1, *image.shape))

    def fill(box: Box) -> None:
        remove_field(image, image.values[:, *box], field[:, *box], out[:, *box], unit)
        if image.mask is not None:
            out[:, *box] *= image.mask[box]

    map_rows(fill, image.shape, image.channels)
    return image.with_values(out)


def remove_field(
    image: Image, values: Array, departure: Array, out: Array, unit: Array | None
) -> None:
    """The same for some of its values, written to `out`. The input's units may exceed float32."""
    if unit is None:
        zero = per_channel(image.from_input(0), values.ndim)
        np.divide(values + zero * departure if zero.any() else values, 1 + departure, out=out)
    else:
        factors = per_channel(unit / image.unit, values.ndim)
        np.subtract(values, departure if np.all(factors == 1) else departure * factors, out=out)


class Gain(ShadingCorrection):
    """`gain:DEGREE`: divide all channels by a polynomial that is fitted with the classes."""

    name = "gain"
    is_gain = True


class Offset(ShadingCorrection):
    """`offset:DEGREE`: subtract a polynomial that is fitted with the classes."""

    name = "offset"
    is_gain = False
