"""Blocks from all over an image, which stand in for it where it is too large to try things on."""

import math
from collections.abc import Sequence

import numpy as np

from segfcm._prepare.grid import Box, Grid


def blocks(shape: Sequence[int], budget: int, side: int) -> list[Box]:
    """Equal boxes, spread evenly over (frames, z, y, x), with about `budget` pixels in all."""
    sides = [1, *(min(size, side) for size in shape[1:])]
    room = [size // length for size, length in zip(shape, sides, strict=True)]
    counts = [1] * len(shape)
    while free := [axis for axis in range(len(shape)) if counts[axis] < room[axis]]:
        axis = max(free, key=lambda axis: room[axis] / counts[axis])
        if math.prod(counts) // counts[axis] * (counts[axis] + 1) * math.prod(sides) > budget:
            break
        counts[axis] += 1
    starts = [
        [
            (2 * i + 1) * size // (2 * count) - (length + 1) // 2 + (length == 1)
            for i in range(count)
        ]
        for size, length, count in zip(shape, sides, counts, strict=True)
    ]
    corners = np.stack(np.meshgrid(*starts, indexing="ij"), axis=-1).reshape(-1, len(shape))
    corners = np.clip(corners, 0, np.subtract(shape, sides))
    return [
        tuple(slice(at, at + length) for at, length in zip(corner, sides, strict=True))
        for corner in corners.tolist()
    ]


def survey(grid: Grid, budget: int, side: int) -> Grid:
    """The grid itself if it has at most `budget` pixels, else blocks of it as frames."""
    if grid.values[0].size <= budget:
        return grid
    rank = sum(size > 1 for size in grid.shape[1:])
    chosen = blocks(grid.shape, budget, min(side, round(budget ** (1 / rank))))
    inside = None if grid.inside is None else np.concatenate([grid.inside[box] for box in chosen])
    if inside is not None and not inside.any():
        return grid
    values = np.concatenate([grid.values[:, *box] for box in chosen], axis=1)
    corners = np.array([[part.start for part in box[1:]] for box in chosen])
    if grid.corners is not None:
        corners += grid.corners[[box[0].start for box in chosen]]
    extent = grid.extent or grid.shape[1:]
    return Grid(values, grid.origin, grid.unit, inside, grid.spacing, corners, extent)
