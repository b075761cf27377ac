"""The background behind small objects: a gray closing for dark ones, an opening for bright ones."""

import numpy as np

from segfcm._prepare.filters import local_mean
from segfcm._prepare.grid import Grid, by_tiles

Array = np.ndarray


def radii(grid: Grid, window: float) -> list[int]:
    """Half the window along z, y and x. The window is counted in the finest pixels."""
    return [round(window // 2 / step) for step in grid.steps]


def estimate(grid: Grid, kind: str, window: float, threads: int) -> Array:
    """The background's brightness (frames, z, y, x) in working units."""
    half = radii(grid, window)

    def work(values: Array, inside: Array | None) -> Array:
        return envelope(local_mean(values, inside, grid.reach), inside, kind, half)

    return by_tiles(grid.brightness, work, [2 * radius + 1 for radius in half], threads)[0]


def envelope(values: Array, inside: Array | None, kind: str, half: list[int]) -> Array:
    """A closing (`dark`) or an opening (`bright`) over the last three axes."""
    passes = [(np.maximum, -np.inf), (np.minimum, np.inf)]
    for extreme, neutral in passes if kind == "dark" else passes[::-1]:
        if inside is not None:
            values = np.where(inside, values, np.float32(neutral))
        for axis, radius in zip((-3, -2, -1), half, strict=True):
            if radius := min(radius, values.shape[axis] - 1):
                values = _running(values, axis, radius, extreme, neutral)
    return values if inside is None else np.where(inside, values, 0)


def _running(values: Array, axis: int, radius: int, extreme: np.ufunc, neutral: float) -> Array:
    """The extreme within `radius`, by doubling the covered length."""
    shape = list(values.shape)
    shape[axis] += 2 * radius
    line = np.full(shape, neutral, np.float32).swapaxes(axis, 0)
    line[radius:-radius] = values.swapaxes(axis, 0)
    covered = 1
    while shift := min(covered, 2 * radius + 1 - covered):
        line = extreme(line[:-shift], line[shift:])
        covered += shift
    return line.swapaxes(axis, 0)
