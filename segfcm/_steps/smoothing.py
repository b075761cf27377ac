"""The filters that smooth or level. None reads outside the mask."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy import float32 as f32

from segfcm._image.image import Array, Image, per_channel
from segfcm._image.local import (
    box_radii,
    extreme,
    gaussian_kernels,
    local_mean,
    median_of,
    shifted_views,
    weighted_mean,
)
from segfcm._image.tiles import map_tiles
from segfcm._jit.jit import compiled, helper
from segfcm._jit.loop import Byte2D, Float1D, Float2D, Float3D, Index1D
from segfcm._steps.step import Filter, FitContext, PerChannel, number, per_channel_numbers
from segfcm._text import rounded

WIDEST = 50  # the work grows with σ, and a wider blur leaves nothing to segment


_HALO = 10  # half of it in a volume, where a pixel's pull spreads over more neighbors
_ITERATIONS, _AT_ONCE = 24, 8
_CHUNK = 1024
_DEFAULT_WEIGHT = 0.7  # of the noise's σ


# Of the way from a window's least value to its greatest: all goes below the first, and nothing
# above the second.
_REMOVED_BELOW, _KEPT_ABOVE = f32(0.3), f32(0.5)


_FAR = 1000  # pixels: farther than any window reaches


class Mean(Filter):
    """`mean`: the mean over a 3×3 window."""

    name = "mean"

    def apply(self, image: Image) -> Image:
        mean = partial(local_mean, radii=image.window_radii)
        return image.with_values(map_tiles(image, mean, self.halo(image)))

    def halo(self, image: Image) -> tuple[int, ...]:
        return image.window_radii


class Median(Filter):
    """`median`: the median over a 3×3 window."""

    name = "median"

    def apply(self, image: Image) -> Image:
        def median(values: Array, mask: Array | None) -> Array:
            return median_of(shifted_views(values, mask, image.window_radii))

        return image.with_values(map_tiles(image, median, self.halo(image)))

    def halo(self, image: Image) -> tuple[int, ...]:
        return image.window_radii


@dataclass(frozen=True)
class Gaussian(Filter):
    """`gaussian:SIGMA`: a blur, with σ in the finest pixels."""

    name = "gaussian"
    sigma: float = number()

    def is_valid(self) -> bool:
        return 0 < self.sigma <= WIDEST

    def fit(self, image: Image, context: FitContext) -> "Gaussian":
        return Gaussian(1.0) if self.is_open else self

    def apply(self, image: Image) -> Image:
        blur = partial(weighted_mean, kernels=gaussian_kernels(self.sigma, image.relative_spacing))
        return image.with_values(map_tiles(image, blur, self.halo(image)))

    def halo(self, image: Image) -> list[int]:
        return [len(kernel) - 1 for kernel in gaussian_kernels(self.sigma, image.relative_spacing)]


@dataclass(frozen=True)
class TotalVariation(Filter):
    """`tv:WEIGHT`: total variation, by the accelerated method of Chambolle and Pock (2011).

    Channels share one gradient norm, each in units of its weight, so their edges stay together.
    """

    name = "tv"
    weight: PerChannel = number(tuple)

    @classmethod
    def of_weight(cls, image: Image, weight: float) -> "TotalVariation":
        """The filter with this weight for a single channel, in working units."""
        weights = weight * image.unit * image.channels**0.5
        return cls(per_channel_numbers(map(rounded, weights)))

    def is_valid(self) -> bool:
        return min(self.weight) > 0

    def fit(self, image: Image, context: FitContext) -> "TotalVariation | None":
        if not self.is_open:
            return self
        sigma = context.noise_sigma
        return self.of_weight(image, _DEFAULT_WEIGHT * sigma) if sigma else None

    def apply(self, image: Image) -> Image:
        weights = np.clip(self.weight / image.unit, 1e-6, 1e9)
        denoise = partial(_denoise, steps=image.relative_spacing, weights=weights)
        return image.with_values(map_tiles(image, denoise, self.halo(image)))

    def halo(self, image: Image) -> list[int]:
        halo = _HALO // (2 if image.shape[1] > 1 else 1)
        return [math.ceil(halo / step) for step in image.relative_spacing]


def _denoise(values: Array, mask: Array | None, steps: tuple[float, ...], weights: Array) -> Array:
    """Denoise a tile (channels, z, y, x) whose axes have the step lengths `steps`."""
    shape = values.shape[1:]
    size = values[0].size
    axes = [axis for axis in range(3) if shape[axis] > 1 and steps[axis] < np.inf]
    if not axes:
        return values
    strides = np.array([np.prod(shape[axis + 1 :], dtype=int) for axis in axes])
    slopes = np.array([1 / steps[axis] for axis in axes], f32)
    linked = np.zeros((len(axes), *shape), np.uint8)
    for links, axis in zip(linked, axes, strict=True):
        here = (*[slice(None)] * axis, slice(-1))
        ahead = (*[slice(None)] * axis, slice(1, None))
        links[here] = 1 if mask is None else mask[here] & mask[ahead]
    # In units of the weights, the dual variable lies in the unit ball.
    noisy = np.multiply(values, per_channel(1 / weights, 4), order="C").reshape(len(values), size)
    margin = int(strides[0])
    leap = np.zeros((len(values), size + margin), f32)
    leap[:, :size] = noisy
    dual = np.zeros((len(axes), len(values), margin + size), f32)
    u = noisy.copy()
    norm = np.empty(_CHUNK, f32)
    _descend(
        noisy, u, leap, dual, linked.reshape(len(axes), size), strides, slopes, norm, _ITERATIONS
    )
    u *= per_channel(weights, 2)
    return u.reshape(values.shape)


@compiled
def _descend(
    noisy: Float2D,
    u: Float2D,
    leap: Float2D,
    dual: Float3D,
    linked: Byte2D,
    strides: Index1D,
    slopes: Float1D,
    norm: Float1D,
    iterations: int,
) -> None:
    """`leap` is the extrapolated u, with a margin after it; `dual` has its margin before it."""
    size = noisy.shape[1]
    margin = strides[0]
    bound = 0.0
    for a in range(slopes.size):
        bound += 4.0 * slopes[a] * slopes[a]
    # An iteration follows the one before it as closely as it can, so the pixels stay in the cache.
    lag = -(-margin // _CHUNK) * _CHUNK
    first_tau = 1.0
    for _ in range(0, iterations, _AT_ONCE):
        for front in range(0, size + lag * (_AT_ONCE - 1), _CHUNK):
            tau = first_tau
            for at in range(front, front - lag * _AT_ONCE, -lag):
                theta = 1.0 / np.sqrt(1.0 + 1.4 * tau)
                if 0 <= at < size:
                    steps = f32(1.0 / (bound * tau)), f32(tau / (1.0 + tau)), f32(theta)
                    _step(noisy, u, leap, dual, linked, strides, slopes, norm, at, steps)
                tau *= theta
        first_tau = tau


@helper
def _step(
    noisy: Array,
    u: Array,
    leap: Array,
    dual: Array,
    linked: Array,
    strides: Array,
    slopes: Array,
    norm: Array,
    at: int,
    steps: tuple[f32, f32, f32],
) -> None:
    """One iteration on the chunk that starts `at`."""
    channels, size = noisy.shape
    margin = strides[0]
    (sigma, share, over) = steps
    n = min(_CHUNK, size - at)
    if channels == 1 and slopes.size == 2:  # the same, in two loops that do more at once
        p = dual[0, 0, margin + at :]
        q = dual[1, 0, margin + at :]
        here = leap[0, at:]
        below = leap[0, at + margin :]
        beside = leap[0, at + 1 :]
        down = linked[0, at:]
        across = linked[1, at:]
        dy = slopes[0]
        dx = slopes[1]
        for i in range(n):
            y = p[i] + sigma * dy * f32(down[i]) * (below[i] - here[i])
            x = q[i] + sigma * dx * f32(across[i]) * (beside[i] - here[i])
            shrink = f32(1) / np.sqrt(max(y * y + x * x, f32(1)))
            p[i] = y * shrink
            q[i] = x * shrink
        above = dual[0, 0, at:]
        before = dual[1, 0, margin + at - 1 :]
        mine = u[0, at:]
        given = noisy[0, at:]
        for i in range(n):
            flow = dy * (p[i] - above[i]) + dx * (q[i] - before[i])
            change = share * (given[i] - mine[i] + flow)
            mine[i] += change
            here[i] = mine[i] + over * change
        return
    for i in range(n):
        norm[i] = 0
    for a in range(slopes.size):
        links = linked[a, at:]
        step = sigma * slopes[a]
        for c in range(channels):
            p = dual[a, c, margin + at :]
            here = leap[c, at:]
            ahead = leap[c, at + strides[a] :]
            for i in range(n):
                p[i] += step * f32(links[i]) * (ahead[i] - here[i])
                norm[i] += p[i] * p[i]
    for i in range(n):
        norm[i] = f32(1) / np.sqrt(max(norm[i], f32(1)))
    for c in range(channels):
        goal = leap[c, at:]
        mine = u[c, at:]
        given = noisy[c, at:]
        for i in range(n):
            goal[i] = given[i] - mine[i]
        for a in range(slopes.size):
            p = dual[a, c, margin + at :]
            slope = slopes[a]
            behind = dual[a, c, margin + at - strides[a] :]
            for i in range(n):
                p[i] *= norm[i]
            for i in range(n):
                goal[i] += slope * (p[i] - behind[i])
        for i in range(n):
            change = share * goal[i]
            mine[i] += change
            goal[i] = mine[i] + over * change


@dataclass(frozen=True)
class TrimGlow(Filter):
    """`halo:RADIUS`: remove the lower slopes of small bright objects."""

    name = "halo"
    smooths = False
    radius: int = number(int)

    def is_valid(self) -> bool:
        return 1 <= self.radius <= 50

    def fit(self, image: Image, context: FitContext) -> "TrimGlow":
        return TrimGlow(2) if self.is_open else self

    def halo(self, image: Image) -> list[int]:
        return box_radii(2 * self.radius + 1, image.relative_spacing)

    def apply(self, image: Image) -> Image:
        def trimmed(values: Array, mask: Array | None) -> Array:
            low, high = (extreme(values, mask, upper, self.halo(image)) for upper in (False, True))
            height = values - low
            kept = (height / (high - low + f32(1e-20)) - _REMOVED_BELOW) / (
                _KEPT_ABOVE - _REMOVED_BELOW
            )
            return low + height * np.clip(kept, 0, 1, out=kept)

        return image.with_values(map_tiles(image, trimmed, self.halo(image)))


@dataclass(frozen=True)
class Levels(Filter):
    """`levels:BLACK:GAIN`: (value − BLACK) / GAIN, which brings an image to another's exposure."""

    name = "levels"
    smooths = False
    black: float = number()
    gain: float = number()

    def is_valid(self) -> bool:
        return 1e-9 < self.gain < 1e9

    def fit(self, image: Image, context: FitContext) -> "Levels":
        return Levels(0, 1) if self.is_open else self

    def apply(self, image: Image) -> Image:
        values = image.values * np.float32(1 / self.gain)
        values += per_channel(image.from_input((image.origin - self.black) / self.gain))
        return image.with_values(values if image.mask is None else values * image.mask)


@dataclass(frozen=True)
class SeparateSlices(Filter):
    """`separate-slices`: no later step takes the slices of a volume for neighbors."""

    name = "separate-slices"
    smooths = False

    def apply(self, image: Image) -> Image:
        return replace(image, spacing=(_FAR * max(image.spacing[1:]), *image.spacing[1:]))
