"""A number from 0 to 100 for how far a result can be trusted, from four measures of it."""

import numpy as np

from segfcm._classify.solving import Labelling
from segfcm._diagnostics.certainty import agreement, unsure_share
from segfcm._diagnostics.classes import valley_height
from segfcm._diagnostics.edges import Edges
from segfcm._image.image import Array, Image
from segfcm._image.reduction import Viewport
from segfcm._image.sampling import affordable, sample_indices, values_at
from segfcm._model import FittedModel
from segfcm._prepared import Prepared
from segfcm._solver import kmeans
from segfcm._solver.shapes import ClassShapes, nearest_class

# benchmarks/fit_reliability.py prints them: a regression of twice the Dice above 50.
WEIGHTS = {"constant": 8.0, "unsure": -11.5, "unstable": -10.8, "no valley": -21.1, "contrast": 5.4}
LOW = 50
_MOST_CLASSES = 256  # more are a quantization, in which no class means anything
_SAMPLE, _PIXELS, _EDGE_SIGMA = 4096, 176 * 176, 1.2
_ROUNDS = 4
_EVEN, _BELL = 0.4, 1.4  # of an equal share; and the valley of one bell that is cut in two
_USUAL_CONTRAST = 3  # it stands in where there are no borders to measure


def reliability(model: FittedModel, prepared: Prepared, found: Labelling) -> float | None:
    if not 2 <= len(found.centers) <= _MOST_CLASSES:
        return 0.0 if len(found.centers) < 2 else None
    terms = measures(model, prepared, found)
    return round(float(np.clip(sum(WEIGHTS[name] * terms[name] for name in terms), 0, 100)), 1)


def measures(model: FittedModel, prepared: Prepared, found: Labelling) -> dict[str, float]:
    features, shapes = prepared.image, model.objective.shapes
    chosen = sample_indices(features, affordable(_SAMPLE, features.channels * len(found.centers)))
    points, centers = values_at(features.values, chosen), found.centers
    is_present = np.isin(1 + np.arange(len(centers)), found.ranks.ravel()[chosen])
    if not shapes and is_present.sum() > 1:  # an image may lack some of a model's classes
        centers = centers[is_present]
    # The centers of stains are physical constants, which no crop moves.
    halves = [] if model.notes.preset == "ihc" else _halves(features, chosen)
    return {
        "constant": 1,
        "unsure": np.log(0.02 + unsure_share(points, centers, shapes)),
        "unstable": np.log(1.005 - _stability(points, halves, centers, shapes)),
        "no valley": _valley(points, centers),
        "contrast": np.log(_border_contrast(prepared, found) or _USUAL_CONTRAST),
    }


def _halves(image: Image, chosen: Array) -> list[Array]:
    """Which sampled pixels lie in each half of the image. A table's rows may be sorted by class."""
    places = (
        [np.arange(len(chosen)) % 2] if image.is_table else np.unravel_index(chosen, image.shape)
    )
    firsts = [along < along.mean() for along in places if np.ptp(along)]
    return [*firsts, *(~first for first in firsts)]


def _stability(
    points: Array, halves: list[Array], centers: Array, shapes: ClassShapes | None
) -> float:
    """How well the labels of all points hold when the centers are fitted on a half alone."""

    def labels(seen: Array) -> Array:
        moved = centers if shapes else kmeans.refine(seen, np.ones(seen.shape[1]), centers).centers
        for _ in range(_ROUNDS if shapes else 0):
            members = nearest_class(seen, moved, shapes) == np.arange(len(centers))[:, None]
            moved = (members @ seen.T + moved) / (members.sum(axis=1, keepdims=True) + 1)
        return nearest_class(points, moved, shapes)

    usual = labels(points)
    return float(np.mean([agreement(usual, labels(points[:, half])) for half in halves] or [1]))


def _valley(points: Array, centers: Array) -> float:
    """The density between the least distinct classes, over that at their centers.

    A rare class may well be the tail that was asked for, so there it counts less.
    """
    mass = np.ones(points.shape[1])
    classes = kmeans.refine(points, mass, centers, 0)
    is_even = classes.shares.min() * len(centers) > _EVEN
    return min(valley_height(points, mass, classes), _BELL if is_even else 1)


def _border_contrast(prepared: Prepared, found: Labelling) -> float | None:
    """How much stronger the edges of the input are on the borders than elsewhere."""
    if prepared.image.is_table:
        return None
    viewport = Viewport(prepared.image, 1, affordable(_PIXELS, len(prepared.original)), 2)
    ranks = viewport.picked(found.ranks[None])[0]
    if not (inside := ranks > 0).any():
        return None
    values = np.where(inside, viewport.picked(prepared.original), np.nan) / 2
    values -= np.nanmin(values, axis=(1, 2, 3, 4), keepdims=True)
    values = np.nan_to_num(values / (np.nanmax(values) or 1)).astype(np.float32)
    picture = Image(values).within(None if inside.all() else inside)
    return Edges(picture, _EDGE_SIGMA).contrast(ranks)
