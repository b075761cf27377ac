"""What a pixel's surroundings are like, at several scales. A tile's features come one at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy import float32 as f32

from segfcm._image.image import Array
from segfcm._image.local import box_radii, envelope, gaussian_kernels, weighted_mean
from segfcm._jit import compiled

# A saved model has a weight for each feature, so a change to any of this needs a new version.
_LOG_KNEE, _COLOR_KNEE = f32(0.05), f32(0.15)  # of the brightness's range, and of its top
_LEVEL_SIGMAS, _LOG_SIGMAS = (0.7, 3), (0.7, 1.5, 3, 6)
_WINDOWS = {2: (15, 61), 3: (11, 31)}  # by rank; a wide halo costs far more in a volume
_FILL_SIGMA = 3
_ENVELOPE_SPREAD = 0.25  # of that of the brightness
_WINDOW_AS_SIGMA, _EDGE_AS_SIGMA = 1 / 5, 5


@dataclass(frozen=True)
class Features:
    """The features of tiles with this spacing and rank. `colors` (axes, channels) may be empty."""

    spacing: Sequence[float]
    rank: int
    colors: Array

    @property
    def halo(self) -> list[int]:
        reach = max(_WINDOWS[self.rank]) + 5 + 3 * _FILL_SIGMA
        return [math.ceil(reach / step) for step in self.spacing]

    @property
    def reaches(self) -> Array:
        """For each feature, the σ of the blur that it is like in how far it smears a border."""
        found = [*_LEVEL_SIGMAS]
        for sigma in _LOG_SIGMAS:
            found += [sigma, sigma, sigma, _EDGE_AS_SIGMA * sigma]
        found += [_WINDOW_AS_SIGMA * window for window in _WINDOWS[self.rank] for _ in "oc"]
        return np.array(found + [*_LEVEL_SIGMAS] * len(self.colors))

    def spreads(self, pixels: Array) -> Array:
        """The deviation of each feature in a sample (n, features).

        An envelope may be flat in one image and not in the next, so it counts as less flat.
        """
        spreads, first = pixels.std(axis=0), len(_LEVEL_SIGMAS) + 4 * len(_LOG_SIGMAS)
        envelopes = spreads[first : first + 2 * len(_WINDOWS[self.rank])]
        envelopes[:] = np.maximum(envelopes, _ENVELOPE_SPREAD * spreads[len(_LEVEL_SIGMAS)])
        return spreads

    def in_groups(
        self, level: Array, light: Callable[[], Array], mask: Array | None
    ) -> list[Iterator[Array]]:
        """From the brightness (z, y, x) between 0 and 1, and the channels as shares of its top.

        The groups can be worked out side by side.
        """
        level = self._filled(level, mask)
        log = np.maximum(level, f32(0))
        log = np.log(np.add(log, _LOG_KNEE, out=log), out=log)
        smooth = self._blurred(log, _LOG_SIGMAS[1])
        return [
            self._levels(np.clip(level, f32(-0.2), f32(1.5))),
            self._shapes(log, smooth),
            self._envelopes(smooth, mask),
            self._hues(light, mask),
        ]

    def _levels(self, values: Array) -> Iterator[Array]:
        return (self._blurred(values, sigma) for sigma in _LEVEL_SIGMAS)

    def _shapes(self, log: Array, smooth: Array) -> Iterator[Array]:
        for sigma in _LOG_SIGMAS:
            yield (blurred := smooth if sigma == _LOG_SIGMAS[1] else self._blurred(log, sigma))
            yield from _derivatives(blurred, sigma, self.spacing)

    def _envelopes(self, smooth: Array, mask: Array | None) -> Iterator[Array]:
        for window in _WINDOWS[self.rank]:
            for upper in (False, True):
                yield envelope(smooth, mask, upper, box_radii(window, self.spacing))

    def _hues(self, light: Callable[[], Array], mask: Array | None) -> Iterator[Array]:
        if len(self.colors):
            axes = self.colors - self.colors.mean(axis=1, keepdims=True)
            for hue in np.einsum("ac,czyx->azyx", axes.astype(f32), to_logarithms(light())):
                yield from self._levels(self._filled(hue, mask))

    def _blurred(self, values: Array, sigma: float) -> Array:
        return weighted_mean(values, None, gaussian_kernels(sigma, self.spacing))

    def _filled(self, values: Array, mask: Array | None) -> Array:
        """Outside the mask, the mean of the nearest pixels inside it, so its rim is no edge."""
        if mask is None:
            return values
        weights = self._blurred(mask, _FILL_SIGMA)
        return np.where(
            mask, values, self._blurred(values * mask, _FILL_SIGMA) / (weights + f32(1e-9))
        )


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
def _differentiate(values: Array, strides: Array, scales: Array, out: Array) -> None:
    """`out` arrives as zeros. It first gathers the trace, squared norm and squared slope."""
    margin = 0
    for stride in strides:
        margin += stride
    for start in range(margin, values.size - margin, 1024):
        stop = min(start + 1024, values.size - margin)
        trace, norm, slope = out[0, start:stop], out[1, start:stop], out[2, start:stop]
        here = values[start:]
        for a in range(strides.size):
            ahead, behind, scale = (
                values[start + strides[a] :],
                values[start - strides[a] :],
                scales[a],
            )
            for i in range(trace.size):
                second = (ahead[i] + behind[i] - f32(2) * here[i]) * (scale * scale)
                first = (ahead[i] - behind[i]) * (f32(0.5) * scale)
                trace[i] += second
                norm[i] += second * second
                slope[i] += first * first
            for b in range(a):
                both, across = strides[a] + strides[b], strides[a] - strides[b]
                p, q = values[start + both :], values[start - both :]
                r, s = values[start + across :], values[start - across :]
                weight = f32(0.25) * scale * scales[b]
                for i in range(trace.size):
                    mixed = (p[i] + q[i] - r[i] - s[i]) * weight
                    norm[i] += f32(2) * mixed * mixed
        share = f32(1 / max(strides.size, 1))
        for i in range(trace.size):
            mean = trace[i] * share
            rest = np.sqrt(max(norm[i] - trace[i] * mean, f32(0)) * f32(0.5))
            trace[i], norm[i], slope[i] = mean + rest, mean - rest, np.sqrt(np.sqrt(slope[i]))
