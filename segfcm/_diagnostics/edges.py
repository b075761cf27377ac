"""How well the borders between labels lie on the edges of a small picture."""

import numpy as np

from segfcm._image.image import Array, Image
from segfcm._image.local import gaussian_kernels, local_mean, weighted_mean


class Edges:
    """The steps between neighbors in a picture after a blur, as multiples of their mean."""

    def __init__(self, picture: Image, sigma: float) -> None:
        kernels = gaussian_kernels(sigma, picture.relative_spacing)
        self.blurred = weighted_mean(picture.values, picture.mask, kernels)
        self._inside = None if picture.mask is None else pairs(picture.mask, np.logical_and)
        steps = self._kept(np.sqrt(np.square(pairs(self.blurred, np.subtract)).sum(axis=0)))
        self.mean_step = float(steps.sum()) / max(steps.size, 1) + 1e-20
        self.steps = steps / self.mean_step

    def _kept(self, values: Array) -> Array:
        return values if self._inside is None else values[self._inside]

    def borders(self, labels: Array) -> Array:
        """Whether each pair of neighbors has two labels."""
        return self._kept(pairs(labels, np.not_equal))

    def contrast(self, labels: Array) -> float | None:
        """The mean step across the borders; None if there are none."""
        borders = self.borders(labels)
        return float(self.steps[borders].mean()) if borders.any() else None

    def correlation(self, labels: Array) -> float:
        """Pearson's, between the steps and the borders."""
        borders = self.borders(labels)
        if not 0 < (count := np.count_nonzero(borders)) < borders.size:
            return 0.0
        odds = count / (borders.size - count)
        return float((self.steps[borders].mean() - 1) * odds**0.5 / (self.steps.std() + 1e-9))


def smoothed_labels(labels: Array) -> Array:
    """The commonest label in each 3×3 window of (frames, z, y, x)."""
    best, most = np.zeros_like(labels), np.zeros(labels.shape, np.float32)
    for label in range(int(labels.max()) + 1):
        votes = local_mean((labels == label).astype(np.float32), None, (0, 1, 1))
        best[votes > most] = label
        np.maximum(most, votes, out=most)
    return best


def pairs(values: Array, combine: np.ufunc) -> Array:
    """Something of each pair of neighbors along y and x in (..., frames, z, y, x)."""
    down = combine(values[..., 1:, :], values[..., :-1, :])
    across = combine(values[..., 1:], values[..., :-1])
    return np.concatenate(
        [each.reshape(*values.shape[:-4], -1) for each in (down, across)], axis=-1
    )
