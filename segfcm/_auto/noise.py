"""How noisy an image is."""

from dataclasses import dataclass

import numpy as np

from segfcm._prepare.grid import Grid
from segfcm._prepare.sampling import neighborhoods, window

Array = np.ndarray
_NORMAL_MAD = 0.6745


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
    def of(cls, grid: Grid, size: int = 4096) -> "Windows":
        offsets = window(grid.reach)
        axial = offsets[np.abs(offsets).sum(axis=1) == 1]
        probes = np.concatenate([offsets, *(axial * distance for distance in (2, 3, 4))])
        values, present = neighborhoods(grid, probes, size)
        arms = values[:, len(offsets) :].reshape(len(values), 3, len(axial), values.shape[2])
        still = ((arms[:, 0] == arms[:, 1]) & (arms[:, 1] == arms[:, 2])).all(axis=0)
        still &= present[len(present) - len(axial) :]
        whole = present[: len(offsets)].all(axis=0)
        return cls(values[:, : len(offsets)], offsets, whole, whole & ~still.any(axis=0))

    @property
    def middle(self) -> Array:
        return self.values[:, len(self.offsets) // 2]

    @property
    def means(self) -> Array:
        return self.values.mean(axis=1, dtype=float).astype(np.float32)

    @property
    def details(self) -> Array:
        """Second differences along every axis at once, scaled so that white noise keeps its size.

        Slopes and straight edges along an axis leave no trace in them.
        """
        stencil = np.where(self.offsets == 0, -2.0, 1.0).prod(axis=1)
        if len(stencil) == 1:
            return np.zeros_like(self.middle)
        return np.einsum("o,con->cn", stencil / np.linalg.norm(stencil), self.values)

    def deviation(self, among: Array | bool = True) -> float:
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
