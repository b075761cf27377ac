"""Drift correction: each row, slice or frame has its own offset and gain taken out."""

import dataclasses
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from segfcm._diagnostics.drift import Levels, fit_levels, fit_lines, row_tilt, sample_lines
from segfcm._image.image import Array, Image, per_channel
from segfcm._steps.corrections.shading import without_field
from segfcm._steps.step import Correction, FitContext

_LINES_AT_ONCE = 256


@dataclass(frozen=True)
class DriftCorrection(Correction):
    """`levels`, in the input's units, are fitted to each image. A line needs no other line."""

    axes: ClassVar[int]  # of (frames, z, y, x): so many number the lines
    levels: Levels | None = dataclasses.field(default=None, compare=False)

    def fit(self, image: Image, context: FitContext) -> Self:
        if self.levels:
            return self
        gray = image.brightness()
        levels = fit_levels(gray, self.axes, context.classes)
        return replace(self, levels=levels and levels.in_units(gray.origin[0], gray.unit[0]))

    def for_other_images(self) -> Self:
        return replace(self, levels=None)

    def apply(self, image: Image) -> Image:
        if not self.levels:
            return image
        gray = image.brightness()
        levels = self.levels.in_units(-gray.origin[0] / gray.unit[0], 1 / gray.unit[0])
        lines, usable = sample_lines(gray, self.axes)
        shape = (*image.shape[: self.axes], *[1] * (4 - self.axes))
        gain, offset = np.ones(shape, np.float32), np.zeros(shape, np.float32)
        for at in range(0, len(lines), _LINES_AT_ONCE):
            part = slice(at, at + _LINES_AT_ONCE)
            gain.flat[usable[part]], offset.flat[usable[part]] = fit_lines(lines[part], levels)
        values = (image.values - offset * per_channel(gray.unit / image.unit)) / gain
        return image.with_values(values if image.mask is None else values * image.mask)

    def field(self, image: Image) -> Array:
        """What is subtracted from each pixel."""
        return (image.values - self.apply(image).values) * per_channel(image.unit)

    def halo(self, image: Image) -> list[int]:
        """A line has to be seen whole."""
        return [0 if axis < self.axes else size for axis, size in enumerate(image.extent, 1)]


@dataclass(frozen=True)
class Rows(DriftCorrection):
    """`rows`: even out the offset and gain of each row, and their tilt, as a scanning probe needs.

    `tilt` is in the input's units for each pixel along x, and is fitted to each image.
    """

    name = "rows"
    axes = 3
    tilt: float = dataclasses.field(default=0.0, compare=False)

    def fit(self, image: Image, context: FitContext) -> Self:
        if self.levels:
            return self
        gray = image.brightness()
        tilted = replace(self, tilt=row_tilt(gray) * float(gray.unit[0]))
        return DriftCorrection.fit(tilted, tilted._untilted(image), context)

    def apply(self, image: Image) -> Image:
        return super().apply(self._untilted(image))

    def _untilted(self, image: Image) -> Image:
        starts = image.placement.corners[:, 2, None] if image.placement else 0
        ramps = starts + np.arange(image.shape[3]) - (image.extent[2] - 1) / 2
        return without_field(
            image, np.atleast_2d(ramps)[:, None, None].astype(np.float32), np.array([self.tilt])
        )


class Slices(DriftCorrection):
    """`slices`: even out the offset and gain of each slice of a volume."""

    name = "slices"
    axes = 2


class Frames(DriftCorrection):
    """`frames`: even out the offset and gain of each time point, as under bleaching."""

    name = "frames"
    axes = 1
