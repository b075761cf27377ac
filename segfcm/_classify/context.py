"""A regression on context features, whose log odds add to those of the single pixels."""

from dataclasses import dataclass

import numpy as np

from segfcm._image.grid import interpolated
from segfcm._image.image import Array, Box, Image, per_channel
from segfcm._image.local import extreme
from segfcm._image.tiles import placed_in
from segfcm._steps.features.context import ContextFeatures, Window
from segfcm._steps.features.multiscale import Multiscale
from segfcm._threads import one_blas_thread, parallel_map, thread_count

_SLACK = 4  # pixels
_WINDOWS_FOR_THREAD = 2  # at a time, since those that are in the cache take no time


@dataclass(frozen=True, eq=False)
class Context:
    """`weights` (features, k) and `bias` give log odds, which count `strength` times.

    Coarse cells cannot place a border. So each class takes its best odds within a few pixels,
    which leaves the border to the fine features.
    """

    features: ContextFeatures
    weights: Array
    bias: Array
    strength: float

    def halo(self, image: Image) -> list[int]:
        return self.features.halo(image)

    @one_blas_thread()
    def add_log_odds(self, fine: Multiscale, image: Image, odds: Array) -> None:
        """To `odds` (k, frames, z, y, x), in the same order for any number of threads."""
        placed, windows = image.placed(), self.features.windows(image)
        if image.mask is not None:
            windows = [each for each in windows if image.mask[_counted(each)[0]].any()]
        step = _WINDOWS_FOR_THREAD * thread_count()
        for at in range(0, len(windows), step):
            some = windows[at : at + step]
            found = parallel_map(lambda window: self._of_window(fine, placed, window), some)
            for window, terms in zip(some, found, strict=True):
                odds[:, *_counted(window)[0]] += terms[:, None]

    def _of_window(self, fine: Multiscale, image: Image, window: Window) -> Array:
        maps, inner = self.features.maps(fine, image.crop(window.outer)), _counted(window)[1]
        cells = maps.mixed(self.weights) + per_channel(self.bias, 4)
        cells -= cells.max(axis=0)
        cells -= np.log(np.exp(np.maximum(cells, -30)).sum(axis=0))
        radii = [int(stride >= _SLACK) for stride in maps.strides[0]]
        cells = extreme(cells, None, True, radii) * np.float32(self.strength)
        terms = interpolated(cells, maps.strides[0], placed_in(maps.box, inner))
        for axis, (shares, part) in enumerate(zip(window.shares, inner, strict=True)):
            if shares[part].min() < 1:
                terms *= per_channel(shares[part], 3 - axis)
        return terms


def _counted(window: Window) -> tuple[Box, Box]:
    """Where a window has a share: in the image, and in the window."""
    inner = [slice(at[0], at[-1] + 1) for at in map(np.flatnonzero, window.shares)]
    return (window.outer[0], *placed_in(window.outer[1:], inner)), tuple(inner)
