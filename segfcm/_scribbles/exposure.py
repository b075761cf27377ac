"""Which values of an image stand for black and white, so that features ignore its exposure.

A first guess is its own darkest and brightest. But an image that lacks a class would then be
stretched until its noise made up for that class, and one with a bright speck would turn dark.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from segfcm._auto.class_model import MOST_MISFIT, Match, PixelFeatures
from segfcm._image.image import Array, Image
from segfcm._image.pixels import Windows

_QUANTILES = (0.01, 0.999)
_LEAST_NOISE = 0.002  # of the range; less is rounding
_NARROWER = 0.8  # of the full range: classes that span more cannot be told from all of them
# What is usual between images: in the log of the gain, of the noise and of a class's spread; and
# in an offset or a class's level, as a share of the range.
_GAIN, _NOISE, _SPREAD, _OFFSET, _LEVEL = 1.0, 0.4, 0.6, 0.2, 0.12
_LACKING_COST = 2.0  # in squares of those
_EXTREMES = 0.03  # of the pixels, at most


@dataclass(frozen=True)
class Exposure:
    """Black, white and the noise's σ in an image's brightness, in the input's units."""

    black: float
    white: float
    noise: float

    @classmethod
    def of(cls, image: Image) -> "Exposure":
        gray = image.brightness()
        windows = Windows.of(gray, 16_384)
        black, white = gray.to_input(np.quantile(windows.means[0], _QUANTILES)).tolist()
        white = white if white > black else black + 1e-6 * (abs(black) + float(gray.unit[0]))
        return cls(black, white, windows.noise_sigma() * float(gray.unit[0]))

    @property
    def range(self) -> float:
        return self.white - self.black


def matched_exposure(own: Exposure, usual: Exposure, spans: Array) -> Exposure:
    """The exposure that explains an image best: its own, or the usual one with classes lacking.

    `spans` (k, 2) are the lowest and highest brightness of each class, from usual black to white.
    """

    floor = _LEAST_NOISE * usual.range
    # Exposure scales the noise with the range; a class that is lacking narrows the range alone.
    if own.range / (own.noise + floor) > _NARROWER * usual.range / (usual.noise + floor):
        return own

    def cost(gain: float, *others: float) -> float:
        noisier = math.log((own.noise / gain + floor) / (usual.noise + floor))
        return sum(x * x for x in (math.log(gain) / _GAIN, noisier / _NOISE, *others))

    gain = own.range / usual.range
    found = [(cost(gain, (own.black - gain * usual.black) / own.range / _OFFSET), own)]
    ends = usual.black + usual.range * spans
    for low, high in itertools.product(ends[:, 0], ends[:, 1]):
        if not 0 <= high - low < _NARROWER * usual.range:
            continue
        away = (own.black - low) / usual.range / _LEVEL, (own.white - high) / usual.range / _LEVEL
        found.append((cost(1, *away) + _LACKING_COST, usual))
        if min(low + high, own.black + own.white) > 0:
            gain = (own.black + own.white) / (low + high)
            wider = math.log((own.range / gain + floor) / (high - low + floor)) / _SPREAD
            scaled = Exposure(gain * usual.black, gain * usual.white, own.noise)
            found.append((cost(gain, wider) + _LACKING_COST, scaled))
    return min(found, key=lambda pair: pair[0])[1]


def brightness_points(image: Image) -> PixelFeatures:
    """A working copy's pixels as a profile of its brightness describes them."""
    gray = image.brightness()
    indices, points = PixelFeatures.of(gray)
    return PixelFeatures(indices, points * gray.unit[0] + [gray.origin, [0]])


def exposure_of_classes(
    guess: Exposure, usual: Exposure, match: Match, gray: Array, tolerance: float
) -> Exposure:
    """That at which the classes look as they were taught, if a few extremes misled the guess.

    They have if its range is more than `tolerance` times the one that the classes ask for.
    """
    black, white = (match.gain * end + match.offset for end in (usual.black, usual.white))
    is_misled = guess.range > tolerance * (white - black) and match.misfit < MOST_MISFIT
    are_few = np.mean(abs(gray - (black + white) / 2) > 0.6 * (white - black)) < _EXTREMES
    return (
        Exposure(black, white, guess.noise)
        if is_misled and are_few and match.present > 1
        else guess
    )
