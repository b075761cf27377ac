"""How noisy an image is."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from segfcm._prepare.filters import median_of
from segfcm._prepare.grid import Grid
from segfcm._prepare.sampling import neighborhoods, window
from segfcm._prepare.scaling import Scaling
from segfcm._solver import kmeans

Array = np.ndarray
_NORMAL_MAD = 0.6745
CRISP = 0.025  # classes with less blur than this do not overlap


@dataclass(frozen=True)
class Removed:
    """The noise that filters took: its σ in working units, and whether it had salt and pepper."""

    deviation: float = 0.0
    impulses: bool = False


@dataclass(frozen=True)
class Windows:
    """Sampled 3×3 (or 3×3×3) windows, as (channels, offsets, n); the pixel is in the middle.

    `whole` marks those that lie in the image and mask, and `lively` those of them with no constant
    run beside them, as a zeroed border or a clean drawing has.
    """

    values: Array
    offsets: Array
    whole: Array
    lively: Array

    @classmethod
    def of(cls, grid: Grid, size: int = 4096, stride: int = 1) -> "Windows":
        offsets = window(grid.reach)
        axial = offsets[np.abs(offsets).sum(axis=1) == 1]
        probes = np.concatenate([offsets * stride, *(axial * (stride + i) for i in (1, 2, 3))])
        values, present = neighborhoods(grid, probes, size)
        arms = values[:, len(offsets) :].reshape(len(values), 3, len(axial), values.shape[2])
        still = ((arms[:, 0] == arms[:, 1]) & (arms[:, 1] == arms[:, 2])).all(axis=0)
        still &= present[len(present) - len(axial) :]
        whole = np.asarray(present[: len(offsets)].all(axis=0))
        return cls(values[:, : len(offsets)], offsets, whole, whole & ~still.any(axis=0))

    @property
    def middle(self) -> Array:
        return self.values[:, len(self.offsets) // 2]

    @property
    def means(self) -> Array:
        return self.values.mean(axis=1, dtype=float).astype(np.float32)

    @cached_property
    def slopes(self) -> Array:
        """The squared gradient, up to a factor."""
        return np.square(np.einsum("oa,con->can", self.offsets, self.values)).sum(axis=(0, 1))

    @cached_property
    def departures(self) -> Array:
        """How far each pixel lies from its window's median: edges do not count, thin lines do."""
        return np.abs(self.middle - median_of(list(self.values.swapaxes(0, 1))))

    @cached_property
    def details(self) -> Array:
        """Second differences along every axis at once, scaled so that white noise keeps its size.

        Slopes and straight edges along an axis leave no trace in them.
        """
        stencil = np.where(self.offsets == 0, -2.0, 1.0).prod(axis=1)
        if len(stencil) == 1:
            return np.zeros_like(self.middle)
        return np.einsum("o,con->cn", stencil / np.linalg.norm(stencil), self.values)

    def labels(self, scaling: Scaling, centers: Array) -> tuple[Array, Array]:
        """For each (offset, n): the nearest of the scaled centers, and the squared distance."""
        values = scaling.columns(self.values.reshape(len(self.values), -1))
        labels, residuals = kmeans.nearest(values, centers)
        return labels.reshape(self.values.shape[1:]), residuals.reshape(self.values.shape[1:])

    def deviation(self, among: Array | np.bool | bool = True) -> float:
        """The noise's σ in one channel, from the median detail. A clean drawing has none."""
        chosen = self.lively & among
        if np.count_nonzero(chosen) < max(12, 0.01 * len(chosen)):
            return 0.0
        values = self.values[:, :, chosen]
        beside = values[:, np.abs(self.offsets).sum(axis=1) == 1]
        if not beside.size or np.mean((beside == self.middle[:, None, chosen]).all(axis=0)) > 0.45:
            return 0.0
        typical = np.median(np.abs(self.details[:, chosen]), axis=1) / _NORMAL_MAD
        return float(np.sqrt(np.mean(np.square(typical))))


def grain(grid: Grid, white: float) -> float:
    """The σ of noise whose grains are wider than a pixel, as after resampling; else 0.

    Such noise shows in wider second differences. So do shapes, but not everywhere, and not
    with a bell's quantiles.
    """
    windows = Windows.of(grid, stride=2)
    varied = windows.whole & (windows.values != windows.middle[:, None]).any(axis=(0, 1))
    everywhere = np.count_nonzero(windows.lively) > max(0.8 * np.count_nonzero(varied), 500)
    if not everywhere or windows.deviation() < 2.2 * white:
        return 0.0
    details = np.abs(windows.details[:, windows.lively])
    low, middle, high, top = np.quantile(details, (0.25, 0.5, 0.75, 0.9))
    bell = high < 4.1 * low and top < 2.8 * middle  # a bell has 3.61 and 2.44
    return Windows.of(grid, stride=3).deviation() if bell else 0.0
