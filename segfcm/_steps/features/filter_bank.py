"""The energy of a tile's texture in several octaves and directions, on a coarse grid.

Each octave of a Gaussian pyramid is filtered with second differences along the axes and their
diagonals, in the manner of Laws (1980) and of Malik and Perona (1990).
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy import float32 as f32

from segfcm._image.grid import cell_means, interpolated
from segfcm._image.image import Array
from segfcm._image.local import gaussian_kernels, weighted_mean

# A saved model has a weight for each feature, so a change to any of this needs a new version.
OCTAVES = 4
REACH = 20  # of the coarsest octave's filter, in the finest pixels
_CELL_OCTAVE = 2  # a cell is as large as a pixel of this octave
_DIAGONAL_GAIN = f32(0.6)  # its longer step would count for more
_SKEW_SIGMA, _SKEW_FLOOR = 4, f32(0.05)
_BRIGHTNESS_WEIGHT, _COLOR_WEIGHT = f32(0.5), f32(2)
MOST_COLORS = 8  # with more channels, only their mean is looked at


@dataclass(frozen=True)
class Grid:
    """A tile that is padded to whole cells of every octave, so that all tiles share one grid.

    Attributes:
        spacing: The size of a pixel, in the finest.
        box: Where the tile lies in the padded one.
        inside: The padded mask as 0 and 1, if there is one.
    """

    spacing: Sequence[float]
    margins: list[tuple[int, int]]
    box: list[slice]
    inside: Array | None

    @classmethod
    def of(
        cls,
        shape: Sequence[int],
        corner: Sequence[int],
        spacing: Sequence[float],
        mask: Array | None,
    ) -> "Grid":
        along = list(zip(shape, corner, _strides(spacing, OCTAVES - 1), strict=True))
        margins = [(at % stride, -(at + size) % stride) for size, at, stride in along]
        box = [slice(at % stride, at % stride + size) for size, at, stride in along]
        inside = None if mask is None else np.pad(mask, margins, "edge").astype(f32)
        return cls(spacing, margins, box, inside)

    @property
    def strides(self) -> list[int]:
        return _strides(self.spacing, _CELL_OCTAVE)

    @property
    def coverage(self) -> Array | None:
        """The share of each cell that is inside the mask."""
        return None if self.inside is None else cell_means(self.inside, self.strides)

    def padded(self, values: Array) -> Array:
        return np.pad(values, self.margins, "symmetric") if np.any(self.margins) else values

    def means(self, padded: Array) -> Array:
        """For each cell, the mean of its pixels inside the mask."""
        if self.inside is None:
            return cell_means(padded, self.strides)
        return _ratio(cell_means(padded * self.inside, self.strides), self.coverage)

    def blurred(self, cells: Array, sigma: float) -> Array:
        """σ is in the finest pixels."""
        sizes = [step * stride for step, stride in zip(self.spacing, self.strides, strict=True)]
        kernels, coverage = gaussian_kernels(sigma, sizes), self.coverage
        if coverage is None:
            return weighted_mean(cells, None, kernels)
        return _ratio(*(weighted_mean(x, None, kernels) for x in (cells * coverage, coverage)))

    def to_pixels(self, cells: Array) -> Array:
        return interpolated(cells, self.strides, self.box)


def directions(rank: int) -> list[tuple[int, ...]]:
    """Steps (z, y, x): along each axis, and then along both diagonals of each pair of axes."""
    axes = np.eye(3, dtype=int)[3 - rank :]
    diagonals = [a + sign * b for a, b in itertools.combinations(axes, 2) for sign in (1, -1)]
    return [tuple(step.tolist()) for step in (*axes, *diagonals)]


def feature_count(rank: int, channels: int) -> int:
    colors = channels if 1 < channels <= MOST_COLORS else 0
    return OCTAVES * (1 + rank * (rank - 1)) + colors + 2


def energies(grid: Grid, gray: Array, rank: int) -> Array:
    """(octaves, directions, cells): the mean size of the second differences of a padded tile."""
    found, inside = [], grid.inside
    for octave in range(OCTAVES):
        strides = _strides(grid.spacing, octave)
        if octave:
            gray, inside = _halved(gray, inside, _strides(grid.spacing, octave - 1), strides)
        # An axis whose pixels are far coarser than this octave cannot show it.
        is_seen = [step <= 1.5 * 2**octave for step in grid.spacing]
        pooling = [max(cell // own, 1) for cell, own in zip(grid.strides, strides, strict=True)]
        repeats = [max(own // cell, 1) for cell, own in zip(grid.strides, strides, strict=True)]
        cells = _octave_energies(gray, inside, directions(rank), is_seen, pooling)
        for axis, count in enumerate(repeats, 1):
            cells = np.repeat(cells, count, axis) if count > 1 else cells
        found.append(cells)
    return np.array(found)


def _halved(
    gray: Array, inside: Array | None, before: list[int], after: list[int]
) -> tuple[Array, Array | None]:
    factors = [new // old for new, old in zip(after, before, strict=True)]
    kernels = [[1.0, 0.5][:factor] for factor in factors]
    if inside is None:
        return cell_means(weighted_mean(gray, None, kernels), factors), None
    sums, inside = (
        cell_means(weighted_mean(x, None, kernels), factors) for x in (gray * inside, inside)
    )
    return _ratio(sums, inside), inside


def _octave_energies(
    gray: Array,
    inside: Array | None,
    steps: list[tuple[int, ...]],
    is_seen: list[bool],
    pooling: list[int],
) -> Array:
    """A direction that cannot be seen gets the mean of the others."""
    margins = [(int(seen),) * 2 for seen in is_seen]
    padded, twice = np.pad(gray, margins, "reflect"), gray + gray
    usable = None if inside is None else np.pad(inside > 0.25, margins, "edge")

    def shifted(values: Array, step: Sequence[int], sign: int) -> Array:
        starts = [int(seen) + sign * along for seen, along in zip(is_seen, step, strict=True)]
        return values[*(slice(at, at + size) for at, size in zip(starts, gray.shape, strict=True))]

    found = {}
    for step in steps:
        if all(seen or not along for seen, along in zip(is_seen, step, strict=True)):
            size = shifted(padded, step, 1) + shifted(padded, step, -1)
            np.abs(np.subtract(size, twice, out=size), out=size)
            if usable is None:
                cells = cell_means(size, pooling)
            else:
                valid = np.logical_and.reduce([shifted(usable, step, s) for s in (-1, 0, 1)])
                cells = _filled(
                    cell_means(size * valid, pooling), cell_means(valid * f32(1), pooling)
                )
            found[step] = cells * _DIAGONAL_GAIN if np.count_nonzero(step) > 1 else cells
    usual = np.mean([*found.values()] or [cell_means(0 * gray, pooling)], axis=0)
    return np.array([found.get(step, usual) for step in steps])


def _filled(sums: Array, weights: Array) -> Array:
    """Their ratio. A cell with no weight takes that of its neighbors."""
    wide = _ratio(*(weighted_mean(x, None, [[1.0, 0.5, 0.1]] * 3) for x in (sums, weights)))
    return np.where(weights > 0, _ratio(sums, weights), wide)


def texture_features(energy: Array, floors: Sequence[float], rank: int) -> Iterator[Array]:
    """For each octave, the mean log energy, and how it differs between crossing directions."""
    pairs = list(itertools.combinations(range(rank), 2))
    pairs += [(at, at + 1) for at in range(rank, energy.shape[1], 2)]
    for octave, floor in zip(energy, floors, strict=True):
        logs = np.log(octave / f32(floor) + 1)  # log1p does not vectorize
        yield logs.mean(axis=0)
        yield from ((logs[a] - logs[b]) * f32(0.5) for a, b in pairs)


def color_features(light: Array) -> Iterator[Array]:
    """The chromaticity of the cells' channels, which are given as shares of white."""
    logs = np.log(np.maximum(light, 0) + f32(0.15))
    yield from (logs - logs.mean(axis=0)) * _COLOR_WEIGHT


def brightness_features(grid: Grid, gray: Array) -> Iterator[Array]:
    """The skewness and the mean of a padded tile whose deviation is about 1."""
    squares = gray * gray
    moments = np.array([grid.means(power) for power in (gray, squares, squares * gray)])
    mean, second, third = grid.blurred(moments, _SKEW_SIGMA)
    variance = np.maximum(second - mean * mean, 0) + _SKEW_FLOOR
    yield np.tanh(
        (third - 3 * mean * second + 2 * mean * mean * mean) / (2 * variance * np.sqrt(variance))
    )
    yield _BRIGHTNESS_WEIGHT * moments[0]


def _strides(spacing: Sequence[float], octave: int) -> list[int]:
    """For each axis, how many pixels make one of this octave."""
    return [
        1 if step == math.inf else 1 << max(octave - round(math.log2(step)), 0) for step in spacing
    ]


def _ratio(sums: Array, weights: Array | None) -> Array:
    return sums if weights is None else sums / (weights + f32(1e-9))
