"""A stroke mends its surroundings: a class is likelier where its marks are geodesically near.

A path costs more across edges, and through what looks like another class (Bai and Sapiro 2007).
Distances are found on cells of two pixels, by raster scans (Toivanen 1996).
"""

import math

import numpy as np
from numpy import float32 as f32

from segfcm._compile.arrays import Float1D, Float3D
from segfcm._compile.jit import compiled
from segfcm._image.grid import cell_means, interpolated
from segfcm._image.image import Array, Box, Image
from segfcm._image.local import gaussian_kernels, weighted_mean
from segfcm._image.tiles import map_rows, placed_in
from segfcm._threads import parallel_map

_EDGE_COST, _OTHER_CLASS_COST = 100, 5  # of a step from black to white; of a pixel of another class
# Within the first distance a mark overrules the features; from the second to the third it fades.
_CLOSE, _NEAR, _FAR = 35, 50, 2000
_ROUNDS = 2  # of scans in both directions
# A distance also grows by a factor of e over this many pixels, so that a mark's reach is bounded.
_GROWTH_LENGTHS = {2: 150, 3: 30}  # by rank


def halo(image: Image) -> list[int]:
    length = _GROWTH_LENGTHS[image.rank]
    reach = length * math.log(1 + _FAR / length) + 8
    return [math.ceil(reach / step) for step in image.relative_spacing]


def favor_near_marks(probabilities: Image, guide: Array, known: Array, strength: float) -> None:
    """In place. `guide` has the edges, from black (0) to white (1); `known` the classes from 1."""
    placed = probabilities.placed()
    for frame in np.flatnonzero(known.any(axis=(1, 2, 3))):
        _in_frame(placed, int(frame), guide[frame], known[frame], strength)


def _in_frame(image: Image, frame: int, guide: Array, known: Array, strength: float) -> None:
    assert image.placement
    strides = [2 if step < 1.5 else 1 for step in image.relative_spacing]
    steps = np.multiply(strides, np.minimum(image.relative_spacing, 1e6))
    along = list(zip(image.placement.corners[frame].tolist(), known.shape, strides, strict=True))
    margins = [(at % stride, -(at + size) % stride) for at, size, stride in along]
    box = [slice(at % stride, at % stride + size) for at, size, stride in along]

    def cells(pixels: Array) -> Array:
        return cell_means(np.pad(pixels, margins, "edge") if np.any(margins) else pixels, strides)

    values = image.values[:, frame]
    marked = np.unravel_index(np.flatnonzero(known > 0), known.shape)  # far faster than `nonzero`
    costs = 1 + _EDGE_COST * _slopes(cells(guide), steps)
    if image.mask is not None:
        costs[cells(image.mask[frame].astype(f32)) == 0] = _FAR
    seeds = (np.add(marked, [[part.start] for part in box]).T // strides).T

    def factors_of(rank: int) -> Array:
        own = costs + _OTHER_CLASS_COST * (1 - cells(values[rank]))
        starts = seeds[:, known[marked] == rank + 1]
        found = _distances(own, starts, steps, _GROWTH_LENGTHS[image.rank])
        factors = np.power((found + f32(_NEAR)) / f32(_FAR), f32(-strength))
        factors *= 1 + np.square(f32(_CLOSE) / (found + 2))
        return np.asarray(factors)

    each = parallel_map(factors_of, range(len(values)))

    def weigh(rows: Box) -> None:
        part, inner = values[:, *rows], placed_in(box, rows)
        for shares, factors in zip(part, each, strict=True):
            shares *= interpolated(factors, strides, inner)
        part /= np.maximum(part.sum(axis=0), f32(1e-30))

    map_rows(weigh, known.shape, 2)


def _slopes(cells: Array, steps: Array) -> Array:
    """The size of the gradient, for each pixel of distance."""
    smooth = weighted_mean(cells, None, gaussian_kernels(2, steps.tolist()))
    squares = np.zeros_like(smooth)
    for axis in np.flatnonzero(np.greater(cells.shape, 1)):
        squares += np.square(np.gradient(smooth, f32(steps[axis]), axis=axis))
    return np.sqrt(squares)


def _distances(costs: Array, seeds: Array, steps: Array, growth_length: float) -> Array:
    """From the cells `seeds` (3, n). `costs` are for one pixel, and a cell has `steps` pixels."""
    found = np.full(np.add(costs.shape, 2), _FAR, f32)
    inner = found[1:-1, 1:-1, 1:-1]
    inner[*seeds] = 0
    lengths = np.array([steps[0], steps[1], steps[2], math.hypot(*steps[1:])], f32)
    costs, growths = np.ascontiguousarray(costs, f32), 1 + lengths / f32(growth_length)
    for direction in (1, -1) * _ROUNDS:
        _scan(found, costs, lengths, growths, direction)
    return inner


@compiled
def _scan(
    found: Float3D, costs: Float3D, lengths: Float1D, growths: Float1D, direction: int
) -> None:
    """Each cell takes the best of its neighbors that came before it. `found` has a rim of one."""
    depth, height, width = costs.shape
    for plane in range(depth):
        z = plane if direction > 0 else depth - 1 - plane
        for line in range(height):
            y = line if direction > 0 else height - 1 - line
            row, cost = found[z + 1, y + 1], costs[z, y]
            behind, above = found[z + 1 - direction, y + 1], found[z + 1, y + 1 - direction]
            for x in range(width):
                straight = min(
                    behind[x + 1] * growths[0] + cost[x] * lengths[0],
                    above[x + 1] * growths[1] + cost[x] * lengths[1],
                )
                slanted = min(above[x], above[x + 2]) * growths[3] + cost[x] * lengths[3]
                row[x + 1] = min(row[x + 1], min(straight, slanted))
            last = row[0]
            for step in range(width):
                x = step if direction > 0 else width - 1 - step
                last = min(row[x + 1], last * growths[2] + cost[x] * lengths[2])
                row[x + 1] = last
