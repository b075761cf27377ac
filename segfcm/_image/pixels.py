"""The sampler of pixels, alone or with the small windows around them."""

import itertools
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from segfcm._image.image import Array, Image
from segfcm._image.local import median_of, window_offsets

SIZE = 16_384
_BINS = 256
_TAIL = 0.0005
_MOST_VALUES = 1 << 21  # in one sample, however many channels there are
# Steps of an additive recurrence that fills up to four dimensions evenly (powers of 1/φ₄).
_STRIDES = 1.1673039782614187 ** -np.arange(1, 5)


_NORMAL_MAD = 0.6745  # the median of |x| for a standard normal x
_FEWEST_WINDOWS, _LEAST_SHARE = 12, 0.01  # a median of fewer windows says nothing of the noise
_DRAWING_REPEATS = 0.45  # where so many neighbors equal the pixel, the details are edges


def affordable(size: int, values_each: int) -> int:
    """A sample's size, lowered where its pixels have so many values that memory would suffer."""
    return min(size, max(64, _MOST_VALUES // values_each))


def sample_indices(image: Image, size: int = SIZE) -> np.ndarray:
    """Flat indices of about `size` pixels inside the mask.

    A flipped or transposed image gives the same pixels, so estimates do not depend on orientation.
    """
    total = image.values[0].size
    inside = None if image.mask is None else image.mask.ravel()
    if image.count <= size * 3 // 2:
        return np.arange(total) if inside is None else np.flatnonzero(inside)
    if inside is None:
        return _scatter(image.shape, size)
    if image.count < total // 32:
        return np.flatnonzero(inside)[np.arange(size) * image.count // size]
    chosen = _scatter(image.shape, size * round(total / image.count))
    return chosen[inside[chosen]]


def sample_pixels(image: Image, size: int = SIZE) -> np.ndarray:
    """The values (channels, n) at `sample_indices`."""
    return values_at(image.values, sample_indices(image, size))


def channel_quantiles(image: Image, tail: float = 0.01) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's low and high values in the input's units, without the `tail` at either end.

    Channels that share a unit share these too. The high value is above the low one.
    """
    low, high = np.quantile(sample_pixels(image), (tail, 1 - tail), axis=1)
    if np.all(high <= low):
        low, high = image.limits
    low = image.to_input(low)
    high = image.to_input(high)
    if not image.separate_units:
        low = np.full_like(low, low.min())
        high = np.full_like(high, high.max())
    return low, np.where(high > low, high, np.maximum(low + image.unit, np.nextafter(low, np.inf)))


def values_at(values: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """(channels, n) from (channels, frames, z, y, x) at flat indices, with no copy of the rest."""
    if values.flags.c_contiguous:
        if len(values) == 1:  # taking along the only axis is twice as fast
            return values.ravel().take(indices)[None]
        return values.reshape(len(values), -1).take(indices, axis=1)
    frame, z, y, x = np.unravel_index(indices, values.shape[1:])
    return values[:, frame, z, y, x]


@lru_cache(maxsize=8)
def _scatter(shape: tuple[int, ...], size: int) -> np.ndarray:
    """An even scatter, with all its mirror images."""
    axes = sorted((axis for axis in (1, 2, 3) if shape[axis] > 1), key=lambda axis: -shape[axis])
    lengths = [shape[axis] for axis in axes]
    orders = [o for o in itertools.permutations(axes) if [shape[axis] for axis in o] == lengths]
    spots = np.outer(_STRIDES, np.arange(1, 2 + size // (len(orders) << len(axes)))) % 1
    strides = np.cumprod((1, *shape[:0:-1]))[::-1]
    found = []
    for order, flips in itertools.product(orders, itertools.product((0, 1), repeat=len(axes))):
        index = (spots[3] * shape[0]).astype(np.intp) * strides[0]
        for axis, flip, spot in zip(order, flips, spots, strict=False):
            at = (spot * ((shape[axis] + 1) // 2)).astype(np.intp)
            index += (shape[axis] - 1 - at if flip else at) * strides[axis]
        found.append(index)
    chosen = np.sort(np.concatenate(found))
    chosen.flags.writeable = False
    return chosen


def neighborhoods(image: Image, offsets: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Values (channels, offsets, n) around sampled pixels, and which are in the image and mask.

    `offsets` is (offsets, 3). Where a neighbor is missing, the pixel's own value stands in.
    """
    chosen = sample_indices(image, affordable(size, len(image.values) * len(offsets)))
    return values_around(image, chosen, offsets)


def values_around(
    image: Image, chosen: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The same around the pixels with these flat indices."""
    strides = np.cumprod((1, *image.shape[:1:-1]))[::-1]
    index = (offsets @ strides)[:, None] + chosen
    present = np.ones(index.shape, bool)
    for along, length, stride in zip(offsets.T, image.shape[1:], strides, strict=True):
        if along.any():
            at = chosen // stride % length
            near_edge = np.flatnonzero((at < -along.min()) | (at >= length - along.max()))
            places = at[near_edge] + along[:, None]
            present[:, near_edge] &= (places >= 0) & (places < length)
            index[:, near_edge] = np.where(
                present[:, near_edge], index[:, near_edge], chosen[near_edge]
            )
    if image.mask is not None:
        present &= image.mask.ravel()[index]
        index = np.where(present, index, chosen)
    return values_at(image.values, index), present


def few_values(image: Image, limit: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The distinct pixels (channels, n) and their counts, if a sample has at most `limit`."""
    seen = sample_pixels(image, max(SIZE, 4 * limit))
    if len(np.unique(seen[0, :: 1 + seen.shape[1] // (8 * limit)])) > limit:
        return None
    if len(distinct(seen)[1]) > limit:
        return None
    return distinct(image.flat if image.mask is None else image.flat[:, image.mask.ravel()])


def without_tails(points: np.ndarray) -> np.ndarray:
    """Points (channels, n) with their few extremes clipped, which must not set a class's spread."""
    limits = np.quantile(points, (_TAIL, 1 - _TAIL), axis=1, keepdims=True)
    return np.clip(points, *limits).astype(np.float32)


def distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct columns of (channels, n), in order, and their counts."""
    ordered = np.sort(points, axis=1) if len(points) == 1 else points[:, np.lexsort(points[::-1])]
    return _count_runs(ordered)


def condensed(points: np.ndarray, classes: int) -> tuple[np.ndarray, np.ndarray]:
    """Fewer, weighted points that cluster alike, in an order that ignores the pixels' order."""
    if len(points) == 1 and (width := float(np.ptp(points))):
        bins = max(_BINS, 8 * classes)
        # The odd shift keeps the edges of the bins away from the round values that images hold.
        index = ((points[0] - points.min()) * ((bins - 1) / width) + 0.4142).astype(np.intp)
        mass = np.bincount(index)
        sums = np.bincount(index, points[0])
        if np.count_nonzero(mass) >= 8 * classes:
            return (sums[mass > 0] / mass[mass > 0])[None].astype(np.float32), mass[mass > 0]
    blend = np.sqrt(np.arange(2.0, len(points) + 2))
    order = np.argsort((points * blend[:, None]).sum(axis=0))
    order = order[:: max(1, len(order) // max(4096, 40 * classes))] if len(points) > 1 else order
    return _count_runs(points[:, order])


def _count_runs(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first column of each run of equal columns, and the run's length."""
    starts = np.flatnonzero(np.r_[True, (points[:, 1:] != points[:, :-1]).any(axis=0)])
    return points[:, starts], np.diff(starts, append=points.shape[1])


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
