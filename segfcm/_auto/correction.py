"""Whether an image has shading or an uneven background, and which correction suits it."""

from itertools import islice

import numpy as np

from segfcm._auto import classes
from segfcm._prepare import background, bias
from segfcm._prepare.bias import Correction
from segfcm._prepare.filters import local_mean
from segfcm._prepare.grid import Grid
from segfcm._prepare.sampling import sample
from segfcm._prepare.shading import Fitter
from segfcm._prepare.survey import survey
from segfcm._settings import Step, steps
from segfcm._solver import kmeans
from segfcm._solver.kmeans import Partition

Array = np.ndarray
_WINDOWS = (7, 11, 15, 23, 31, 47, 63, 95, 127)
_MOST_SWAY = 5  # the strongest gain over the weakest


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


def _chosen(grid: Grid, count: int, threads: int) -> Correction | None:
    """A correction has to sharpen the classes, or there is none."""
    if grid.count < 1024 or not 2 <= count <= 16:
        return None
    plain = classes.find(grid.flat[:, sample(grid)], count)
    if plain.blur < 0.002:
        return None
    smooth, ratio = _shading(grid, plain, count)
    # Two classes are objects and their ground. With more, the ground might be a class's shape.
    bar = (0.99 if count == 2 and smooth is None else 0.85) * ratio
    return _background(grid, plain, bar, threads) or smooth


def _shading(grid: Grid, plain: Partition, count: int) -> tuple[Correction | None, float]:
    """The best polynomial field, if any, and the blur that it leaves."""
    best, least = None, plain.blur
    positive = np.all(grid.to_input(plain.centers) > 0)
    for kind in ("gain", "offset") if positive else ("offset",):
        fitter = Fitter(grid, kind, count)
        if (best and least < 0.02) or not fitter.is_promising():
            break
        for degree, fit in islice(enumerate(fitter.fits(), 1), 1, None):
            found = classes.find(fit.corrected.astype(np.float32), count)
            weak, strong = np.quantile(fit.field, (0.01, 0.99))
            if found.gap < 0.3 * plain.gap or (kind == "gain" and strong > _MOST_SWAY * weak):
                break  # the field has taken the picture itself for shading
            bar = 0.85 if best else _first_bar(kind, degree, plain, float(fit.field.std()))
            if found.blur < bar * least:
                best, least = Correction(Step(kind, (degree,)), fit.shading), found.blur
            elif found.blur > 0.92 * least:
                break
    return best, least


def _first_bar(kind: str, degree: int, plain: Partition, strength: float) -> float:
    """The share of the blur that the first field to be kept may leave.

    A gain of degree 2 that three classes agree on is the usual case. Any other field has to earn
    more, or it would begin to fit the objects. Gray classes that overlap by nature stay blurred
    whatever is done, so there a strong gain only must not make them worse.
    """
    if (kind, degree) != ("gain", 2) or len(plain.shares) < 3:
        return 0.7
    overlapping = plain.blur > 0.1 and plain.centers.shape[1] == 1
    return 1.0 if overlapping and strength > 0.065 else 0.89


def _background(grid: Grid, plain: Partition, bar: float, threads: int) -> Correction | None:
    """A correction for an uneven ground behind small objects, if it brings the blur below `bar`."""
    darkest, brightest = np.argsort(plain.centers.sum(axis=1))[[0, -1]]
    dark = plain.shares[brightest] > plain.shares[darkest]
    kind, ground = ("dark", brightest) if dark else ("bright", darkest)
    if len(plain.shares) > 2 and plain.shares[ground] < 0.5:
        return None
    chosen = sample(grid)
    seen = grid.flat[:, chosen]
    on_ground = kmeans.nearest(seen, plain.centers)[0] == ground
    # A ground that is flat already, such as a border of zeros, has nothing to correct.
    levels = seen[:, on_ground].mean(axis=0)
    constant = np.mean(np.abs(levels - np.median(levels)) < 1e-3 * plain.gap) > 0.5
    if levels.std() < 0.03 * plain.gap or (constant and (not dark or len(plain.shares) > 2)):
        return None
    if not (window := _window(grid, kind)):
        return None
    flat = bias.fit(grid, Step(kind, (window,)), len(plain.shares), threads)
    corrected = flat.apply(grid, threads)[0].flat[:, chosen]
    sway = float(np.std((corrected - seen)[:, on_ground].mean(axis=0)))
    sharper = classes.find(corrected, len(plain.shares)).blur < bar
    return flat if sharper and sway > 0.03 * plain.gap else None


def _window(grid: Grid, kind: str) -> int | None:
    """A window half as wide again as the objects, or None if they are not small.

    An object wider than the window keeps its sharp edge in the background's estimate.
    """
    seen = survey(grid.brightness, 1 << 20, 512)
    values = local_mean(seen.values[0], seen.inside, seen.reach)
    chosen = sample(seen, 65_536)
    edges = _steepness(seen, values, chosen)
    steep = np.quantile(edges, 0.995)
    chosen, edges = chosen[edges > steep / 2], edges[edges > steep / 2]
    lengths = [
        size * step for size, step in zip(seen.shape[1:], seen.steps, strict=True) if size > 1
    ]
    longest = max(lengths, default=1)
    kept, sharp = [], []  # shares of the edges that the ground keeps at all, and at full strength
    for window in _WINDOWS:
        if not len(chosen) or window > longest / 3:
            break
        flat = background.envelope(values, seen.inside, kind, background.radii(seen, window))
        left = _steepness(seen, flat, chosen)
        kept.append(np.mean(left > edges / 2))
        sharp.append(np.mean(left > 0.7 * steep))
    for window, share, strong in zip(_WINDOWS, kept, sharp, strict=False):
        # The rim of a stain stays at every window, so a small lasting share does not count.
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
