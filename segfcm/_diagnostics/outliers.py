"""Salt and pepper, hot and dead pixels, and other lone specks."""

import math
from collections.abc import Callable

import numpy as np

from segfcm._diagnostics.classes import has_distinct_classes
from segfcm._diagnostics.windows import Windows
from segfcm._image.image import Array, Image, per_channel
from segfcm._image.sampling import sample_pixels

_LEAST_HEIGHT = 0.1  # of the image's range; a lower impulse or speck cannot change a class
_IMPULSE_SIGMAS = 4.5  # noise lies so far from its window's median once in 100,000 pixels
_SPECK_SIGMAS = 2.5  # noise seldom lies so far beyond seven of its eight neighbors
_LONE_SIGMAS = 3  # noise lies so far beyond all its neighbors in under 0.1% of the pixels
_SPECK_SHARE, _FEWEST_SPECKS = 0.004, 6  # well above that, in a large sample and a small one
_CALM_SIGMAS = 3.5  # a window with no speck spans less than this
_BULK_TAIL = 1 / 200  # of the pixels at either end, which may be hot, dead or dirt
_SUPPORTED_TAIL = 1 / 1000  # of the windows at either end, which may hold several of them


def extremes(image: Image) -> tuple[Array, Array]:
    """Each channel's least and greatest value, in the input's units; the least is lower."""
    low, high = (_readable(image, limit) for limit in image.limits)
    low, high = _shared(image, low, np.min), _shared(image, high, np.max)
    return low, np.where(high > low, high, np.nextafter(low, np.inf))


def _at_extremes(image: Image, windows: Windows) -> tuple[Array, Array]:
    """Which pixels of the windows have the least value, and which the greatest."""
    low, high = (per_channel(image.from_input(limit), 3) for limit in extremes(image))
    return windows.values <= low, windows.values >= high


def impulse_density(image: Image, windows: Windows) -> float:
    """The share of pixels at the commoner extreme, away from areas that have that value."""
    middle, density = len(windows.offsets) // 2, 0.0
    for side in _at_extremes(image, windows):
        if (sparse := side.sum(axis=1) - side[:, middle] < middle).any():
            density = max(density, float(side[:, middle][sparse].mean()))
    return density


def lone_extreme_share(image: Image, windows: Windows) -> float:
    """The share of pixels that have an extreme value, far from those of all their neighbors."""
    sides, middle = _at_extremes(image, windows), len(windows.offsets) // 2
    lone = [side[:, middle] & (side.sum(axis=1) == 1) for side in sides]
    if np.count_nonzero(lone) <= 2:  # every image has its two extremes
        return np.count_nonzero(lone) / windows.middle.size
    sigma = windows.noise_sigma(~(sides[0] | sides[1]).any(axis=(0, 1)))
    low, high = extremes(image)
    least = per_channel(_LEAST_HEIGHT * (high - low) / image.unit, 2)
    far = windows.median_residuals > np.maximum(_IMPULSE_SIGMAS * sigma, least)
    return float(sum(np.mean(side & far) for side in lone))


def hot_pixel_limits(image: Image, classes: int) -> tuple[Array, Array] | None:
    """Limits, in the input's units, beyond which only a few pixels lie far outside all others.

    Such pixels may be a small class, unless they are lone, or the rest has all the classes.
    """

    def span(low: Array, high: Array) -> tuple[Array, Array]:
        low, high = image.to_input(low), image.to_input(high)
        return _shared(image, low, np.min), _shared(image, high, np.max)

    least, most = span(*image.limits)
    seen = sample_pixels(image)
    skip = int(seen.shape[1] * _BULK_TAIL)
    low, high = span(*np.partition(seen, (skip, -1 - skip), axis=1)[:, (skip, -1 - skip)].T)
    if np.all(high - low >= (most - least) / 2) or not skip:
        return None
    windows = Windows.of(image, 16_384)
    means = windows.means
    in_bulk = np.all(
        (image.from_input(low) <= means.T) & (image.from_input(high) >= means.T), axis=1
    )
    if not has_distinct_classes(means[:, in_bulk], classes):
        # A class has pixels that two neighbors support.
        ranked = np.sort(windows.values, axis=1)
        rank, skip = min(2, ranked.shape[1] // 2), int(ranked.shape[2] * _SUPPORTED_TAIL)
        lows, highs = span(np.sort(ranked[:, rank])[:, skip], np.sort(ranked[:, ~rank])[:, ~skip])
        low, high = np.minimum(low, lows), np.maximum(high, highs)
    margin = (high - low) / 2
    if not np.any((margin > 0) & ((least < low - margin) | (most > high + margin))):
        return None
    margin = np.where(margin > 0, margin, most - least + image.unit)  # a flat channel keeps all
    digits = [2 - math.floor(math.log10(length)) for length in margin]
    low, high = (
        np.array(list(map(round, e.tolist(), digits))) for e in (low - margin, high + margin)
    )
    return low, high


def has_specks(image: Image, windows: Windows) -> bool:
    """Whether more pixels lie beyond all their neighbors than the noise explains."""
    others = np.delete(windows.values, len(windows.offsets) // 2, axis=1)
    if not others.size:
        return False
    above, below = windows.middle - others.max(axis=1), others.min(axis=1) - windows.middle
    height = max(_LONE_SIGMAS * windows.noise_sigma(), _least_height(image))
    lone = np.maximum(above, below).max(axis=0) > height
    return bool(np.count_nonzero(lone) > max(_SPECK_SHARE * len(lone), _FEWEST_SPECKS))


def speck_height(image: Image, windows: Windows) -> float:
    """How far beyond its neighbors, in working units, a pixel is a speck and not noise."""
    sigma = windows.noise_sigma()
    if has_specks(image, windows):  # they inflate σ, so it is measured where there are none
        calm = np.ptp(windows.values, axis=1).max(axis=0) < _CALM_SIGMAS * sigma
        sigma = windows.noise_sigma(calm) or sigma
    return max(_SPECK_SIGMAS * sigma, _least_height(image))


def _least_height(image: Image) -> float:
    low, high = image.limits
    return _LEAST_HEIGHT * float((high - low).max()) or 1.0


def _shared(image: Image, values: Array, extreme: Callable[[Array], Array]) -> Array:
    """Each channel's own value, or the extreme of all where the channels share a unit."""
    return values if image.separate_units else np.full(len(values), extreme(values))


def _readable(image: Image, values: Array) -> Array:
    """Working values in the input's units, with the fewest digits that still give them back."""
    found = exact = image.to_input(values)
    for digits in range(15, 0, -1) if image.separate_units else ():
        short = np.array([float(f"{value:.{digits}g}") for value in exact])
        found = np.where(image.from_input(short).astype(np.float32) == values, short, found)
    return found
