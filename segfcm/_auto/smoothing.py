"""Which filters an image needs."""

from typing import NamedTuple

import numpy as np

from segfcm._auto import classes, outliers
from segfcm._auto.noise import CRISP, Removed, Windows, grain
from segfcm._prepare import filters
from segfcm._prepare.grid import Grid
from segfcm._settings import Step, rounded, steps
from segfcm._solver import kmeans

_CLEAN = 0.08  # noise, as a share of the gap between classes, that needs no smoothing


class Filtered(NamedTuple):
    """A filtered grid, its filters, and what they took."""

    grid: Grid
    chain: list[Step]
    removed: Removed


def filtered(grid: Grid, setting: str, count: int, threads: int) -> Filtered:
    """Apply `--filter`, choosing whatever it leaves open."""
    if setting == "auto":
        return _chosen(grid, count, threads)
    chain, noise = [], None
    for step in steps(setting):
        if noise is None and step.name not in ("impulse", "clip", "specks"):
            noise = _deviation(Windows.of(grid), count)[0]
        for full in [step] if step.numbers else _completed(grid, step, noise or 0):
            grid = filters.apply(grid, [full], threads)
            chain.append(full)
    return Filtered(grid, chain, Removed(noise or 0, "impulse" in dict(chain)))


def _chosen(grid: Grid, count: int, threads: int) -> Filtered:
    windows = Windows.of(grid)
    impulse, needed = outliers.salt_and_pepper(grid, windows)
    chain = []
    if needed:
        chain, grid = [impulse], filters.apply(grid, [impulse], threads)
        windows = Windows.of(grid)
    if hot := outliers.hot_pixels(grid, windows):
        chain, grid = chain + hot, filters.apply(grid, hot, threads)
        windows = Windows.of(grid)
    speck, stray = outliers.stray_specks(grid, windows)
    if stray:
        chain, grid = [*chain, speck], filters.apply(grid, [speck], threads)
        windows = Windows.of(grid)
    noise, gap, crisp = _deviation(windows, count)
    blur, weight = 0.0, 0.0
    if noise and not crisp and (coarse := grain(grid, noise)) > 0.12 * gap:
        noise, weight = coarse, 1.2
    elif noise > _CLEAN * gap:
        ratio = noise / gap
        detailed = np.mean(windows.departures > 3.3 * noise) > 0.008
        if detailed or ratio < 0.25:
            weight = float(np.interp(ratio, (_CLEAN, 0.3), (0.2, 0.5)))
        else:
            blur = float(np.interp(ratio, (0.25, 0.4, 0.7, 1.1), (0.35, 0.45, 0.5, 0.6)))
            weight = float(np.interp(ratio, (0.25, 0.4, 0.7, 1.1), (0.4, 0.4, 0.5, 0.5)))
    smoothing = [Step("gaussian", (rounded(blur, 2),))] * bool(blur) + _tv(grid, weight * noise)
    grid = filters.apply(grid, smoothing, threads)
    return Filtered(grid, chain + smoothing, Removed(noise if smoothing else 0, needed or stray))


def _tv(grid: Grid, weight: float) -> list[Step]:
    """From a weight for one channel, in working units."""
    return [Step("tv", (rounded(weight * grid.unit * len(grid.values) ** 0.5),))] * bool(weight)


def _deviation(windows: Windows, count: int) -> tuple[float, float, bool]:
    """The noise's σ, the gap between classes, and whether the raw values are classes already.

    σ is averaged over the classes, since it may grow with brightness.
    """
    overall = windows.deviation()
    if not overall:
        return 0.0, 0.0, False
    raw = classes.find(windows.middle[:, windows.lively], min(count, 16))
    if raw.blur < CRISP:
        return min(overall, (raw.variance / len(windows.middle)) ** 0.5), raw.gap, True
    means = windows.means
    partition = classes.find(means, min(count, 16))
    labels = kmeans.nearest(means, partition.centers)[0]
    each = np.array(
        [windows.deviation(labels == k) or overall for k in range(len(partition.shares))]
    )
    each = np.minimum(each, 2 * overall)  # the windows of a thin class are all edges
    weights = partition.shares**0.75
    return float(np.sqrt(np.average(each**2, weights=weights))), partition.gap, False


def _completed(grid: Grid, step: Step, noise: float) -> list[Step]:
    """A filter that was named without its numbers."""
    if step.name == "impulse":
        return [outliers.salt_and_pepper(grid, Windows.of(grid))[0]]
    if step.name == "clip":
        return outliers.hot_pixels(grid, Windows.of(grid))[1:]
    if step.name == "specks":
        return [outliers.stray_specks(grid, Windows.of(grid))[0]]
    if step.name == "tv":
        return _tv(grid, 0.7 * noise)
    return [Step("gaussian", (1.0,)) if step.name == "gaussian" else step]
