"""The fine features of each pixel, at several scales. A tile's come one at a time."""

import math
import zlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from threading import Lock
from typing import Self

import numpy as np
from numpy import float32 as f32

from segfcm._auto.class_model import Appearance, ClassModel, Match
from segfcm._image.image import Array, Image, per_channel
from segfcm._image.local import box_radii, envelope, gaussian_kernels, weighted_mean
from segfcm._image.tiles import VOLUME_TILE_SIDE
from segfcm._jit.jit import compiled
from segfcm._jit.loop import Float1D, Float2D, Index1D
from segfcm._scribbles.exposure import (
    Exposure,
    brightness_points,
    exposure_of_classes,
    matched_exposure,
)

TILE_SIDES = {2: 512, 3: VOLUME_TILE_SIDE}  # by the number of axes


Spacing = Sequence[float]

# A saved model has a weight for each feature, so a change to any of this needs a new version.
_LOG_KNEE, _COLOR_KNEE = f32(0.05), f32(0.15)  # of the brightness's range, and of its top
_LEVEL_SIGMAS, _LOG_SIGMAS = (0.7, 3), (0.7, 1.5, 3, 6)
_WINDOWS = {
    2: (15, 61),
    3: (11, 31),
}  # by the number of axes; a wide halo costs far more in a volume
_FILL_SIGMA = 3
_ENVELOPE_SPREAD = 0.25  # of that of the brightness
_WINDOW_AS_SIGMA, _EDGE_AS_SIGMA = 1 / 5, 5


class FeatureCache:
    """It holds up to `limit` bytes, and drops first what was used longest ago.

    Fine features are large and cheap, so they are kept only on request.
    """

    def __init__(self, limit: int = 0, keeps_fine: bool = False) -> None:
        self.limit = limit
        self._lock = Lock()
        self.keeps_fine = keeps_fine
        self._kept: dict[Hashable, list[Array]] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Another process gets one that keeps nothing."""
        return FeatureCache, ()

    def get(
        self, key: Hashable, inputs: Sequence[Array | None], compute: Callable[[], list[Array]]
    ) -> list[Array]:
        """What `compute` gives, which has to depend on the `key` and the `inputs` alone."""
        if not self.limit:
            return compute()
        key = key, *(_digest(each) for each in inputs if each is not None)
        with self._lock:
            found = self._kept.pop(key, None)
        found = found or compute()
        with self._lock:
            self._kept[key] = found
            while sum(a.nbytes for each in self._kept.values() for a in each) > self.limit:
                del self._kept[next(iter(self._kept))]
        return found


def _digest(values: Array) -> tuple[int, ...]:
    """Of some rows, and of the sums of all rows and columns, which is quicker than of all bytes."""
    plane = np.atleast_2d(values)
    sums = (np.einsum(f"...yx->...{axis}", plane) for axis in "yx")
    parts = [plane] if plane.dtype == bool else [plane[..., ::16, :], *sums]
    return *values.shape, *(zlib.crc32(each.tobytes()) for each in parts)


NO_CACHE = FeatureCache()


@dataclass(frozen=True, eq=False)
class Multiscale:
    """Brightness, curvature, slope, openings, closings and color, normalized for exposure.

    Attributes:
        channel_weights: They bring the channels to one unit.
        colors: Axes of chromaticity, (axes, channels). There are none for a gray image.
        usual: The exposure of the training set.
        spans: Each class's lowest and highest brightness in that, (k, 2).
        exposure: That of the image to which they were fitted.
        profile: The classes at the usual exposure. Models before version 4 have none.
        appearances: Those of some images of the training set.
        match: How the profile explains the image to which they were fitted.
        tolerance: By how much an image's range may exceed the one that its classes ask for.
        cache: For these features, and for the context features that go with them.
    """

    ndim: int
    channel_weights: Array
    colors: Array
    usual: Exposure
    spans: Array
    exposure: Exposure | None = None
    profile: ClassModel | None = None
    appearances: tuple[Appearance, ...] = ()
    match: Match | None = None
    tolerance: float = 1.3
    cache: FeatureCache = NO_CACHE

    def fitted_to(self, image: Image) -> Self:
        if self.exposure:
            return self
        image = in_one_unit(image, self.channel_weights)
        own = Exposure.of(image)
        marks = image.layers.get("scribbles")
        marked = 0 if marks is None else len(np.unique(marks[image.marks > 0]))
        guess = own if marked == len(self.spans) else matched_exposure(own, self.usual, self.spans)
        if marked or not self.profile:  # a marked image keeps the exposure that it was trained at
            return replace(self, exposure=guess)
        points = brightness_points(image).points
        match = self.profile.match(points)
        exposure = exposure_of_classes(guess, self.usual, match, points[0], self.tolerance)
        return replace(self, exposure=exposure, match=match)

    def for_other_images(self) -> Self:
        return replace(self, exposure=None, match=None, cache=NO_CACHE)

    def halo(self, image: Image) -> list[int]:
        reach = max(_WINDOWS[self.ndim]) + 5 + 3 * _FILL_SIGMA
        return [math.ceil(reach / step) for step in image.relative_spacing]

    @property
    def reaches(self) -> Array:
        """For each feature, the σ of the blur that it is like in how far it smears a border."""
        found = [*_LEVEL_SIGMAS]
        for sigma in _LOG_SIGMAS:
            found += [sigma, sigma, sigma, _EDGE_AS_SIGMA * sigma]
        found += [_WINDOW_AS_SIGMA * window for window in _WINDOWS[self.ndim] for _ in "oc"]
        return np.array(found + [*_LEVEL_SIGMAS] * len(self.colors))

    @property
    def are_levels(self) -> Array:
        """For each feature, whether it is a mere brightness or color."""
        found = np.zeros(len(self.reaches), bool)
        found[: len(_LEVEL_SIGMAS)] = True
        found[len(found) - len(_LEVEL_SIGMAS) * len(self.colors) :] = True
        return found

    def spreads(self, pixels: Array) -> Array:
        """The deviation of each feature in a sample (n, features).

        An envelope may be flat in one image and not in the next, so it counts as less flat.
        """
        spreads = pixels.std(axis=0)
        first = len(_LEVEL_SIGMAS) + 4 * len(_LOG_SIGMAS)
        envelopes = spreads[first : first + 2 * len(_WINDOWS[self.ndim])]
        envelopes[:] = np.maximum(envelopes, _ENVELOPE_SPREAD * spreads[len(_LEVEL_SIGMAS)])
        return spreads

    def of_tile(self, image: Image, values: Array, mask: Array | None) -> list[Iterator[Array]]:
        """The features (z, y, x) of one of an image's tiles, in groups that can run in parallel."""
        if not self.cache.keeps_fine:
            return self._groups(image, values, mask)
        inputs = values, mask, image.unit, image.origin, self.channel_weights, self.colors

        def every() -> list[Array]:
            groups = self._groups(image, values, mask)
            return [np.ascontiguousarray(each) for each in chain(*groups)]

        return [iter(self.cache.get((self.exposure, image.relative_spacing), inputs, every))]

    def _groups(self, image: Image, values: Array, mask: Array | None) -> list[Iterator[Array]]:
        exposure = self.exposure
        spacing = image.relative_spacing
        assert exposure
        image = in_one_unit(image, self.channel_weights)
        # The brightness, from the image's black (0) to its white (1).
        slopes = (image.unit / image.channels / exposure.range).astype(f32)
        level = np.einsum("c,czyx->zyx", slopes, values)
        level += f32((image.origin.mean() - exposure.black) / exposure.range)
        level = _filled(level, mask, spacing)
        log = np.maximum(level, f32(0))
        log = np.log(np.add(log, _LOG_KNEE, out=log), out=log)
        smooth = _blurred(log, _LOG_SIGMAS[1], spacing)
        return [
            _levels(np.clip(level, f32(-0.2), f32(1.5)), spacing),
            _shapes(log, smooth, spacing),
            self._envelopes(smooth, mask, spacing),
            self._hues(image, exposure, values, mask),
        ]

    def _envelopes(self, smooth: Array, mask: Array | None, spacing: Spacing) -> Iterator[Array]:
        for window in _WINDOWS[self.ndim]:
            for upper in (False, True):
                yield envelope(smooth, mask, upper, box_radii(window, spacing))

    def _hues(
        self, image: Image, exposure: Exposure, values: Array, mask: Array | None
    ) -> Iterator[Array]:
        if not len(self.colors):
            return
        zero = min(exposure.black, 0)
        spacing = image.relative_spacing
        light = values * per_channel(image.unit / (exposure.white - zero), 4)
        light += per_channel((image.origin - zero) / (exposure.white - zero), 4)
        axes = self.colors - self.colors.mean(axis=1, keepdims=True)
        for hue in np.einsum("ac,czyx->azyx", axes.astype(f32), to_logarithms(light)):
            yield from _levels(_filled(hue, mask, spacing), spacing)


def in_one_unit(image: Image, weights: Array) -> Image:
    """A working copy whose channels count by these weights."""
    unit = image.unit * weights
    return replace(image, origin=image.origin * weights, unit=unit, separate_units=np.ptp(unit) > 0)


def _levels(values: Array, spacing: Spacing) -> Iterator[Array]:
    return (_blurred(values, sigma, spacing) for sigma in _LEVEL_SIGMAS)


def _shapes(log: Array, smooth: Array, spacing: Spacing) -> Iterator[Array]:
    for sigma in _LOG_SIGMAS:
        blurred = smooth if sigma == _LOG_SIGMAS[1] else _blurred(log, sigma, spacing)
        yield blurred
        yield from _derivatives(blurred, sigma, spacing)


def _blurred(values: Array, sigma: float, spacing: Spacing) -> Array:
    return weighted_mean(values, None, gaussian_kernels(sigma, spacing))


def _filled(values: Array, mask: Array | None, spacing: Spacing) -> Array:
    """Outside the mask, the mean of the nearest pixels inside it, so its border is no edge."""
    if mask is None:
        return values
    sums, weights = (_blurred(each, _FILL_SIGMA, spacing) for each in (values * mask, mask))
    return np.where(mask, values, sums / (weights + f32(1e-9)))


def to_logarithms(light: Array) -> Array:
    """In place. Less their mean over the channels, they are the chromaticity."""
    np.maximum(light, f32(0), out=light)
    return np.log(np.add(light, _COLOR_KNEE, out=light), out=light)


def _derivatives(blurred: Array, sigma: float, spacing: Sequence[float]) -> Array:
    """The Hessian's largest and least eigenvalue, and the root of the gradient's size.

    In a volume the first two are the mean curvature plus and less the size of the rest.
    """
    axes = [axis for axis in range(3) if spacing[axis] < np.inf]
    margins = [(int(axis in axes),) * 2 for axis in range(3)]
    padded = np.pad(blurred, margins, "edge")
    strides = np.array([padded.strides[axis] // 4 for axis in axes], np.intp)
    out = np.zeros((3, *padded.shape), f32)
    scales = np.array([sigma / spacing[axis] for axis in axes], f32)
    _differentiate(padded.ravel(), strides, scales, out.reshape(3, -1))
    return out[
        :, *(slice(m, m + size) for (m, _), size in zip(margins, blurred.shape, strict=True))
    ]


@compiled
def _differentiate(values: Float1D, strides: Index1D, scales: Float1D, out: Float2D) -> None:
    """`out` arrives as zeros. It first gathers the trace, squared norm and squared slope."""
    margin = 0
    for stride in strides:
        margin += stride
    for start in range(margin, values.size - margin, 1024):
        stop = min(start + 1024, values.size - margin)
        trace = out[0, start:stop]
        norm = out[1, start:stop]
        slope = out[2, start:stop]
        here = values[start:]
        for a in range(strides.size):
            ahead = values[start + strides[a] :]
            behind = values[start - strides[a] :]
            scale = scales[a]
            for i in range(trace.size):
                second = (ahead[i] + behind[i] - f32(2) * here[i]) * (scale * scale)
                first = (ahead[i] - behind[i]) * (f32(0.5) * scale)
                trace[i] += second
                norm[i] += second * second
                slope[i] += first * first
            for b in range(a):
                both = strides[a] + strides[b]
                across = strides[a] - strides[b]
                p = values[start + both :]
                q = values[start - both :]
                r = values[start + across :]
                s = values[start - across :]
                weight = f32(0.25) * scale * scales[b]
                for i in range(trace.size):
                    mixed = (p[i] + q[i] - r[i] - s[i]) * weight
                    norm[i] += f32(2) * mixed * mixed
        share = f32(1 / max(strides.size, 1))
        for i in range(trace.size):
            mean = trace[i] * share
            rest = np.sqrt(max(norm[i] - trace[i] * mean, f32(0)) * f32(0.5))
            trace[i] = mean + rest
            norm[i] = mean - rest
            slope[i] = np.sqrt(np.sqrt(slope[i]))
