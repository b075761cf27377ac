"""Drift correction: the offset and gain of each row, slice or frame, fitted to shared classes."""

import dataclasses
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from segfcm._fcm.starts import find_classes
from segfcm._image.image import Array, Image, per_channel
from segfcm._image.pixels import neighborhoods
from segfcm._steps.shading import without_field
from segfcm._steps.step import Correction, FitContext

_PIXELS_IN_LINE, _FEWEST_PIXELS = 384, 16  # that are looked at; a line with fewer is left alone
_REFERENCE_LINES = 48
_ROUNDS, _REFERENCE_ROUNDS = 4, 2
_LEAST_GAIN = 0.05
_GAIN_PRIOR = 0.5  # nats for the square of a gain's logarithm, which keeps it from fitting noise
_GOLDEN = (5**0.5 - 1) / 2


_LINES_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class LineLevels:
    """The classes of brightness in a line that has not drifted."""

    centers: Array
    shares: Array
    sigma: float

    def in_units(self, origin: float, unit: float) -> "LineLevels":
        return LineLevels(origin + unit * self.centers, self.shares, unit * self.sigma)


def sample_lines(gray: Image, axes: int, most: int | None = None) -> tuple[Array, Array]:
    """Pixels (lines, n) of a working copy whose first `axes` axes number its lines.

    The second array says which lines have enough pixels inside the mask; only those are returned.
    """
    values = gray.values[0].reshape(np.prod(gray.shape[:axes]), -1)
    mask = None if gray.mask is None else gray.mask.reshape(values.shape)
    sizes = (
        np.full(len(values), values.shape[1]) if mask is None else np.count_nonzero(mask, axis=1)
    )
    usable = np.flatnonzero(sizes >= _FEWEST_PIXELS)
    usable = usable[:: -(-len(usable) // most) or 1] if most else usable
    spots = np.arange(_PIXELS_IN_LINE) * _GOLDEN % 1
    rows = [
        (values[line] if mask is None else values[line, mask[line]])[
            (spots * sizes[line]).astype(int)
        ]
        for line in usable
    ]
    return np.reshape(rows, (len(usable), _PIXELS_IN_LINE)).astype(float), usable


def row_tilt(gray: Image) -> float:
    """The slope along x that the rows share, in working units for each pixel."""
    lag = max(gray.shape[3] // 3, 1)
    values, present = neighborhoods(gray, np.array([(0, 0, 0), (0, 0, lag)]), 16_384)
    steps = (values[0, 1] - values[0, 0])[present[1]]
    return float(np.median(steps)) / lag if steps.size else 0.0


def row_roughness(image: Image) -> float:
    """How much more a pixel differs from the one below it than from the one beside it."""
    values = neighborhoods(image, np.array([(0, 0, 0), (0, 1, 0), (0, 0, 1)]), 2048)[0].mean(axis=0)
    below, beside = np.median(np.abs(values[1:] - values[0]), axis=1)
    return float(below / beside) if beside else 0.0


def fit_levels(gray: Image, axes: int, classes: int) -> LineLevels | None:
    """The classes that the lines share, in working units, at their mean offset and gain."""
    lines = sample_lines(gray, axes, _REFERENCE_LINES)[0]
    if len(lines) < 2:
        return None
    middles = np.median(lines, axis=1, keepdims=True)
    aligned = lines - middles + middles.mean()
    levels = None
    for _ in range(_REFERENCE_ROUNDS + 1):
        if levels:
            gain, offset = fit_lines(lines, levels)
            aligned = (lines - offset[:, None]) / gain[:, None] * gain.mean() + offset.mean()
        found = find_classes(aligned.reshape(1, -1).astype(np.float32), classes)
        if not found.gap or len(found.centers) < 2:
            return None
        sigma = max(found.variance**0.5, 0.01 * found.gap)
        levels = LineLevels(found.centers.ravel(), np.maximum(found.shares, 1e-3), sigma)
    return levels


def fit_lines(lines: Array, levels: LineLevels) -> tuple[Array, Array]:
    """For each line, the gain and offset with which the levels explain its pixels best.

    Several starts are tried, since a line's commonest value may be any of the classes.
    """
    low, middle, high = np.quantile(lines, (0.02, 0.5, 0.98), axis=1)
    stretch = np.maximum((high - low) / (np.ptp(levels.centers) + 2 * levels.sigma), _LEAST_GAIN)
    starts = [(np.ones(len(lines)), middle - center) for center in levels.centers]
    starts += [
        (stretch, (high + low) / 2 - stretch * (levels.centers.min() + levels.centers.max()) / 2)
    ]
    gains, offsets, costs = np.array(
        [_refined(lines, levels, *start) for start in starts]
    ).swapaxes(0, 1)
    best = costs.argmin(axis=0), np.arange(len(lines))
    return gains[best], offsets[best]


def _refined(
    lines: Array, levels: LineLevels, gain: Array, offset: Array
) -> tuple[Array, Array, Array]:
    """Assign the pixels to classes and fit a straight line, in turns. Also returns the cost."""
    prior = -np.log(levels.shares)[:, None, None]
    for _ in range(_ROUNDS):
        expected = gain[:, None] * levels.centers[:, None, None] + offset[:, None]
        costs = np.square((lines - expected) / levels.sigma) / 2 + prior
        ideal = levels.centers[costs.argmin(axis=0)]
        spread = ideal - ideal.mean(axis=1, keepdims=True)
        pull = 2 * _GAIN_PRIOR * levels.sigma**2
        gain = ((spread * lines).mean(axis=1) + pull) / (np.square(spread).mean(axis=1) + pull)
        gain = np.maximum(gain, _LEAST_GAIN)
        offset = lines.mean(axis=1) - gain * ideal.mean(axis=1)
    return gain, offset, costs.min(axis=0).mean(axis=1) + _GAIN_PRIOR / 10 * np.log(gain) ** 2


@dataclass(frozen=True)
class DriftCorrection(Correction):
    """`levels`, in the input's units, are fitted to each image. A line needs no other line."""

    is_global = True
    axes: ClassVar[int]  # of (frames, z, y, x): so many number the lines
    levels: LineLevels | None = dataclasses.field(default=None, compare=False)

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
        gain = np.ones(shape, np.float32)
        offset = np.zeros(shape, np.float32)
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
