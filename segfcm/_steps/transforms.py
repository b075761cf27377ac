"""The transforms that map each pixel on its own: to another scale, or another mix of channels."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from segfcm._image.image import Array, Image, per_channel
from segfcm._image.pixels import channel_quantiles, sample_pixels
from segfcm._steps.step import (
    FitContext,
    PerChannel,
    Transform,
    number,
    per_channel_numbers,
    readable_numbers,
)
from segfcm._text import Message, plural, rounded
from segfcm._threads import parallel_map

_CHUNK_VALUES = 1 << 18


_DARKEST = np.float32(0.01)  # of white; below it a camera records mostly noise
_MOST_IN_OBJECTS = 5  # times their median height: what is brighter is debris
_LEAST_LEVEL = 0.01  # of the brightest values
_TOP_IN_MEDIANS = 5  # the border between two classes then lies near three times the background
_LEAST_TOP = 0.25  # of the strongest values, where the background is next to nothing


_OVERSHOOT = 1.25  # noise and ringing take float values beyond full scale
_KNEE_SHARE = 0.15  # of the brightest values


def mapped(
    image: Image, function: Callable[[Array], Array], unit: ArrayLike = 1, origin: ArrayLike = 0
) -> Image:
    """A working copy in new units, after a function of pixels (channels, n)."""
    flat = image.flat
    mask = None if image.mask is None else image.mask.ravel()
    out = np.empty((len(function(flat[:, :1])), flat.shape[1]), np.float32)
    step = max(_CHUNK_VALUES // len(flat), 1 << 10)

    def fill(at: int) -> None:
        part = slice(at, at + step)
        out[:, part] = function(flat[:, part])
        if mask is not None:
            out[:, part] *= mask[part]

    parallel_map(fill, range(0, flat.shape[1], step))
    return image.in_new_units(out.reshape(-1, *image.shape), unit, origin)


def share_of(image: Image, full: ArrayLike) -> Callable[[Array], Array]:
    """A function from working values (channels, n) to shares of `full` in the input's units."""
    slope = per_channel(image.unit / full, 2)
    offset = per_channel(image.origin / full, 2)
    return lambda values: values * slope + offset


@dataclass(frozen=True)
class Logarithm(Transform):
    """`log:ZERO:KNEE`: log(1 + (value − ZERO) / KNEE), which makes dim and bright objects alike.

    A KNEE that is left open is `knee_share` of the values' range. `for_sparse_objects`, that range
    ends at a few times their typical height, so that bright debris does not set it.
    """

    name = "log"
    zero: PerChannel = number(tuple)
    knee: PerChannel = number(tuple)
    knee_share: float = field(default=0.1, compare=False)
    for_sparse_objects: bool = field(default=False, compare=False)

    def is_valid(self) -> bool:
        return min(self.knee) > 0

    def fit(self, image: Image, context: FitContext) -> "Logarithm":
        if not self.is_open:
            return self
        low, high = channel_quantiles(image)
        if self.for_sparse_objects:
            high = np.minimum(high, low + _MOST_IN_OBJECTS * _object_heights(image, low))
        knee = self.knee_share * (high - low)
        return Logarithm(readable_numbers(low, knee), readable_numbers(knee, knee))

    def apply(self, image: Image) -> Image:
        zero = per_channel(image.from_input(self.zero), 2)
        knee = per_channel(self.knee / image.unit, 2)
        found = mapped(image, lambda values: np.log(np.maximum(values - zero, 0) / knee + 1))
        return replace(found, logarithmic=True)


def _object_heights(image: Image, low: Array) -> Array:
    """For each channel, how far above `low` the median pixel lies that stands out from the rest."""
    seen = image.to_input(sample_pixels(image).T) - low
    heights = []
    for channel, background in zip(seen.T, np.median(seen, axis=0), strict=True):
        # A background that is clipped at 0 has a level of 0, which its own noise exceeds.
        level = max(background, _LEAST_LEVEL * np.quantile(channel, 0.99))
        objects = channel[channel > 4 * level]
        heights.append(np.median(objects) if objects.size > len(channel) / 100 else np.inf)
    return np.array(heights)


@dataclass(frozen=True)
class SquareRoot(Transform):
    """`sqrt:ZERO`: the root of value − ZERO, which makes photon noise equal at all levels."""

    name = "sqrt"
    zero: PerChannel = number(tuple)

    def fit(self, image: Image, context: FitContext) -> "SquareRoot":
        if not self.is_open:
            return self
        low, high = channel_quantiles(image)
        return SquareRoot(readable_numbers(low, high - low))

    def apply(self, image: Image) -> Image:
        zero = per_channel(image.from_input(self.zero), 2)
        return mapped(image, lambda values: np.sqrt(np.maximum(values - zero, 0)), image.unit**0.5)


@dataclass(frozen=True)
class OpticalDensity(Transform):
    """`density:WHITE`: optical density, −log₁₀(value / WHITE), in which stains add up."""

    name = "density"
    white: PerChannel = number(tuple)

    def is_valid(self) -> bool:
        return min(self.white) > 0

    def fit(self, image: Image, context: FitContext) -> "OpticalDensity":
        if not self.is_open:
            return self
        white = np.maximum(channel_quantiles(image)[1], _DARKEST * image.unit)
        return OpticalDensity(readable_numbers(white, white))

    def apply(self, image: Image) -> Image:
        light = share_of(image, self.white)
        found = mapped(image, lambda values: -np.log10(np.maximum(light(values), _DARKEST)))
        return replace(found, logarithmic=True)


@dataclass(frozen=True)
class Saturate(Transform):
    """`saturate:TOP`: the lesser of the value and TOP, so that strong objects count like weak ones.

    An open TOP is a multiple of the median, which for sparse objects is the background's level.
    """

    name = "saturate"
    top: PerChannel = number(tuple)

    def fit(self, image: Image, context: FitContext) -> "Saturate":
        if not self.is_open:
            return self
        middle, high = image.to_input(np.quantile(sample_pixels(image), (0.5, 0.998), axis=1))
        top = np.maximum(_TOP_IN_MEDIANS * middle, _LEAST_TOP * high)
        return Saturate(
            per_channel_numbers(
                map(rounded, np.where(top > 0, top, image.to_input(image.limits[1])))
            )
        )

    def apply(self, image: Image) -> Image:
        top = per_channel(image.from_input(self.top), 2)
        return mapped(image, lambda values: np.minimum(values, top), image.unit, image.origin)


@dataclass(frozen=True)
class Lab(Transform):
    """`lab:WHITE`: from sRGB, whose full scale is WHITE, to CIELAB's L, a and b."""

    name = "lab"
    white: float = number()

    def is_valid(self) -> bool:
        return self.white > 0

    def fit(self, image: Image, context: FitContext) -> Self:
        """WHITE is 1, or the least of 255, 511, 1023 and so on that holds the values."""
        check_rgb(self, image)
        return replace(self, white=full_scale(image)) if self.is_open else self

    def apply(self, image: Image) -> Image:
        from skimage.color import rgb2lab

        light = share_of(image, (self.white,))
        return mapped(image, lambda v: self.kept(rgb2lab(light(v).clip(0, 1), channel_axis=0)))

    def kept(self, lab: Array) -> Array:
        return lab


class Chroma(Lab):
    """`chroma:WHITE`: CIELAB's a and b, without its lightness."""

    name = "chroma"

    def kept(self, lab: Array) -> Array:
        return lab[1:]


@dataclass(frozen=True)
class Chromaticity(Transform):
    """`chromaticity:KNEE`: each channel's log(value + KNEE), less the mean of those.

    Light and shadow multiply all channels alike, so they cancel. CIELAB's a and b still grow with
    the light. KNEE keeps the noise of dark pixels from counting as color.
    """

    name = "chromaticity"
    brightness_kept: ClassVar[float] = 0
    knee: PerChannel = number(tuple)

    def is_valid(self) -> bool:
        return min(self.knee) > 0

    def fit(self, image: Image, context: FitContext) -> Self:
        if image.channels < 2:
            raise ValueError(Message(f"`transform={self.name}` needs color; leave it out"))
        if not self.is_open:
            return self
        low, high = channel_quantiles(image)
        knee = _KNEE_SHARE * np.maximum(high, high - low)
        return replace(self, knee=readable_numbers(knee, knee))

    def apply(self, image: Image) -> Image:
        in_knees = share_of(image, self.knee)

        def chromaticity(values: Array) -> Array:
            logs = in_knees(values)
            logs += 1
            np.log(np.maximum(logs, 1, out=logs), out=logs)
            logs -= logs.sum(axis=0) * np.float32((1 - self.brightness_kept) / len(logs))
            return logs

        return mapped(image, chromaticity)


class LogColor(Chromaticity):
    """`log-color:KNEE`: the same with some of the brightness left, which tells black from white."""

    name = "log-color"
    brightness_kept = 0.12


@dataclass(frozen=True)
class Mix(Transform):
    """`mix:WEIGHTS`: one channel, a weighted sum of all. By default it is their principal axis."""

    name = "mix"
    weights: PerChannel = number(tuple)

    def is_valid(self) -> bool:
        return any(self.weights)

    def fit(self, image: Image, context: FitContext) -> "Mix":
        if not self.is_open:
            return self
        seen = sample_pixels(image).astype(float)
        seen -= seen.mean(axis=1, keepdims=True)
        axis = np.linalg.eigh(seen @ seen.T)[1][:, -1]
        weights = axis * np.sign(axis[abs(axis).argmax()]) * image.unit.min() / image.unit
        return Mix(per_channel_numbers(map(rounded, weights)))

    def apply(self, image: Image) -> Image:
        weights = np.broadcast_to(self.weights, image.channels) * image.unit
        unit = np.abs(weights).sum(keepdims=True)
        row = (weights / unit).astype(np.float32)
        origin = np.sum(weights / image.unit * image.origin, keepdims=True)
        return mapped(image, lambda values: np.einsum("c,cn->n", row, values)[None], unit, origin)


def check_rgb(step: Transform, image: Image) -> None:
    if image.channels != 3:
        raise ValueError(
            Message(
                f"`transform={step.name}` needs red, green and blue, but the image has "
                f"{plural(image.channels, 'channel')}; leave it out"
            )
        )


def full_scale(image: Image) -> float:
    top = float(image.to_input(image.limits[1]).max()) / _OVERSHOOT
    return 1.0 if top <= 1 else float(2.0 ** max(8, np.ceil(np.log2(top))) - 1)
