"""Samples of pixels, on which every estimate is made."""

import itertools
from functools import lru_cache

import numpy as np

from segfcm._prepare.grid import Grid

SIZE = 16_384
# Steps of an additive recurrence that fills up to four dimensions evenly (powers of 1/φ₄).
_STRIDES = 1.1673039782614187 ** -np.arange(1, 5)


def sample(grid: Grid, size: int = SIZE) -> np.ndarray:
    """Flat indices of about `size` pixels inside the mask.

    A flipped or transposed image gives the same pixels, so estimates do not depend on orientation.
    """
    total = grid.values[0].size
    inside = None if grid.inside is None else grid.inside.ravel()
    if grid.count <= size * 3 // 2:
        return np.arange(total) if inside is None else np.flatnonzero(inside)
    if inside is None:
        return _scatter(grid.shape, size)
    if grid.count < total // 32:
        return np.flatnonzero(inside)[np.arange(size) * grid.count // size]
    chosen = _scatter(grid.shape, size * round(total / grid.count))
    return chosen[inside[chosen]]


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


def neighborhoods(grid: Grid, offsets: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Values (channels, offsets, n) around sampled pixels, and which are in the image and mask.

    `offsets` is (offsets, 3). Where a neighbor is missing, the pixel's own value stands in.
    """
    chosen = sample(grid, size)
    present = np.ones((len(offsets), len(chosen)), bool)
    index = np.broadcast_to(chosen, present.shape).copy()
    stride = 1
    for axis in (2, 1, 0):
        length, along = grid.shape[axis + 1], offsets[:, axis, None]
        if along.any():
            at = chosen // stride % length
            present &= (at >= -along) & (at < length - along)
            index += along * stride
        stride *= length
    index = np.where(present, index, chosen)
    if grid.inside is not None:
        present &= grid.inside.ravel()[index]
        index = np.where(present, index, chosen)
    return grid.flat.take(index, axis=1), present


def window(reach: tuple[int, ...], radius: int = 1) -> np.ndarray:
    """The offsets (n, 3) of a full window. The middle row is the pixel itself."""
    spans = [range(-radius * spanned, radius * spanned + 1) for spanned in reach]
    return np.array(list(itertools.product(*spans)))


def few_values(grid: Grid, limit: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The distinct pixels (channels, n) and their counts, if a sample has at most `limit`."""
    seen = grid.flat[:, sample(grid, max(SIZE, 4 * limit))]
    if len(np.unique(seen[0, :: 1 + seen.shape[1] // (8 * limit)])) > limit:
        return None
    if len(distinct(seen)[1]) > limit:
        return None
    return distinct(grid.flat if grid.inside is None else grid.flat[:, grid.inside.ravel()])


def distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct columns of (channels, n), in order, and their counts."""
    ordered = np.sort(points, axis=1) if len(points) == 1 else points[:, np.lexsort(points[::-1])]
    starts = np.flatnonzero(np.r_[True, (ordered[:, 1:] != ordered[:, :-1]).any(axis=0)])
    return ordered[:, starts], np.diff(starts, append=points.shape[1])
