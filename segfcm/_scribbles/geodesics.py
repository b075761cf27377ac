"""Distances along the cheapest paths, by raster scans (Toivanen 1996)."""

import math

import numpy as np
from numpy import float32 as f32

from segfcm._image.image import Array
from segfcm._jit.jit import compiled
from segfcm._jit.loop import Float1D, Float3D

_ROUNDS = 2  # of scans in both directions


def distances(costs: Array, seeds: Array, steps: Array, growth_length: float, far: float) -> Array:
    """From the cells `seeds` (3, n). `costs` are for one pixel, and a cell has `steps` pixels.

    A distance also grows by a factor of e over the `growth_length`, and is at most `far`.
    """
    found = np.full(np.add(costs.shape, 2), far, f32)
    inner = found[1:-1, 1:-1, 1:-1]
    inner[*seeds] = 0
    lengths = np.array([steps[0], steps[1], steps[2], math.hypot(*steps[1:])], f32)
    costs = np.ascontiguousarray(costs, f32)
    growths = 1 + lengths / f32(growth_length)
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
            row = found[z + 1, y + 1]
            cost = costs[z, y]
            behind = found[z + 1 - direction, y + 1]
            above = found[z + 1, y + 1 - direction]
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
