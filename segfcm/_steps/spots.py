"""Spots: small bright peaks, on whatever diffuse signal.

At a spot the image curves down in every direction, and more so than under twice the blur. An edge
or a fiber is straight in one direction, and a nucleus is as round under any slight blur. Noise and
texture have pits as deep as their peaks are high, so the deepest pits say what is no spot.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy import float32 as f32

from segfcm._image.blocks import survey
from segfcm._image.image import Array, Image
from segfcm._image.local import extreme, gaussian_kernels, weighted_mean
from segfcm._image.tiles import map_tiles
from segfcm._steps.step import FitContext, Transform, number
from segfcm._text import rounded
from segfcm._threads import parallel_map

_SIGMAS = (1.0, 1.4, 2.0, 2.8, 4.0)
_OF_WIDER = f32(0.4)  # of the curvature under twice the blur, which is subtracted
_SURVEY_PIXELS, _SURVEY_SIDES = 1 << 21, {2: 512, 3: 96}
_FALSE_SHARE, _MARGIN = 0.04, 1.8  # of the peaks; and how far a spot outdoes a pit
# The rim of a nucleus is curved too. So slope is subtracted, and what is oblong counts less.
_OF_SLOPE, _FOR_OBLONG = f32(0.45), 1.2
_OF_TYPICAL = 0.25  # of the median peak that does so: what is fainter is the grain between spots
_ROUNDING = 0.003  # of the range, for an image without noise


@dataclass(frozen=True)
class Spots(Transform):
    """`spots:SIGMA:LEVEL`: how sharply a pixel peaks, in multiples of LEVEL, and at most twice."""

    name = "spots"
    takes_first_numbers = True
    sigma: float = number()
    level: float = number()

    def is_valid(self) -> bool:
        return 0.5 <= self.sigma <= 20 and (self.level is None or self.level > 0)

    def fit(self, image: Image, context: FitContext) -> "Spots":
        """An open SIGMA is that at which the spots stand out most, all together."""
        if not self.is_open:
            return self
        seen = survey(image, _SURVEY_PIXELS, _SURVEY_SIDES[image.ndim]).brightness()
        tried = parallel_map(partial(_tried, seen), [self.sigma] if self.sigma else _SIGMAS)
        _, sigma, level = max(tried, key=lambda each: each[0])
        return Spots(sigma, rounded(level * seen.unit[0]))

    def apply(self, image: Image) -> Image:
        gray = image.brightness()

        def height(values: Array, mask: Array | None) -> Array:
            peaks = _peaks_and_pits(values, mask, self.sigma, gray.relative_spacing)[:1]
            return np.clip(peaks * f32(gray.unit[0] / self.level), 0, 2)

        return gray.in_new_units(map_tiles(gray, height, self.halo(image)))

    def halo(self, image: Image) -> list[int]:
        return [
            len(kernel) + 1 for kernel in gaussian_kernels(2 * self.sigma, image.relative_spacing)
        ]


def _tried(gray: Image, sigma: float) -> tuple[float, float, float]:
    """How well spots stand out at a scale, that scale, and their level in working units."""
    measure = partial(_peaks_and_pits, sigma=sigma, spacing=gray.relative_spacing)
    both = map_tiles(gray, measure, Spots(sigma).halo(gray), channels=2)
    radii = [spanned * round(sigma) for spanned in gray.window_radii]
    least = _ROUNDING * float(np.ptp(gray.limits)) or 1
    is_top = (both == extreme(both, None, True, radii)) & (both > least)
    peaks, pits = (np.sort(each[tops])[::-1] for each, tops in zip(both, is_top, strict=True))
    pits = np.r_[pits, np.full(1 + len(peaks), least)]
    # The n-th peak has to outdo a pit whose rank grows with n, as in a false discovery rate.
    levels = _MARGIN * pits[(_FALSE_SHARE * np.arange(len(peaks))).astype(int)]
    if not (count := int(np.max(np.flatnonzero(peaks > levels), initial=-1)) + 1):
        return 0, sigma, _MARGIN * float(pits[0])
    level = float(levels[count - 1])
    typical = float(np.median(peaks[:count]))
    return float(np.log(peaks[:count] / level).sum()), sigma, max(level, _OF_TYPICAL * typical)


def _peaks_and_pits(
    values: Array, mask: Array | None, sigma: float, spacing: tuple[float, ...]
) -> Array:
    """Of a tile (1, z, y, x). They are measured within slices, where a microscope is sharpest."""
    fine, wide = (
        weighted_mean(values[0], mask, gaussian_kernels(n * sigma, spacing)) for n in (1, 2)
    )
    found = np.zeros((2, *fine.shape), f32)
    slope = (
        np.hypot(fine[:, 2:, 1:-1] - fine[:, :-2, 1:-1], fine[:, 1:-1, 2:] - fine[:, 1:-1, :-2]) / 2
    )
    curvatures = sigma**2 * (_curvatures(fine, _FOR_OBLONG) - 4 * _OF_WIDER * _curvatures(wide))
    found[:, :, 1:-1, 1:-1] = curvatures - _OF_SLOPE * sigma * slope
    return found if mask is None else found * extreme(mask.astype(f32), None, False, (0, 1, 1))


def _curvatures(values: Array, oblong: float = 1) -> Array:
    """The least curvature down, and the least up, by the Hessian's eigenvalues; 0 at a saddle."""
    middle = values[:, 1:-1, 1:-1]
    up = values[:, :-2]
    down = values[:, 2:]
    yy = up[..., 1:-1] + down[..., 1:-1] - 2 * middle
    xx = values[:, 1:-1, :-2] + values[:, 1:-1, 2:] - 2 * middle
    xy = up[..., :-2] + down[..., 2:] - up[..., 2:] - down[..., :-2]
    mean = (xx + yy) / 2
    spread = np.sqrt(np.square(xx - yy) / 4 + np.square(xy) / 16)
    return np.maximum([-mean - oblong * spread, mean - oblong * spread], 0)
