"""Whether an image has shading or an uneven background, and which correction suits it."""

import numpy as np

from segfcm._auto import classes
from segfcm._prepare import background, bias
from segfcm._prepare.bias import Correction
from segfcm._prepare.filters import blur
from segfcm._prepare.grid import Grid
from segfcm._prepare.sampling import sample
from segfcm._prepare.shading import ShadingFit
from segfcm._prepare.survey import survey
from segfcm._settings import Step, steps
from segfcm._solver.kmeans import Partition

Array = np.ndarray
_WINDOWS = (7, 11, 15, 23, 31, 47, 63, 95, 127)


def correction(grid: Grid, setting: str, count: int, threads: int) -> Correction | None:
    """Fit `--bias`, choosing whatever it leaves open."""
    if setting == "auto":
        return _chosen(grid, count, threads)
    for step in steps(setting):
        if not step.numbers and step.name in ("gain", "offset"):
            step = Step(step.name, (2,))
        elif not step.numbers:
            step = Step(step.name, (_window(grid, step.name) or max(grid.shape[1:]) // 2 | 3,))
        return bias.fit(grid, step, count, threads)
    return None


def _blur_ratio(partition: Partition) -> float:
    """The variance within classes over the smallest gap squared: lower is sharper."""
    return partition.variance / partition.gap**2 if partition.gap else np.inf


def _chosen(grid: Grid, count: int, threads: int) -> Correction | None:
    if grid.count < 1024 or not 2 <= count <= 16:
        return None
    chosen = sample(grid)
    plain = classes.find(grid.flat[:, chosen], count)
    if _blur_ratio(plain) < 0.002:
        return None
    best, least = None, _blur_ratio(plain)
    bar = 0.9 * least
    positive = np.all(grid.to_input(plain.centers) > 0)
    fitted = ShadingFit(grid, "gain" if positive else "offset", count)
    if fitted.promise() > 0.03:
        fitted.raise_degree()
        for degree in (2, 3, 4):
            fitted.raise_degree()
            ratio = _blur_ratio(classes.find(fitted.corrected.astype(np.float32), count))
            # A higher degree has to earn more, or it would begin to fit the objects.
            if ratio < (bar if degree == 2 else 0.85 * least):
                best, least = (
                    Correction(Step(fitted.shading.kind, (degree,)), fitted.shading),
                    ratio,
                )
            elif ratio > 0.92 * least:
                break
    order = np.argsort(plain.centers.sum(axis=1))
    if count == 2 or max(plain.shares[order[[0, -1]]]) > 0.5:
        seen = grid.flat[:, chosen].mean(axis=0)
        kind = "dark" if plain.shares[order[-1]] > plain.shares[order[0]] else "bright"
        if window := _window(grid, kind):
            flat = bias.fit(grid, Step(kind, (window,)), count, threads)
            corrected = flat.apply(grid, threads)[0].flat[:, chosen]
            ratio = _blur_ratio(classes.find(corrected, count))
            sway = float(np.std(corrected.mean(axis=0) - seen)) / plain.gap
            if sway > 0.03 and ratio < (0.99 if count == 2 and best is None else 0.85) * least:
                best = flat
    return best


def _window(grid: Grid, kind: str) -> int | None:
    """A window half as wide again as the objects, or None if they are not small.

    An object wider than the window keeps its sharp edge in the background's estimate.
    """
    seen = survey(grid.brightness, 1 << 20, 512)
    kernels = [[1.0] * (1 + spanned) for spanned in seen.reach]
    values = blur(seen.values[0], seen.inside, kernels)
    chosen = sample(seen, 65_536)
    edges = _steepness(seen, values, chosen)
    steep = np.quantile(edges, 0.995)
    chosen, edges = chosen[edges > steep / 2], edges[edges > steep / 2]
    longest = max(
        size * step for size, step in zip(seen.shape[1:], seen.steps, strict=True) if size > 1
    )
    kept, sharp = [], []
    for window in _WINDOWS:
        if not len(chosen) or window > longest / 3:
            break
        flat = background.envelope(values, seen.inside, kind, background.radii(seen, window))
        left = _steepness(seen, flat, chosen)
        kept.append(np.mean(left > edges / 2))
        sharp.append(np.mean(left > 0.7 * steep))
    for window, share, strong in zip(_WINDOWS, kept, sharp, strict=False):
        if share < min(kept[-1], 0.06) + 0.02 and strong < 0.004:
            return int(1.5 * window) | 1
    return None


def _steepness(grid: Grid, values: Array, chosen: Array) -> Array:
    """The size of the gradient at the chosen pixels, over two pixels to either side."""
    flat, total, stride = values.ravel(), np.zeros(len(chosen)), 1
    for length, spanned in zip(grid.shape[:0:-1], grid.reach[::-1], strict=True):
        if spanned:
            at = chosen // stride % length
            ahead = chosen + stride * np.minimum(2, length - 1 - at)
            behind = chosen - stride * np.minimum(2, at)
            both = 1 if grid.inside is None else grid.inside.ravel()[[ahead, behind],].all(axis=0)
            total += np.square(flat[ahead] - flat[behind]) * both
        stride *= length
    return np.sqrt(total)
