"""From images with scribbles to a `Learned` step, and how sure that is."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import chain
from statistics import median

import numpy as np

from segfcm._image.image import Array, Box, Image
from segfcm._image.sampling import sample_pixels
from segfcm._image.tiles import boxes, with_halo
from segfcm._learning.exposure import Exposure, matched_exposure
from segfcm._learning.features import to_logarithms
from segfcm._learning.regression import Additive, Learner
from segfcm._learning.step import TILE_SIDES, Learned, Lens, shortened
from segfcm._threads import one_blas_thread, parallel_map

MOST_CLASSES = 32
_MARKS, _UNMARKED = 8000, 6000  # pixels that are learned from, and that stand for all the others
_FEWEST_OF_CLASS = 50  # from each image, however many images there are
_MOST_TILES = 12  # of one image
_MOST_COLOR_AXES = 6
_FOLDS, _FEWEST_STROKES = 5, 3
_SPAN_SIGMAS = 2.3, 3.1  # below and above a class's mean: the quantiles of `Exposure`


@dataclass(frozen=True)
class Taught:
    """The step, its classes' labels, and their confusion (true, found) on left-out strokes."""

    step: Learned
    labels: tuple[int, ...]
    confusion: Array


@dataclass(frozen=True)
class _Examples:
    """Features (n, features) of marked and of unmarked pixels; the marks' labels and strokes."""

    marked: Array
    labels: Array
    strokes: Array
    unmarked: Array


@one_blas_thread()
def teach(images: Callable[[], Iterable[Image]]) -> Taught:
    """`images` gives working copies with marks in their layer `scribbles`, and is called twice."""
    seen = [_Glance(image) for image in images()]
    labels = sorted({label for glance in seen for label in glance.levels})
    _check_labels(labels)
    lens = _lens(seen)
    # Images that show the most classes say what the exposure should be.
    most = max(len(glance.levels) for glance in seen)
    full = [glance for glance in seen if len(glance.levels) == most]
    taught = Exposure(*map(median, zip(*(vars(g.exposure).values() for g in full), strict=True)))
    spans = np.array([_span(label, full, seen, taught) for label in labels])
    found = []
    for image, glance in zip(images(), seen, strict=True):
        own = glance.exposure
        own = own if len(glance.levels) == len(labels) else matched_exposure(own, taught, spans)
        found.append(_examples(lens.weighted(image), lens, own, len(seen) * len(labels), len(seen)))
    classes = np.searchsorted(labels, np.concatenate([each.labels for each in found]))
    strokes = np.concatenate([each.strokes * len(found) + at for at, each in enumerate(found)])
    learner = Learner(
        np.vstack([each.marked for each in found]),
        classes,
        np.vstack([each.unmarked for each in found]),
        lens.features(image),
    )
    additive = Additive(*map(shortened, vars(learner.model()).values()))
    step = Learned(lens, additive, taught, shortened(spans), own if len(seen) == 1 else None)
    return Taught(step, tuple(labels), learner.left_out_confusion(_folds(classes, strokes)))


class _Glance:
    """What the first look at an image finds, in the input's units."""

    def __init__(self, image: Image) -> None:
        self.rank, self.unit = (
            image.rank,
            image.unit if image.separate_units else np.ones(image.channels),
        )
        self.pixels = image.to_input(sample_pixels(image, 1024).T).T
        lens = Lens(image.rank, self.unit.min() / self.unit, np.empty((0, image.channels)))
        gray, marks = lens.weighted(image).brightness(), marks_of(image).ravel()
        self.exposure, self.weights = Exposure.of(lens.weighted(image)), lens.channel_weights
        marked = np.flatnonzero(marks > 0)
        values = gray.to_input(gray.flat[:, marked].T)[:, 0]
        # For each label: its marks' mean brightness, and their spread without most of the noise.
        self.levels = {
            int(label): (own.mean(), max(own.var() - 0.85 * self.exposure.noise**2, 0) ** 0.5)
            for label in np.unique(marks[marked])
            for own in [values[marks[marked] == label]]
        }


def marks_of(image: Image) -> Array:
    """The layer `scribbles` inside the mask."""
    marks = image.layers["scribbles"]
    return marks if image.mask is None else marks * image.mask


def _check_labels(labels: list[int]) -> None:
    if not labels:
        raise ValueError("no mark lies inside the mask; mark the pixels that are to be labelled")
    if len(labels) == 1:
        raise ValueError(
            f"the scribbles mark only one class ({labels[0]}); mark the background too, "
            "with another number than 0"
        )
    if len(labels) > MOST_CLASSES:
        raise ValueError(
            f"the scribbles have {len(labels)} classes, and at most {MOST_CLASSES} can be learned; "
            "give each class one number or color"
        )


def _lens(seen: list[_Glance]) -> Lens:
    """Color is seen along the principal axes of the images' chromaticity."""
    if len({(glance.rank, len(glance.pixels)) for glance in seen}) > 1:
        raise ValueError("the images differ in channels or dimensions; teach a model for each kind")
    weights = shortened(seen[0].weights)
    shares = [
        (g.pixels * weights[:, None] - min(g.exposure.black, 0)) / g.exposure.range for g in seen
    ]
    colors = to_logarithms(np.hstack(shares).astype(np.float32)).astype(float)
    colors -= colors.mean(axis=0)
    colors -= colors.mean(axis=1, keepdims=True)
    axes = np.linalg.eigh(colors @ colors.T)[1].T[::-1][: min(len(weights) - 1, _MOST_COLOR_AXES)]
    return Lens(seen[0].rank, weights, shortened(axes))


def _span(label: int, full: list[_Glance], seen: list[_Glance], taught: Exposure) -> Array:
    """A class's lowest and highest brightness, from black (0) to white (1)."""
    pairs = [(g.levels[label], g.exposure) for g in full if label in g.levels]
    pairs = pairs or [(g.levels[label], taught) for g in seen if label in g.levels]
    spans = [
        (mean + np.multiply((-1, 1), _SPAN_SIGMAS) * spread - exposure.black) / exposure.range
        for (mean, spread), exposure in pairs
    ]
    return np.asarray(np.median(spans, axis=0))


def _examples(image: Image, lens: Lens, exposure: Exposure, groups: int, images: int) -> _Examples:
    """Only the tiles that have marks are looked at."""
    from scipy import ndimage

    marks, side = marks_of(image), TILE_SIDES[lens.rank]
    tiles = covering_tiles(boxes(image.shape, (1, side, side, side)), marks.__getitem__)
    random, halo = np.random.default_rng(0), (0, *lens.features(image).halo)
    chance = {
        label: max(_MARKS / groups, _FEWEST_OF_CLASS) / count
        for label, count in zip(
            *np.unique(
                np.concatenate([marks[box][marks[box] > 0] for box in tiles]), return_counts=True
            ),
            strict=True,
        )
    }
    seeds = random.integers(1 << 30, size=len(tiles))

    def look(number: int) -> _Examples:
        box, random = tiles[number], np.random.default_rng(seeds[number])
        outer, inner = with_halo(box, halo, image.shape)
        tile, own = image.crop(outer), marks[box][0]
        mask = None if tile.mask is None or tile.mask.all() else tile.mask[0]
        places, strokes = [], []
        for label in np.unique(own[own > 0]):
            pieces = ndimage.label(own == label, np.ones((3, 3, 3)))[0].ravel()
            kept = np.flatnonzero(pieces > 0)
            kept = kept[:: max(1, math.floor(1 / chance[label]))]
            places.append(kept)
            strokes.append(pieces[kept].astype(np.int64) * len(tiles) + number)
        marked = np.concatenate(places)
        inside = np.arange(own.size) if mask is None else np.flatnonzero(mask[inner[1:]])
        others = random.choice(inside, max(_UNMARKED // images // len(tiles), _FEWEST_OF_CLASS))
        at = np.unravel_index(np.r_[marked, others], own.shape)
        at = tuple(along + part.start for along, part in zip(at, inner[1:], strict=True))
        features = lens.tile_features(image, exposure, tile.values[:, 0], mask)
        rows = np.transpose([*chain(*parallel_map(lambda group: [f[at] for f in group], features))])
        return _Examples(
            rows[: len(marked)], own.ravel()[marked], np.concatenate(strokes), rows[len(marked) :]
        )

    found = parallel_map(look, range(len(tiles)))
    return _Examples(
        *map(np.concatenate, zip(*(vars(each).values() for each in found), strict=True))
    )


def covering_tiles(every: Iterable[Box], marks: Callable[[Box], Array]) -> list[Box]:
    """A few marked tiles from all over the image, and one more for each label that they miss."""
    tiles, labels = [], []
    for box in every:
        if (inside := marks(box)).any():
            tiles.append(box)
            labels.append(set(np.unique(inside[inside > 0]).tolist()))
    if len(tiles) <= _MOST_TILES:
        return tiles
    chosen = set(np.linspace(0, len(tiles) - 1, _MOST_TILES).astype(int).tolist())
    for at, own in enumerate(labels):
        if not own <= set().union(*(labels[i] for i in chosen)):
            chosen.add(at)
    return [tiles[at] for at in sorted(chosen)]


def _folds(classes: Array, strokes: Array) -> Array:
    """Which marks are left out together: whole strokes, or thirds of a class that has too few."""
    folds = np.full(len(classes), -1)
    for k in np.unique(classes):
        ours = np.flatnonzero(classes == k)
        distinct, numbers = np.unique(strokes[ours], return_inverse=True)
        if len(distinct) >= _FEWEST_STROKES:
            folds[ours] = numbers % _FOLDS
        elif len(ours) > 1:
            folds[ours] = np.arange(len(ours)) * _FEWEST_STROKES // len(ours)
    return folds
