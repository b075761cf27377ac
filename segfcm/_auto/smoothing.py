"""Which filters an image needs."""

from typing import NamedTuple

import numpy as np

from segfcm._auto import classes, outliers
from segfcm._auto.noise import CRISP, Removed, Windows, grain
from segfcm._prepare import filters
from segfcm._prepare.grid import Grid
from segfcm._settings import Step, rounded, steps
from segfcm._solver import kmeans, start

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
    if hot := outliers.hot_pixels(grid):
        chain, grid = chain + hot, filters.apply(grid, hot, threads)
        windows = Windows.of(grid)
    speck, stray = outliers.stray_specks(grid, windows)
    if stray:
        chain, grid = [*chain, speck], filters.apply(grid, [speck], threads)
        windows = Windows.of(grid)
    smoothing, noise = _smoothing(grid, windows, count)
    grid = filters.apply(grid, smoothing, threads)
    return Filtered(grid, chain + smoothing, Removed(noise if smoothing else 0, needed or stray))


def _smoothing(grid: Grid, windows: Windows, count: int) -> tuple[list[Step], float]:
    """Smooth only as far as the ratio of noise to the gap between classes calls for."""
    noise, gap, most = _deviation(windows, count)
    if noise and 0.12 * gap < (coarse := grain(grid, noise)) < 1.4 * most:
        return _tv(grid, 1.2 * coarse), coarse
    if noise <= _CLEAN * gap or not gap:
        return [], noise
    ratio = noise / gap
    # A blur helps total variation in heavy noise, but it would wash out thin lines.
    if ratio < 0.25 or np.mean(windows.departures > 3.3 * noise) > 0.008:
        return _tv(grid, noise * float(np.interp(ratio, (_CLEAN, 0.3), (0.2, 0.5)))), noise
    blur = rounded(float(np.interp(ratio, (0.25, 0.4, 0.7, 1.1), (0.35, 0.45, 0.5, 0.6))), 2)
    weight = noise * float(np.interp(ratio, (0.4, 0.7), (0.4, 0.5)))
    return [Step("gaussian", (blur,)), *_tv(grid, weight)], noise


def _tv(grid: Grid, weight: float) -> list[Step]:
    """From a weight for one channel, in working units."""
    return [Step("tv", (rounded(weight * grid.unit * len(grid.values) ** 0.5),))] * bool(weight)


def _deviation(windows: Windows, count: int) -> tuple[float, float, float]:
    """The noise's σ, the gap between classes, and the most that σ could be.

    σ is averaged over the classes, since it may grow with brightness. Fine shapes make it seem
    larger, but where the raw values form distinct classes, it cannot exceed their spread.
    """
    overall = windows.deviation()
    if not overall:
        return 0.0, 0.0, 0.0
    points, mass = start.condensed(windows.middle[:, windows.lively], count := min(count, 16))
    raw = classes.find_weighted(points, mass, count)[0]
    spread = (raw.variance / len(points)) ** 0.5
    if raw.blur < CRISP:
        return min(overall, spread), raw.gap, spread
    most = spread if classes.valley(points, mass, raw) < 0.45 else np.inf
    means = windows.means
    partition = classes.find(means, count)
    labels = kmeans.nearest(means, partition.centers)[0]
    each = np.array(
        [windows.deviation(labels == k) or overall for k in range(len(partition.shares))]
    )
    each = np.minimum(each, 2 * overall)  # the windows of a thin class are all edges
    weights = partition.shares**0.75
    return float(np.sqrt(np.average(each**2, weights=weights))), partition.gap, most


def _completed(grid: Grid, step: Step, noise: float) -> list[Step]:
    """A filter that was named without its numbers."""
    if step.name == "impulse":
        return [outliers.salt_and_pepper(grid, Windows.of(grid))[0]]
    if step.name == "clip":
        return outliers.hot_pixels(grid)[1:]
    if step.name == "specks":
        return [outliers.stray_specks(grid, Windows.of(grid))[0]]
    if step.name == "tv":
        return _tv(grid, 0.7 * noise)
    return [Step("gaussian", (1.0,)) if step.name == "gaussian" else step]
