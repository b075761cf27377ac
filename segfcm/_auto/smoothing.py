"""Which filters an image needs."""

from typing import NamedTuple

import numpy as np

from segfcm._auto import classes, outliers
from segfcm._auto.classes import TUNE
from segfcm._auto.noise import Windows
from segfcm._prepare import filters
from segfcm._prepare.grid import Grid
from segfcm._settings import Step, rounded, steps
from segfcm._solver import kmeans


class Filtered(NamedTuple):
    """A filtered grid, its filters, and the noise's σ before they smoothed it."""

    grid: Grid
    chain: list[Step]
    noise: float | None


def filtered(grid: Grid, setting: str, count: int, threads: int) -> Filtered:
    """Apply `--filter`, choosing whatever it leaves open."""
    if setting == "auto":
        return _chosen(grid, count, threads)
    chain, noise = [], None
    for step in steps(setting):
        if noise is None and step.name not in ("impulse", "clip"):
            noise = _deviation(Windows.of(grid), count)[0]
        for full in [step] if step.numbers else _completed(grid, step, noise or 0):
            grid = filters.apply(grid, [full], threads)
            chain.append(full)
    return Filtered(grid, chain, noise)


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
    noise, gap = _deviation(windows, count)
    smoothing = _smoothing(grid, noise, noise / gap if gap else 0)
    return Filtered(filters.apply(grid, smoothing, threads), chain + smoothing, noise if smoothing else None)


def _deviation(windows: Windows, count: int) -> tuple[float, float]:
    """The noise's σ, averaged over the classes since it may grow with brightness, and their gap."""
    overall = windows.deviation()
    if not overall:
        return 0.0, 0.0
    means = windows.means
    partition = classes.find(means, min(count, 16))
    labels = kmeans.nearest(means, partition.centers)[0]
    each = np.array([windows.deviation(labels == k) or overall for k in range(len(partition.shares))])
    weights = partition.shares ** TUNE.get("np", 0.5)
    return float(np.sqrt(np.average(each**2, weights=weights))), partition.gap


def _smoothing(grid: Grid, noise: float, ratio: float) -> list[Step]:
    """Smooth only as far as the ratio of noise to the gap between classes calls for."""
    TUNE["ratio"] = ratio
    if "force" in TUNE:
        blur, tv = TUNE["force"]
    else:
        if ratio < 0.08:
            return []
        blur = float(np.interp(ratio, (0.2, 0.35, 0.6, 1.0), (0.3, 0.45, 0.5, 0.6)))
        tv = float(np.interp(ratio, (0.08, 0.3, 0.6), (0.2, 0.4, 0.5)))
    weight = tv * noise * grid.unit * np.sqrt(len(grid.values))
    return [Step("gaussian", (rounded(blur, 2),))] * (blur > 0.32) + [Step("tv", (rounded(weight),))] * bool(weight > 0)


def _completed(grid: Grid, step: Step, noise: float) -> list[Step]:
    """A filter that was named without its numbers."""
    if step.name == "impulse":
        return [outliers.salt_and_pepper(grid, Windows.of(grid))[0]]
    if step.name == "clip":
        return outliers.hot_pixels(grid, Windows.of(grid))[1:]
    if step.name == "tv":
        weight = 0.7 * noise * grid.unit * np.sqrt(len(grid.values))
        return [Step("tv", (rounded(weight),))] if weight else []
    return [Step("gaussian", (1.0,)) if step.name == "gaussian" else step]
