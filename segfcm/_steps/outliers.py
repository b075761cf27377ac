"""Salt and pepper, hot pixels and other lone specks: how they are found, and their filters."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from segfcm._fcm.starts import has_distinct_classes
from segfcm._image.image import Array, Image, per_channel
from segfcm._image.local import median_of, shifted_views, window_offsets
from segfcm._image.pixels import Windows, neighborhoods, sample_pixels
from segfcm._image.tiles import map_tiles
from segfcm._jit.jit import compiled
from segfcm._jit.loop import Bool1D, Double1D, Double2D, Float1D, Index1D, Sign1D
from segfcm._steps.step import (
    Filter,
    FitContext,
    PerChannel,
    number,
    per_channel_numbers,
    readable_numbers,
)
from segfcm._text import rounded

_LEAST_HEIGHT = 0.1  # of the image's range; a lower impulse or speck cannot change a class
_IMPULSE_SIGMAS = 4.5  # noise lies so far from its window's median once in 100,000 pixels
_SPECK_SIGMAS = 2.5  # noise seldom lies so far beyond seven of its eight neighbors
_LONE_SIGMAS = 3  # noise lies so far beyond all its neighbors in under 0.1% of the pixels
_SPECK_SHARE, _FEWEST_SPECKS = 0.004, 6  # well above that, in a large sample and a small one
_CALM_SIGMAS = 3.5  # a window with no speck spans less than this
_BULK_TAIL = 1 / 200  # of the pixels at either end, which may be hot, dead or dirt
_SUPPORTED_TAIL = 1 / 1000  # of the windows at either end, which may hold several of them


_HALO = 4  # a pixel looks two pixels far, at pixels that do the same
_CHANCE_STRUCTURES = 0.004  # the share of impulses that may pass for a structure by chance
_LEAST_STRUCTURE = 2.5  # like pixels around an extreme one; a one-pixel line has more


_PASSES = 2  # the second takes the specks that had kept each other company
# Shares of the way from the median to an extreme: what is drawn, what lies two pixels from that,
# and the rest of the picture.
_DRAWN, _SHARP, _APART = 0.92, 0.1, 0.6
_MOST_DRAWN, _STRAYS = 0.06, 0.003  # of the pixels


def extremes(image: Image) -> tuple[Array, Array]:
    """Each channel's least and greatest value, in the input's units; the least is lower."""
    low, high = (_readable(image, limit) for limit in image.limits)
    low = _shared(image, low, np.min)
    high = _shared(image, high, np.max)
    return low, np.where(high > low, high, np.nextafter(low, np.inf))


def _at_extremes(image: Image, windows: Windows) -> tuple[Array, Array]:
    """Which pixels of the windows have the least value, and which the greatest."""
    low, high = (per_channel(image.from_input(limit), 3) for limit in extremes(image))
    return windows.values <= low, windows.values >= high


def impulse_density(image: Image, windows: Windows) -> float:
    """The share of pixels at the commoner extreme, away from areas that have that value."""
    middle = len(windows.offsets) // 2
    density = 0.0
    for side in _at_extremes(image, windows):
        if (sparse := side.sum(axis=1) - side[:, middle] < middle).any():
            density = max(density, float(side[:, middle][sparse].mean()))
    return density


def lone_extreme_share(image: Image, windows: Windows) -> float:
    """The share of pixels that have an extreme value, far from those of all their neighbors."""
    sides = _at_extremes(image, windows)
    middle = len(windows.offsets) // 2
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
        low = image.to_input(low)
        high = image.to_input(high)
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
        rank = min(2, ranked.shape[1] // 2)
        skip = int(ranked.shape[2] * _SUPPORTED_TAIL)
        lows, highs = span(np.sort(ranked[:, rank])[:, skip], np.sort(ranked[:, ~rank])[:, ~skip])
        low = np.minimum(low, lows)
        high = np.maximum(high, highs)
    margin = (high - low) / 2
    if not np.any((margin > 0) & ((least < low - margin) | (most > high + margin))):
        return None
    margin = np.where(margin > 0, margin, most - least + image.unit)  # a flat channel keeps all
    digits = [2 - math.floor(math.log10(length)) for length in margin]
    low, high = (
        np.array(list(map(round, e.tolist(), digits))) for e in (low - margin, high + margin)
    )
    return low, high


def drawn_limits(image: Image, classes: int) -> tuple[Array, Array] | None:
    """The range of the picture, in the input's units, if a scale bar or a caption lies far outside.

    What is drawn has one extreme value and no blur. It may be a class, unless the rest has all.
    """
    if not (signs := _ends_with_lone_extremes(sample_pixels(image).mean(axis=0))):
        return None
    offsets = window_offsets(image.window_radii, 2)
    values = neighborhoods(image, offsets, 16_384)[0]
    middle = len(offsets) // 2
    is_near = np.abs(offsets).max(axis=1) < 2
    brightness = values[0] if len(values) == 1 else values.mean(axis=0)
    for sign in signs:
        gray = sign * brightness
        usual = np.median(gray[middle])
        height = (gray - usual) / (gray.max() - usual or 1)
        is_drawn = height > _DRAWN
        is_clear = ~is_drawn.any(axis=0)
        is_beside = ~is_clear & ~is_drawn[is_near].any(axis=0)
        if not (is_beside.any() and is_clear.any() and 0 < is_drawn[middle].mean() < _MOST_DRAWN):
            continue
        rest = height[middle, is_clear]
        if np.median(height[middle, is_beside]) > _SHARP or np.quantile(rest, 0.998) > _APART:
            continue
        means = values[:, is_near][..., is_clear].mean(axis=1)
        noise = np.median(height[is_near][:, is_clear].std(axis=0))
        has_objects = classes == 2 and np.quantile(rest, 0.99) > max(
            _LONE_SIGMAS * noise, _SHARP / 2
        )
        if has_objects or has_distinct_classes(means, classes):
            low, high = image.limits
            edge = sign * np.quantile(sign * values[:, middle, is_clear], 0.999, axis=1)
            low, high = map(image.to_input, (low, edge) if sign > 0 else (edge, high))
            step = np.full(len(low), np.max(high - low) / 100 or 1)
            return np.array(readable_numbers(low - step, step)), np.array(
                readable_numbers(high + step, step)
            )
    return None


def _ends_with_lone_extremes(gray: Array) -> list[int]:
    """A quick look: 1 and −1 for the ends that few pixels lie just short of, but for outlines."""
    usual = np.median(gray)
    found = []
    for sign, end in ((1, gray.max()), (-1, gray.min())):
        height = (gray - usual) / (end - usual or 1)
        at_end = np.count_nonzero(height > _DRAWN)
        if at_end and np.count_nonzero(height > _APART) <= 5 * at_end + _STRAYS * len(gray):
            found.append(sign)
    return found


def has_specks(image: Image, windows: Windows) -> bool:
    """Whether more pixels lie beyond all their neighbors than the noise explains."""
    others = np.delete(windows.values, len(windows.offsets) // 2, axis=1)
    if not others.size:
        return False
    above = windows.middle - others.max(axis=1)
    below = others.min(axis=1) - windows.middle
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


@dataclass(frozen=True)
class Impulse(Filter):
    """`impulse:LOW:HIGH:SHARE`: a value at or beyond LOW or HIGH becomes the median around it.

    It stays if it belongs to a structure: it has two like neighbors, and SHARE of its surroundings
    is like it.
    """

    name = "impulse"
    smooths = False
    low: PerChannel = number(tuple)
    high: PerChannel = number(tuple)
    share: float = number()

    @classmethod
    def beyond(cls, image: Image, low: PerChannel, high: PerChannel, density: float) -> "Impulse":
        """The filter that asks more of a structure than impulses so dense gather by chance."""
        around = len(_surroundings(image.window_radii))
        count = 0
        tail = 1.0
        while tail > _CHANCE_STRUCTURES and count < around / 2:
            tail -= math.comb(around, count) * density**count * (1 - density) ** (around - count)
            count += 1
        return cls(low, high, round(max(count - 0.5, _LEAST_STRUCTURE) / max(around, 4), 2))

    def is_valid(self) -> bool:
        return bool(np.less(self.low, self.high).all()) and 0 <= self.share <= 1

    def fit(self, image: Image, context: FitContext) -> "Impulse":
        if not self.is_open:
            return self
        low, high = map(per_channel_numbers, extremes(image))
        return self.beyond(image, low, high, impulse_density(image, Windows.of(image)))

    def apply(self, image: Image) -> Image:
        low, high = (image.from_input(limit).astype(np.float32) for limit in (self.low, self.high))
        remove = partial(_remove, radii=image.window_radii, low=low, high=high, share=self.share)
        return image.with_values(map_tiles(image, remove, self.halo(image)))

    def halo(self, image: Image) -> list[int]:
        return [_HALO * radius for radius in image.window_radii]


def _surroundings(radii: tuple[int, ...]) -> Array:
    """The neighbors that vouch for a pixel: 5×5 in a picture, 3×3×3 in a volume."""
    offsets = window_offsets(radii, 1 if sum(radii) == 3 else 2)
    return offsets[offsets.any(axis=1)]


def _remove(
    values: Array,
    mask: Array | None,
    radii: tuple[int, ...],
    low: Array,
    high: Array,
    share: float,
) -> Array:
    """A tile (channels, z, y, x) without its impulses."""
    offsets = _surroundings(radii)
    margins = [(2 * radius, 2 * radius) for radius in radii]
    core = tuple(slice(m, m + size) for (m, _), size in zip(margins, values.shape[1:], strict=True))
    present = np.pad(np.ones(values.shape[1:], bool) if mask is None else mask, margins)
    jumps = offsets @ np.array(present.strides)
    squared = np.square(offsets).sum(axis=1)
    weights = 1.0 / squared**2.0
    adjacent = np.abs(offsets).max(axis=1) == 1
    out = np.empty_like(values)
    for channel, cleaned, least, most in zip(values, out, low, high, strict=True):
        padded = np.pad(channel, margins)
        side = ((padded >= most).view(np.int8) - (padded <= least).view(np.int8)).ravel()
        suspects = np.flatnonzero(side * present.ravel())
        trusted = present.ravel().copy()
        spare = np.empty((2, len(jumps)))
        _clean(
            padded.ravel(),
            side,
            present.ravel(),
            trusted,
            suspects,
            jumps,
            adjacent,
            weights,
            share,
            spare,
        )
        cleaned[...] = padded[core]
    return out


@compiled
def _clean(
    values: Float1D,
    side: Sign1D,
    present: Bool1D,
    trusted: Bool1D,
    suspects: Index1D,
    jumps: Index1D,
    adjacent: Bool1D,
    weights: Double1D,
    share: float,
    spare: Double2D,
) -> None:
    for at in suspects:
        around = 0
        alike = 0
        touching = 0
        for j in range(jumps.size):
            other = at + jumps[j]
            same = present[other] & (side[other] == side[at])
            around += present[other]
            alike += same
            touching += same & adjacent[j]
        trusted[at] = touching >= 2 and alike >= share * around
    for at in suspects:
        if trusted[at]:
            continue
        count = 0
        total = 0.0
        for j in range(jumps.size):  # an insertion sort of values, with their weights
            if trusted[at + jumps[j]]:
                value = values[at + jumps[j]]
                i = count
                while i > 0 and spare[0, i - 1] > value:
                    spare[0, i], spare[1, i] = spare[0, i - 1], spare[1, i - 1]
                    i -= 1
                spare[0, i], spare[1, i] = value, weights[j]
                count += 1
                total += weights[j]
        below = 0.0
        for i in range(count):
            below += spare[1, i]
            if 2 * below > total * (1 - 1e-9):
                tie = 2 * below < total * (1 + 1e-9)
                values[at] = (spare[0, i] + spare[0, i + tie]) / 2
                break


@dataclass(frozen=True)
class Clip(Filter):
    """`clip:LOW:HIGH`: limit the values, so that a few extreme pixels do not set the scale."""

    name = "clip"
    smooths = False
    low: PerChannel = number(tuple)
    high: PerChannel = number(tuple)

    def is_valid(self) -> bool:
        return bool(np.less(self.low, self.high).all())

    def fit(self, image: Image, context: FitContext) -> "Clip | None":
        if not self.is_open:
            return self
        limits = hot_pixel_limits(image, context.classes)
        return Clip(*map(per_channel_numbers, limits)) if limits else None

    def apply(self, image: Image) -> Image:
        low, high = (per_channel(image.from_input(limit), 4) for limit in (self.low, self.high))
        return image.with_values(
            map_tiles(image, lambda values, _: np.clip(values, low, high), self.halo(image))
        )


@dataclass(frozen=True)
class Specks(Filter):
    """`specks:STEP`: replace a pixel by its 3×3 median if it stands out from its neighbors."""

    name = "specks"
    smooths = False
    step: PerChannel = number(tuple)

    def is_valid(self) -> bool:
        return min(self.step) > 0

    def fit(self, image: Image, context: FitContext) -> "Specks":
        if not self.is_open:
            return self
        height = speck_height(image, Windows.of(image))
        return Specks(per_channel_numbers(map(rounded, height * image.unit)))

    def apply(self, image: Image) -> Image:
        step = per_channel(self.step / image.unit, 4)

        def remove(values: Array, mask: Array | None) -> Array:
            for _ in range(_PASSES):
                views = shifted_views(values, mask, image.window_radii)
                found = np.nonzero(_stands_out(views, step))
                values = values.copy()
                values[found] = median_of([view[found] for view in views])
            return values

        return image.with_values(map_tiles(image, remove, self.halo(image)))

    def halo(self, image: Image) -> list[int]:
        return [_PASSES * radius for radius in image.window_radii]


def _stands_out(views: Sequence[Array], step: Array) -> Array:
    """Where the middle view lies more than `step` beyond all but one of the others."""
    middle = views[len(views) // 2]
    above, below = (
        sum(compare(view, limit).view(np.uint8) for view in views)
        for compare, limit in ((np.greater, middle - step), (np.less, middle + step))
    )
    return np.minimum(above, below) <= (2 if len(views) > 3 else 1)
