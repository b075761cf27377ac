"""Small windows around sampled pixels, on which noise and borders are measured."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from segfcm._image.image import Array, Image
from segfcm._image.local import median_of
from segfcm._image.sampling import neighborhoods, window_offsets
from segfcm._solver import kmeans

_NORMAL_MAD = 0.6745  # the median of |x| for a standard normal x
_FEWEST_WINDOWS, _LEAST_SHARE = 12, 0.01  # a median of fewer windows says nothing of the noise
_DRAWING_REPEATS = 0.45  # where so many neighbors equal the pixel, the details are edges


@dataclass(frozen=True)
class Windows:
    """Sampled 3×3 (or 3×3×3) windows, as (channels, offsets, n); the pixel is in the middle.

    `complete` marks those that lie in the image and mask. `varying` marks those of them with no
    constant run beside them, as a zeroed border or a clean drawing has.
    """

    values: Array
    offsets: Array
    complete: Array
    varying: Array

    @classmethod
    def of(cls, image: Image, size: int = 4096, stride: int = 1) -> "Windows":
        """About `size` windows whose pixels lie `stride` apart."""
        offsets = window_offsets(image.window_radii)
        axial = offsets[np.abs(offsets).sum(axis=1) == 1]
        probes = np.concatenate([offsets * stride, *(axial * (stride + i) for i in (1, 2, 3))])
        values, present = neighborhoods(image, probes, size)
        arms = values[:, len(offsets) :].reshape(len(values), 3, len(axial), values.shape[2])
        constant = ((arms[:, 0] == arms[:, 1]) & (arms[:, 1] == arms[:, 2])).all(axis=0)
        constant &= present[len(present) - len(axial) :]
        complete = np.asarray(present[: len(offsets)].all(axis=0))
        return cls(values[:, : len(offsets)], offsets, complete, complete & ~constant.any(axis=0))

    @property
    def middle(self) -> Array:
        return self.values[:, len(self.offsets) // 2]

    @property
    def means(self) -> Array:
        return self.values.mean(axis=1, dtype=float).astype(np.float32)

    @cached_property
    def squared_gradients(self) -> Array:
        """The squared gradient, up to a factor."""
        return np.square(np.einsum("oa,con->can", self.offsets, self.values)).sum(axis=(0, 1))

    @cached_property
    def median_residuals(self) -> Array:
        """How far each pixel lies from its window's median: edges do not count, thin lines do."""
        return np.abs(self.middle - median_of(list(self.values.swapaxes(0, 1))))

    @cached_property
    def second_differences(self) -> Array:
        """Second differences along every axis at once, scaled so that white noise keeps its size.

        Slopes and straight edges along an axis leave no trace in them.
        """
        stencil = np.where(self.offsets == 0, -2.0, 1.0).prod(axis=1)
        if len(stencil) == 1:
            return np.zeros_like(self.middle)
        return np.einsum("o,con->cn", stencil / np.linalg.norm(stencil), self.values)

    def nearest(self, centers: Array) -> tuple[Array, Array]:
        """For each (offset, n): the nearest center, and the squared distance to it."""
        labels, residuals = kmeans.nearest(self.values.reshape(len(self.values), -1), centers)
        return labels.reshape(self.values.shape[1:]), residuals.reshape(self.values.shape[1:])

    def noise_sigma(self, among: Array | np.bool | bool = True) -> float:
        """The noise's σ in one channel, from the median second difference. A drawing has none."""
        chosen = self.varying & among
        if np.count_nonzero(chosen) < max(_FEWEST_WINDOWS, _LEAST_SHARE * len(chosen)):
            return 0.0
        beside = self.values[:, :, chosen][:, np.abs(self.offsets).sum(axis=1) == 1]
        repeats = (beside == self.middle[:, None, chosen]).all(axis=0)
        if not beside.size or repeats.mean() > _DRAWING_REPEATS:
            return 0.0
        typical = np.median(np.abs(self.second_differences[:, chosen]), axis=1) / _NORMAL_MAD
        return float(np.sqrt(np.mean(np.square(typical))))
