"""`-k auto`: how many classes there are, and the runner-up."""

import numpy as np

from segfcm._auto import classes
from segfcm._auto.noise import Windows
from segfcm._auto.smoothing import filtered
from segfcm._prepare import bias
from segfcm._prepare.grid import Grid
from segfcm._prepare.sampling import few_values, sample
from segfcm._prepare.scaling import scaling
from segfcm._prepare.shading import Fitter
from segfcm._prepare.survey import survey
from segfcm._settings import Settings
from segfcm._solver import kmeans, start

Array = np.ndarray
_MOST_IN_IMAGES = 10
_MOST_IN_TABLES = 40
_MOST_LEVELS = 32  # an image with no more values than this, in flat areas, has a class for each
_PRICE = 0.1  # nats that a further class, or a shading field, has to save for each pixel


def count_classes(grid: Grid, settings: Settings) -> tuple[int, int]:
    """Lower scores are better. A named model is still counted on a denoised copy."""
    if settings.neighbors == 2:
        scores = _table_scores(grid, settings)
    else:
        scores = _image_scores(grid, settings.threads or 1)
    best, second, *_ = *sorted(scores, key=scores.__getitem__), 2, 3
    return best, second if second != best else best + 1


def _image_scores(grid: Grid, threads: int) -> dict[int, float]:
    if (few := few_values(grid, _MOST_LEVELS)) and len(few[1]) <= 2:
        return {}
    smooth, chain, _ = filtered(survey(grid, 1 << 21, 256), "auto", 4, threads)
    if few and not chain and len(few[1]) <= _MOST_LEVELS:
        return {len(few[1]): 0, len(few[1]) - 1: 1}
    # Pixels on borders lie between the classes, and would fill the valleys that tell them apart.
    windows = Windows.of(smooth, 12_288)
    flat = windows.slopes <= np.median(windows.slopes)
    points = windows.middle[:, flat]
    scores = {k: _score(points, k) for k in range(2, _MOST_IN_IMAGES + 1)}
    if min(scores.values()) > -0.7 and smooth.count > 1024:
        kind = "gain" if grid.to_input(points.mean(axis=1)).min() > 0 else "offset"
        for k in range(2, 7):
            fit = Fitter(smooth, kind, k).of_degree(2)
            field = fit.shading.at(smooth, sample(smooth, 12_288)[flat]).astype(np.float32)
            even = bias.undo(points, field, kind == "gain", smooth)
            scores[k] = min(scores[k], _score(even, k, points) + _PRICE)
    return scores


def _score(values: Array, count: int, plain: Array | None = None) -> float:
    """The cost of describing the pixels with `count` classes, relative to one class."""
    total = float((values if plain is None else plain).var(axis=1, dtype=float).sum())
    points, mass = start.condensed(values, count)
    if len(mass) < count or not total:
        return np.inf
    random = np.random.default_rng(0)
    options = [start.best_means(points, mass, count, random)]
    if len(mass) > 2 * count:
        options.append(classes.merged(points, mass, count, random))
    return min(
        classes.cost(option, 1e-4 * total)
        + _PRICE * count
        + 0.3 * (classes.valley(points, mass, option) > 0.8)
        for option in options
    ) - 0.5 * float(np.log(total))


def _table_scores(grid: Grid, settings: Settings) -> dict[int, float]:
    """Minus the silhouette, with each cluster stood in for by its center."""
    points = scaling(grid, settings.scale or "u01").columns(grid.flat[:, sample(grid, 2048)])
    mass, scores, costs = np.ones(points.shape[1]), {}, {}
    for count in range(2, min(_MOST_IN_TABLES, points.shape[1] // 10) + 1):
        found = start.best_means(points, mass, count, np.random.default_rng(0))
        distances = [np.sqrt(kmeans.nearest(points, center[None])[1]) for center in found.centers]
        own, other = np.partition(distances, 1, axis=0)[:2]
        scores[count] = float(np.mean(own / np.maximum(other, 1e-30)))
        costs[count] = classes.cost(found) + (len(points) - 1) / 2 * np.log(found.variance + 1e-30)
    # The silhouette would rather merge two close clusters. Next to its choice, the cost decides.
    if scores and (best := min(scores, key=scores.__getitem__)) > 4:
        while (
            scores.get(best + 1, 1) < scores[best] + 0.02 and costs[best + 1] < costs[best] - 0.03
        ):
            best += 1
        scores[best] = 0
    return scores
