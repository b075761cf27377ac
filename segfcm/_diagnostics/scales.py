"""How large an image's objects and lines are, from the energy and skew of its frequency bands."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from itertools import pairwise, takewhile

import numpy as np

from segfcm._image.image import Array, Image
from segfcm._image.local import gaussian_kernels, weighted_mean
from segfcm._image.reduction import picture_shape, reduced
from segfcm._image.sampling import sample_pixels
from segfcm._threads import parallel_map

_PIXELS_IN_OCTAVE = 40_000
_SMALLEST_SIDE, _FEWEST_PIXELS = 12, 100  # an octave with less shows nothing but its edges
_BLURS = (1, 1, 2**0.5, 2)  # one after the other, they give σ = 1, √2, 2 and 2√2
_FINEST = 2**0.25  # the scale of the first band
_KNEE = 0.25  # of the range; beyond it values are compressed, so that a few cannot set the scale
_LEVELED_OFF = np.log(1.08)  # growth of the energy in half an octave, at the objects' scale
_MINOR_PEAK = 1.0  # in log energy below the highest band: such a peak is only texture
_NOISE_FALL = -0.15  # a slower fall from the finest band on means objects of about one pixel
_OUTLIER = 6  # in root mean squares; a glint must not count as much as a line
_SKEW_VARIANCE = 6 * 4  # that of n independent samples is 6/n, and about four are alike
_LINE_BANDS = 7  # up to a scale of 10 pixels; what is wider is no line


@dataclass(frozen=True)
class Scales:
    """Lengths in the finest pixels.

    Attributes:
        objects: About the radius of round objects, or the width of strokes.
        lines: The least σ of a blur at which lines stand out from the grain around them.
        skew: Of the band in which thin things stand out most; negative if they are dark.
    """

    objects: float
    lines: float
    skew: float

    @classmethod
    def median(cls, each: Sequence["Scales"]) -> "Scales":
        return cls(*np.median([astuple(scales) for scales in each], axis=0).tolist())

    def reduced(self, factor: float) -> "Scales":
        return replace(self, objects=self.objects / factor, lines=self.lines / factor)


def measure_scales(image: Image) -> Scales:
    """Of a working copy. A volume is measured on its slices."""
    low, middle, high = np.quantile(sample_pixels(image, 4096).mean(axis=0), (0.01, 0.5, 0.99))
    knee = np.float32(_KNEE * (high - low) or 1)

    def bands_of(level: int) -> list[Array]:
        octave = reduced(image, 1 << level, _PIXELS_IN_OCTAVE)
        if octave.count < _FEWEST_PIXELS:
            return []
        return _bands(octave, np.arcsinh((octave.values.mean(axis=0) - np.float32(middle)) / knee))

    levels = range((max(picture_shape(image)) // _SMALLEST_SIDE).bit_length())
    slopes, skews = list[float](), list[float]()
    for bands in takewhile(bool, parallel_map(bands_of, levels)):
        energies = [np.sqrt(np.mean(np.square(band))) + 1e-9 for band in bands]
        slopes += np.diff(np.log(energies)).tolist()
        skews += map(_skew, bands[:2], energies)
    if not slopes:
        return Scales(_FINEST, _FINEST, 0.0)
    return Scales(_first_peak(np.array(slopes)), *_line_scale(np.array(skews[:_LINE_BANDS])))


def _bands(octave: Image, values: Array) -> list[Array]:
    """Three differences of Gaussians, at every other pixel inside the mask."""
    mask, blurred = octave.mask, []
    for sigma in _BLURS:
        values = values if mask is None else values * mask
        values = weighted_mean(values, mask, gaussian_kernels(sigma, octave.relative_spacing))
        seen = values[..., ::2, ::2]
        blurred.append(seen if mask is None else seen[mask[..., ::2, ::2]])
    return [fine - coarse for fine, coarse in pairwise(blurred)]


def _skew(band: Array, energy: float) -> float:
    """Less what chance alone would give, which is much in the few pixels of a coarse band."""
    standard = np.clip((band - band.mean()) / energy, -_OUTLIER, _OUTLIER)
    skew = float(np.mean(standard * standard * standard))
    return math.copysign(max(abs(skew) - (_SKEW_VARIANCE / band.size) ** 0.5, 0), skew)


def _scale_of(band: float) -> float:
    return float(_FINEST * 2 ** (band / 2))


def _first_peak(slopes: Array) -> float:
    """The first scale at which the energy has risen and levels off. Noise falls from the start."""
    energy, rise = np.r_[0, np.cumsum(slopes)], slopes - _LEVELED_OFF
    if _NOISE_FALL < rise[0] <= 0 and energy.max() < _MINOR_PEAK / 2:
        return _FINEST
    for band in range(1, len(rise)):
        if rise[band - 1] > 0 >= rise[band] and energy[band] > energy.max() - _MINOR_PEAK:
            return _scale_of(band - 0.5 + rise[band - 1] / (rise[band - 1] - rise[band]))
    return _scale_of(energy.argmax())


def _line_scale(skews: Array) -> tuple[float, float]:
    """The scale at which the skew first reaches half its extreme, and that extreme."""
    extreme = float(skews[np.abs(skews).argmax()])
    reached = np.maximum.accumulate(skews / (extreme or 1))
    return _scale_of(np.interp(0.5, reached, range(len(skews)))), extreme
