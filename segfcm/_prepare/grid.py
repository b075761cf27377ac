"""The working copy of an image, and how to walk over it in tiles."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from segfcm._threads import parallel_map

Box = tuple[slice, ...]


@dataclass(frozen=True)
class Grid:
    """Float32 `values` as (channels, frames, z, y, x), where input = origin + unit · value.

    Frames, such as time points, share their classes and are not neighbors. Values outside
    `inside` are 0. Frames that were cut from a larger image have their `corners` (frames, 3) in
    its `extent`. `codes` are the input's own pixels, kept while they are gray integers of at most
    16 bits that nothing has changed.
    """

    values: np.ndarray
    origin: np.ndarray
    unit: float = 1.0
    inside: np.ndarray | None = None
    spacing: tuple[float, ...] = (1.0, 1.0, 1.0)
    corners: np.ndarray | None = None
    extent: tuple[int, ...] | None = None
    codes: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[1:]

    @property
    def flat(self) -> np.ndarray:
        return self.values.reshape(len(self.values), -1)

    @cached_property
    def count(self) -> int:
        return self.values[0].size if self.inside is None else int(np.count_nonzero(self.inside))

    @property
    def steps(self) -> tuple[float, ...]:
        """The length of a step along z, y and x, in finest steps; infinite along a flat axis."""
        lengths = [
            s if n > 1 else np.inf for s, n in zip(self.spacing, self.shape[1:], strict=True)
        ]
        finest = min(*lengths, max(self.spacing))
        return tuple(length / finest for length in lengths)

    @property
    def reach(self) -> tuple[int, ...]:
        """1 for each axis that a 3×3 window spans: neither flat nor at least twice as coarse."""
        return tuple(int(step < 2) for step in self.steps)

    @property
    def brightness(self) -> "Grid":
        """The mean of the channels."""
        if len(self.values) == 1:
            return self
        mean = self.values.mean(axis=0, keepdims=True)
        return replace(self, values=mean, origin=self.origin.mean(keepdims=True))

    def holding(self, values: np.ndarray) -> "Grid":
        return replace(self, values=values, codes=None)

    def to_input(self, points: np.ndarray) -> np.ndarray:
        """Rows of working values, in the input's units."""
        return self.origin + self.unit * np.asarray(points, float)

    def from_input(self, points: np.ndarray | float) -> np.ndarray:
        return (np.asarray(points, float) - self.origin) / self.unit

    @cached_property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest value of each channel."""
        low, high = self.flat.min(axis=1), self.flat.max(axis=1)
        if self.inside is not None and not (np.all(low < 0) and np.all(high > 0)):
            kept = self.flat[:, self.inside.ravel()]
            low, high = kept.min(axis=1), kept.max(axis=1)
        return low, high


def boxes(shape: Sequence[int], sides: Sequence[int]) -> Iterator[Box]:
    """Boxes of nearly equal size, at most `sides`, that cover `shape`."""
    cuts = []
    for size, side in zip(shape, sides, strict=True):
        parts = -(-size // side)
        cuts.append([slice(size * i // parts, size * (i + 1) // parts) for i in range(parts)])
    return itertools.product(*cuts)


def widen(box: Box, halo: Sequence[int], shape: Sequence[int]) -> tuple[Box, Box]:
    """The box with its halo, and where the box lies in that."""
    outer = tuple(
        slice(max(part.start - extra, 0), min(part.stop + extra, size))
        for part, extra, size in zip(box, halo, shape, strict=True)
    )
    inner = tuple(
        slice(part.start - wide.start, part.stop - wide.start)
        for part, wide in zip(box, outer, strict=True)
    )
    return outer, inner


def by_tiles(
    grid: Grid,
    work: Callable[[np.ndarray, np.ndarray | None], np.ndarray],
    halo: Sequence[int],
    threads: int,
) -> np.ndarray:
    """`work(values, inside)` on overlapping tiles (channels, z, y, x), joined into one array.

    Tiles keep the temporary arrays in the cache. They do not depend on the number of threads.
    """
    side = max(96 if grid.shape[1] > 1 else 272, 6 * max(halo))
    out = np.zeros_like(grid.values)

    def fill(box: Box) -> None:
        outer, inner = widen(box, (0, *halo), grid.shape)
        inside = None if grid.inside is None else grid.inside[outer][0]
        if inside is not None and not inside.any():
            return
        values = grid.values[:, *outer][:, 0]
        done = work(values, None if inside is None or inside.all() else inside)[:, *inner[1:]]
        out[:, *box][:, 0] = done if inside is None else np.where(inside[inner[1:]], done, 0)

    width = side if grid.shape[2] > 1 else side * side
    parallel_map(fill, list(boxes(grid.shape, (1, side, side, width))), threads)
    return out
