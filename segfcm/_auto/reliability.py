"""Measures of any labels, and from four of them how far a result can be trusted."""

import numpy as np

from segfcm._auto.presets import preset_of
from segfcm._chain import WorkingImage
from segfcm._fcm import kmeans
from segfcm._fcm.labelling import Labelling
from segfcm._fcm.shapes import ClassShapes, least_two, nearest_class, within_centers
from segfcm._fcm.starts import valley_height
from segfcm._image.image import Array, Image
from segfcm._image.local import gaussian_kernels, local_mean, weighted_mean
from segfcm._image.pixels import affordable, sample_indices, values_at
from segfcm._image.thumbnail import Viewport
from segfcm._model import FittedModel

_CLOSE = 0.5  # a ratio of squared distances, and so with m = 2 of the two best memberships


# benchmarks/fit_reliability.py prints them: a regression of twice the Dice above 50.
WEIGHTS = {"constant": 8.0, "unsure": -11.5, "unstable": -10.8, "no valley": -21.1, "contrast": 5.4}
LOW = 50
_MOST_CLASSES = 256  # more are a quantization, in which no class means anything
_SAMPLE = 4096  # pixels on which the classes are judged
_PIXELS = 176 * 176  # of the copy in which the borders are judged
_EDGE_SIGMA = 1.2  # pixels: the blur under which edges are measured
_ROUNDS = 4
_EVEN = 0.4  # of an equal share: a smaller class is rare
_BELL = 1.4  # the height of the valley in one bell that is cut in two
_USUAL_CONTRAST = 3  # it stands in where there are no borders to measure


class Edges:
    """The steps between neighbors in a picture after a blur, as multiples of their mean."""

    def __init__(self, picture: Image, sigma: float) -> None:
        kernels = gaussian_kernels(sigma, picture.relative_spacing)
        self.blurred = weighted_mean(picture.values, picture.mask, kernels)
        self._inside = None if picture.mask is None else pairs(picture.mask, np.logical_and)
        steps = self._kept(np.sqrt(np.square(pairs(self.blurred, np.subtract)).sum(axis=0)))
        self.mean_step = float(steps.sum()) / max(steps.size, 1) + 1e-20
        self.steps = steps / self.mean_step

    def _kept(self, values: Array) -> Array:
        return values if self._inside is None else values[self._inside]

    def borders(self, labels: Array) -> Array:
        """Whether each pair of neighbors has two labels."""
        return self._kept(pairs(labels, np.not_equal))

    def contrast(self, labels: Array) -> float | None:
        """The mean step across the borders; None if there are none."""
        borders = self.borders(labels)
        return float(self.steps[borders].mean()) if borders.any() else None

    def correlation(self, labels: Array) -> float:
        """Pearson's, between the steps and the borders."""
        borders = self.borders(labels)
        if not 0 < (count := np.count_nonzero(borders)) < borders.size:
            return 0.0
        odds = count / (borders.size - count)
        return float((self.steps[borders].mean() - 1) * odds**0.5 / (self.steps.std() + 1e-9))


def smoothed_labels(labels: Array) -> Array:
    """The commonest label in each 3×3 window of (frames, z, y, x)."""
    best = np.zeros_like(labels)
    most = np.zeros(labels.shape, np.float32)
    for label in range(int(labels.max()) + 1):
        votes = local_mean((labels == label).astype(np.float32), None, (0, 1, 1))
        np.maximum(best, label * (votes > most), out=best, casting="unsafe")
        np.maximum(most, votes, out=most)
    return best


def pairs(values: Array, combine: np.ufunc) -> Array:
    """Something of each pair of neighbors along y and x in (..., frames, z, y, x)."""
    down = combine(values[..., 1:, :], values[..., :-1, :])
    across = combine(values[..., 1:], values[..., :-1])
    return np.concatenate(
        [each.reshape(*values.shape[:-4], -1) for each in (down, across)], axis=-1
    )


def unsure_share(points: Array, centers: Array, shapes: ClassShapes | None) -> float:
    """The points (channels, n) near a tie, as a share of those outside the largest class."""
    if len(centers) < 2:
        return 0.0
    if shapes:
        distances = shapes.distances(within_centers(points, centers), centers)
    else:
        distances = np.array([kmeans.nearest(points, center[None])[1] for center in centers])
    classes, best, second = least_two(distances)
    largest = np.bincount(classes).max() / points.shape[1]
    return float(np.mean(best > _CLOSE * second) / (1.01 - largest))


def off_center(points: Array, classes: Array, centers: Array) -> float:
    """How far the classes' means lie from their centers, in gaps; a root mean square by pixel."""
    sizes = np.bincount(classes, minlength=len(centers))
    sums = np.array([np.bincount(classes, row, len(centers)) for row in points]).T
    squares = np.square(sums / np.maximum(sizes, 1)[:, None] - centers).sum(axis=1)
    gap = kmeans.gaps(centers).min() or 1e-30
    return float((squares @ sizes / max(len(classes), 1)) ** 0.5 / gap)


def agreement(first: Array, second: Array) -> float:
    """The mean Dice, from 0 to 1, of each class of two label arrays with its best match."""
    count = int(max(first.max(), second.max())) + 1
    pairs = np.bincount(first.astype(np.intp) * count + second, None, count * count)
    pairs = pairs.reshape(count, count)
    rows = pairs.sum(axis=1)
    columns = pairs.sum(axis=0)
    dice = 2 * pairs / np.maximum(rows[:, None] + columns, 1)
    return float(np.r_[dice.max(axis=1)[rows > 0], dice.max(axis=0)[columns > 0]].mean())


def differing_share(first: Array, second: Array) -> float:
    """The share of pixels on which two label arrays differ, with the likest classes paired."""
    count = int(max(first.max(), second.max())) + 1
    both = np.bincount(first.astype(np.intp) * count + second, None, count * count)
    both = both.reshape(count, count)
    alike = 0
    for _ in range(count):
        row, column = np.unravel_index(both.argmax(), both.shape)
        alike += both[row, column]
        both[row] = 0
        both[:, column] = 0
    return float(1 - alike / first.size)


def explained(features: Array, labels: Array) -> float:
    """The share of the variance of features (n, pixels) that lies between the classes."""
    if not len(features):
        return 0.0
    centered = features - features.mean(axis=1, keepdims=True)
    members = (labels == np.arange(labels.max() + 1)[:, None]).astype(centered.dtype)
    between = np.sum(np.square(centered @ members.T) / np.maximum(members.sum(axis=1), 1))
    return float(between / (np.vdot(centered, centered) + 1e-12))


def reliability(model: FittedModel, working: WorkingImage, found: Labelling) -> float | None:
    if not 2 <= len(found.centers) <= _MOST_CLASSES:
        return 0.0 if len(found.centers) < 2 else None
    terms = measures(model, working, found)
    return round(float(np.clip(sum(WEIGHTS[name] * terms[name] for name in terms), 0, 100)), 1)


def measures(model: FittedModel, working: WorkingImage, found: Labelling) -> dict[str, float]:
    features = working.image
    shapes = model.objective.shapes
    chosen = sample_indices(features, affordable(_SAMPLE, features.channels * len(found.centers)))
    points = values_at(features.values, chosen)
    centers = found.centers
    is_present = np.isin(1 + np.arange(len(centers)), found.ranks.ravel()[chosen])
    is_one_class = is_present.sum() < 2
    if not (is_one_class or is_present.all()):  # an image may lack some of a model's classes
        centers = centers[is_present]
        shapes = shapes and shapes.ordered(np.flatnonzero(is_present))
    # The centers of stains are physical constants, which no crop moves.
    is_stable = is_one_class or preset_of(model.messages.preset).has_fixed_classes
    halves = [] if is_stable else _halves(features, chosen)
    return {
        "constant": 1,
        "unsure": np.log(0.02 + unsure_share(points, centers, shapes)),
        "unstable": np.log(1.005 - _stability(points, halves, centers, shapes)),
        "no valley": 0 if is_one_class else _valley(points, centers),
        "contrast": np.log(border_contrast(working, found) or _USUAL_CONTRAST),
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


def border_contrast(working: WorkingImage, found: Labelling) -> float | None:
    """How much stronger the edges of the input are on the borders than elsewhere."""
    if working.image.is_table:
        return None
    viewport = Viewport(working.image, 1, affordable(_PIXELS, len(working.original)), 2)
    ranks = viewport.picked(found.ranks[None])[0]
    if not (inside := ranks > 0).any():
        return None
    values = np.where(inside, viewport.picked(working.original), np.nan) / 2
    values -= np.nanmin(values, axis=(1, 2, 3, 4), keepdims=True)
    values = np.nan_to_num(values / (np.nanmax(values) or 1)).astype(np.float32)
    picture = Image(values).within(None if inside.all() else inside)
    return Edges(picture, _EDGE_SIGMA).contrast(ranks)
