"""The spatial penalties P of equation 3, and the neighborhoods over which they sum.

s1  γ · Σ over the neighbors of u^m in all other classes    (3a)  M2, and M7 to M9
s2  γ/N_R · Σ over the neighbors of (1 − u)^m in this one   (3b)  M3, and M10 to M12
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from segfcm._fcm.arithmetic import ZERO, fill
from segfcm._image.image import Array
from segfcm._jit.jit import helper

NO_PENALTY, S1, S2 = range(3)


# For each nominal size: the axes (z, y, x) that it spans, and on how many a neighbor may differ.
_SHAPES = {2: (1, 1), 4: (2, 1), 8: (2, 2), 6: (3, 1), 18: (3, 2), 26: (3, 3)}


class Layout(NamedTuple):
    """Rows of `width` points, planes of `height` rows, volumes of `depth` planes.

    `rows_apart` is the number of rows between a row and its farthest neighbor.
    """

    width: int
    height: int
    depth: int
    rows_apart: int


@helper
def penalties(
    p: Array, ring: Array, taps: Array, layout: Layout, row: int, k: int, column: int
) -> None:
    """P of class k for a chunk of a row. The ring's last slot holds zeros: no neighbor.

    `column` is where in the ring's rows the point to the left of the chunk lies.
    """
    slots = ring.shape[0] - 1
    y = row % layout.height
    z = row // layout.height % layout.depth
    for dz in (0, -1, 1):
        if dz and not (0 <= z + dz < layout.depth and taps[1, 0] != ZERO):
            continue
        plane = taps[abs(dz)]
        at = row + dz * layout.height
        own = plane[0]
        side = plane[1]
        above = plane[2]
        corner = plane[3]
        mid = ring[at % slots, k, column:]
        up = ring[(at - 1) % slots if above != ZERO and y > 0 else slots, k, column:]
        low = y < layout.height - 1
        down = ring[(at + 1) % slots if above != ZERO and low else slots, k, column:]
        if dz == 0:
            for i in range(p.size):
                p[i] = _around(up, mid, down, i, side, above, corner)
        elif side == ZERO:
            for i in range(p.size):
                p[i] += own * mid[i + 1]
        else:
            for i in range(p.size):
                p[i] += own * mid[i + 1] + _around(up, mid, down, i, side, above, corner)


@helper
def _around(up: Array, mid: Array, down: Array, i: int, side: f32, above: f32, corner: f32) -> f32:
    return (
        side * (mid[i] + mid[i + 2])
        + above * (up[i + 1] + down[i + 1])
        + corner * ((up[i] + up[i + 2]) + (down[i] + down[i + 2]))
    )


@helper
def sum_of_others(slot: Array) -> None:
    """Turn each class's u^m into the sum over the other classes (S-I). The last row is spare."""
    classes = slot.shape[0] - 1
    total = slot[classes]
    fill(total, ZERO)
    for k in range(classes):
        t = slot[k]
        for i in range(t.size):
            total[i] += t[i]
    for k in range(classes):
        t = slot[k]
        for i in range(t.size):
            t[i] = total[i] - t[i]


def neighbor_weights(neighbors: int, spacing: tuple[float, ...]) -> np.ndarray:
    """The weight of the neighbor at (|dz|, |dy|, |dx|), as a (2, 4) array.

    With equal spacing each weight is 1. Otherwise it falls with the squared physical distance,
    relative to the same step between the closest voxels, so that thick slices do not smear.
    """
    ndim, differing = _SHAPES[neighbors]
    finest = min(spacing[3 - ndim :])
    weights = np.zeros((2, 2, 2))
    for step in itertools.product((0, 1), repeat=3):
        if 0 < sum(step) <= differing and not any(step[: 3 - ndim]):
            weights[step] = sum(step) * finest**2 / np.dot(step, np.square(spacing))
    return weights.reshape(2, 4)


def nominal_size(weights: np.ndarray) -> float:
    """N_R: the summed weights of a full neighborhood."""
    return float((weights * np.outer([1, 2], [1, 2, 2, 4])).sum())
