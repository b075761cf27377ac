"""The filters of `--filter`. None of them reads a pixel outside the mask."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from segfcm._prepare import impulses, variation
from segfcm._prepare.grid import Grid, by_tiles
from segfcm._prepare.sampling import window
from segfcm._settings import Step

Array = np.ndarray
# What a filter does to a tile, and how far it looks along z, y and x.
Plan = tuple[Callable[[Array, Array | None], Array], Sequence[int]]


def apply(grid: Grid, chain: Sequence[Step], threads: int) -> Grid:
    """Run filters whose numbers are all given, in the input's units."""
    for name, numbers in chain:
        work, halo = _PLANS[name](grid, *numbers)
        grid = grid.holding(by_tiles(grid, work, halo, threads))
    return grid


def reach(grid: Grid, chain: Sequence[Step]) -> list[int]:
    """How far the whole chain looks along z, y and x."""
    halos = [_PLANS[name](grid, *numbers)[1] for name, numbers in chain]
    return [sum(halo[axis] for halo in halos) for axis in range(3)]


def _blur(values: Array, inside: Array | None, kernels: Sequence[Sequence[float]]) -> Array:
    """The weighted mean of the pixels that exist. Each kernel runs from its middle, 1, outward."""
    if inside is not None:
        return _convolve(values, kernels) / np.maximum(_convolve(inside, kernels), 1)
    values = _convolve(values, kernels)
    for axis, kernel in enumerate(kernels):
        if len(kernel) > 1:
            line = np.ones([size if a == axis else 1 for a, size in enumerate(values.shape[-3:])])
            values /= _convolve(line, kernels)
    return values


def local_mean(values: Array, inside: Array | None, reach: Sequence[int]) -> Array:
    """The mean over a 3×3 window, or along whichever axes `reach` spans."""
    return _blur(values, inside, [[1.0] * (1 + spanned) for spanned in reach])


def _convolve(values: Array, kernels: Sequence[Sequence[float]]) -> Array:
    values = values.astype(np.float32)
    for axis, kernel in zip((-3, -2, -1), kernels, strict=True):
        source = values.swapaxes(axis, -1)
        scaled = [source * np.float32(weight) for weight in kernel[1 : source.shape[-1]]]
        for shift, part in enumerate(scaled, 1):
            source[..., shift:] += part[..., :-shift]
            source[..., :-shift] += part[..., shift:]
    return values


def median_of(items: Sequence[Array]) -> Array:
    """The elementwise median of an odd number of arrays, by a sorting network."""
    rest = list(items)
    for _ in range(len(items) // 2 + 1):
        top = rest.pop()
        for i, other in enumerate(rest):
            rest[i], top = np.minimum(top, other), np.maximum(top, other)
    return top


def _mean(grid: Grid) -> Plan:
    return lambda values, inside: local_mean(values, inside, grid.reach), grid.reach


def _gaussian(grid: Grid, sigma: float) -> Plan:
    widths = [sigma / step for step in grid.steps]
    halo = [int(3 * width + 0.25) for width in widths]
    kernels = [
        [1.0] + [math.exp(-0.5 * (i / width) ** 2) for i in range(1, radius + 1)]
        for width, radius in zip(widths, halo, strict=True)
    ]
    return lambda values, inside: _blur(values, inside, kernels), halo


def specks(items: Sequence[Array], step: float) -> Array:
    """Where the middle array lies more than `step` beyond all but one of the others."""
    middle = items[len(items) // 2]
    above, below = (
        sum(compare(item, limit).view(np.uint8) for item in items)
        for compare, limit in ((np.greater, middle - step), (np.less, middle + step))
    )
    return np.minimum(above, below) <= (2 if len(items) > 3 else 1)


def _shifted(values: Array, inside: Array | None, reach: Sequence[int]) -> list[Array]:
    """A tile at each offset of a 3×3 window. A pixel stands in for masked neighbors."""
    margins = [(spanned, spanned) for spanned in reach]
    padded = np.pad(values, [(0, 0), *margins], "edge")
    present = None if inside is None else np.pad(inside, margins, "edge")
    views = []
    for corner in window(tuple(reach)) + reach:
        box = [slice(at, at + size) for at, size in zip(corner, values.shape[1:], strict=True)]
        view = padded[:, *box]
        views.append(view if present is None else np.where(present[*box], view, values))
    return views


def _median(grid: Grid) -> Plan:
    return lambda values, inside: median_of(_shifted(values, inside, grid.reach)), grid.reach


def _specks(grid: Grid, step: float) -> Plan:
    def work(values: Array, inside: Array | None) -> Array:
        for _ in range(2):  # the second pass takes the specks that had kept each other company
            views = _shifted(values, inside, grid.reach)
            found = np.nonzero(specks(views, step / grid.unit))
            values = values.copy()
            values[found] = median_of([view[found] for view in views])
        return values

    return work, [2 * spanned for spanned in grid.reach]


def _impulse(grid: Grid, low: float, high: float, share: float) -> Plan:
    least, most = (grid.from_input(limit).astype(np.float32) for limit in (low, high))
    return (
        lambda values, inside: impulses.remove(values, inside, grid.reach, least, most, share),
        [impulses.HALO * spanned for spanned in grid.reach],
    )


def _clip(grid: Grid, low: float, high: float) -> Plan:
    least, most = (grid.from_input(limit).reshape(-1, 1, 1, 1) for limit in (low, high))
    return lambda values, _: np.clip(values, least, most), (0, 0, 0)


def _tv(grid: Grid, weight: float) -> Plan:
    halo = variation.HALO // (2 if grid.shape[1] > 1 else 1)
    strength = min(max(weight / grid.unit, 1e-6), 1e9)
    return (
        lambda values, inside: variation.denoise(values, inside, grid.steps, strength),
        [math.ceil(halo / step) for step in grid.steps],
    )


_PLANS: dict[str, Callable[..., Plan]] = {
    "mean": _mean,
    "median": _median,
    "impulse": _impulse,
    "clip": _clip,
    "specks": _specks,
    "gaussian": _gaussian,
    "tv": _tv,
}
