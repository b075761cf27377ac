"""Transforms that combine the channels."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from segfcm._image.image import Array, Image
from segfcm._image.sampling import channel_quantiles, sample_pixels
from segfcm._steps.step import (
    FitContext,
    PerChannel,
    Transform,
    number,
    per_channel_numbers,
    readable_numbers,
)
from segfcm._steps.transforms.pointwise import mapped, share_of
from segfcm._text import Message, plural, rounded

_OVERSHOOT = 1.25  # noise and ringing take float values beyond full scale
_KNEE_SHARE = 0.15  # of the brightest values
# Glass is nearly gray; or, under a tinted lamp, even over a tenth of the image. These are ratios.
_GLASS_TINT, _MOST_TINT, _GLASS_EVENNESS = 1.08, 1.35, 1.025
_USUAL_WHITE = 0.96  # of the full scale, as scanners are set


@dataclass(frozen=True)
class Lab(Transform):
    """`lab:WHITE`: from sRGB, whose full scale is WHITE, to CIELAB's L, a and b."""

    name = "lab"
    white: float = number()

    def is_valid(self) -> bool:
        return self.white > 0

    def fit(self, image: Image, context: FitContext) -> Self:
        """WHITE is 1, or the least of 255, 511, 1023 and so on that holds the values."""
        _check_rgb(self, image)
        return replace(self, white=_full_scale(image)) if self.is_open else self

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
            logs = np.log(np.maximum(in_knees(values), 0) + 1)
            return logs - logs.mean(axis=0) * np.float32(1 - self.brightness_kept)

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


@dataclass(frozen=True)
class HematoxylinDab(Transform):
    """`hdab:WHITE`: the optical density of both stains together, and that of DAB alone.

    It is the color deconvolution of Ruifrok and Johnston (2001), with their vectors.
    """

    name = "hdab"
    white: PerChannel = number(tuple)

    def is_valid(self) -> bool:
        return min(self.white) > 0

    def fit(self, image: Image, context: FitContext) -> "HematoxylinDab":
        """WHITE is the color of the glass; if none is in view, nearly the full scale."""
        _check_rgb(self, image)
        if not self.is_open:
            return self
        near, white = image.to_input(np.quantile(sample_pixels(image), (0.9, 0.99), axis=1))
        is_neutral = white.max() < _GLASS_TINT * white.min()
        is_even = np.all(white < _GLASS_EVENNESS * near) and white.max() < _MOST_TINT * white.min()
        if not (is_neutral or is_even):
            white = np.full(3, max(_USUAL_WHITE * _full_scale(image), white.max()))
        return HematoxylinDab(readable_numbers(white, white))

    def apply(self, image: Image) -> Image:
        from skimage.color import hdx_from_rgb

        light, (hematoxylin, dab, _) = share_of(image, self.white), hdx_from_rgb.T
        unmixing = np.array([hematoxylin + dab, dab], np.float32)

        def densities(values: Array) -> Array:
            density = -np.log10(np.maximum(light(values), np.float32(0.01)))
            return np.maximum(np.einsum("sc,cn->sn", unmixing, density), 0)

        return mapped(image, densities)


def _check_rgb(step: Transform, image: Image) -> None:
    if image.channels != 3:
        raise ValueError(
            Message(
                f"`transform={step.name}` needs red, green and blue, but the image has "
                f"{plural(image.channels, 'channel')}; leave it out"
            )
        )


def _full_scale(image: Image) -> float:
    top = float(image.to_input(image.limits[1]).max()) / _OVERSHOOT
    return 1.0 if top <= 1 else float(2.0 ** max(8, np.ceil(np.log2(top))) - 1)
