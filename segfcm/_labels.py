"""Between a grid and the solver: pixels to points, and memberships back to labels."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from segfcm._prepare.grid import Grid
from segfcm._prepare.scaling import Scaling
from segfcm._solver.parameters import Extent
from segfcm._solver.solve import Points, Solution
from segfcm._threads import parallel_map

Array = np.ndarray
_CHUNK = 1 << 17


class Problem:
    """A scaled grid as the solver's points.

    Without a penalty, pixels of one value share their memberships, so a gray integer image is
    solved on its histogram.
    """

    def __init__(self, grid: Grid, scaling: Scaling) -> None:
        self._grid, self._scaling = grid, scaling
        self._inside = None if grid.inside is None else grid.inside.ravel()
        self._by_levels = False

    def points(self, spatial: bool) -> Points:
        self._by_levels = not spatial and self._grid.codes is not None
        return self._histogram[2] if self._by_levels else self._pixels

    def extent(self, with_radius: bool) -> Extent:
        low, high = self._scaling.scaled(np.array(self._grid.limits))
        radius = float(np.linalg.norm(np.maximum(abs(low), abs(high))))
        if with_radius and len(low) > 1:
            values = self._pixels.values
            radius = float(np.sqrt(np.einsum("cn,cn->n", values, values).max()))
        return Extent(float(np.linalg.norm(high - low)), radius)

    @cached_property
    def _pixels(self) -> Points:
        values = self._scaling.columns(self._grid.flat)
        if self._inside is not None:
            values *= self._inside
        return Points(values, self._grid.shape[1:], self._inside, spacing=self._grid.spacing)

    @cached_property
    def _codes(self) -> Array:
        assert self._grid.codes is not None
        codes = self._grid.codes.ravel()
        return codes.astype(f"u{codes.itemsize}", copy=False)

    @cached_property
    def _histogram(self) -> tuple[Array, Array, Points]:
        """The codes that occur, their counts, and their values as weighted points."""
        assert self._grid.codes is not None
        counts = _count(self._codes, self._inside, 1 << 8 * self._codes.itemsize)
        present = np.flatnonzero(counts)
        levels = present.astype(self._grid.codes.dtype).astype(np.float32)[None]
        mass = counts[present].astype(np.float32)
        return present, counts[present], Points(self._scaling.columns(levels), mass=mass)

    def labelled(
        self, solution: Solution, order: Array, threads: int
    ) -> tuple[Array, list[int], Callable[[], Array]]:
        """For the last `points` solved: labels, their counts, and memberships when called for.

        Label 1 is the class `order[0]`.
        """
        u, shape, inside = solution.memberships, self._grid.shape, self._inside
        labels = _strongest(u, order, threads)
        if not self._by_levels:
            counts = _count(labels, None, len(order) + 1)
            ordered = np.array_equal(order, np.arange(len(order)))
            return (
                labels.reshape(shape),
                counts[1:].tolist(),
                lambda: (u if ordered else u[order]).reshape(-1, *shape),
            )
        codes, (present, sizes, _) = self._codes, self._histogram

        def spread_out(rows: Array) -> Array:
            table = np.zeros((len(rows), 1 << 8 * codes.itemsize), rows.dtype)
            table[:, present] = rows
            out = np.empty((len(rows), len(codes)), rows.dtype)
            for at in range(0, len(codes), _CHUNK):
                out[:, at : at + _CHUNK] = table.take(codes[at : at + _CHUNK], axis=1)
            if inside is not None:
                out *= inside
            return out.reshape(-1, *shape)

        counts = np.zeros(len(order) + 1, np.int64)
        np.add.at(counts, labels, sizes)
        return spread_out(labels[None])[0], counts[1:].tolist(), lambda: spread_out(u[order])


def _count(values: Array, inside: Array | None, length: int) -> Array:
    counts = np.zeros(length, np.int64)
    for at in range(0, len(values), _CHUNK):
        part = values[at : at + _CHUNK]
        counts += np.bincount(
            part if inside is None else part[inside[at : at + _CHUNK]], None, length
        )
    return counts


def _strongest(u: Array, order: Array, threads: int) -> Array:
    """The label of each point's largest membership; 0 where it has none. Ties go to the lower."""
    labels = np.zeros(u.shape[1], np.min_scalar_type(len(order)))

    def fill(at: int) -> None:
        part, out = u[:, at : at + _CHUNK], labels[at : at + _CHUNK]
        top = part.max(axis=0)
        for rank, k in enumerate(order[::-1], 1):
            np.maximum(out, (part[k] == top) * labels.dtype.type(rank), out=out)
        out[...] = (labels.dtype.type(len(order)) - out + 1) * (top > 0)

    parallel_map(fill, range(0, len(labels), _CHUNK), threads)
    return labels
