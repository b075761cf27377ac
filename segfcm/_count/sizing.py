"""How large the objects typically are."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from segfcm._count.search import Search
from segfcm._count.specimen import Specimen
from segfcm._image.image import Array
from segfcm._measure.splitting import pieces_of, typical

_SCALES = (0.25, 0.5, 1, 2)  # times the size of the class's pieces, at which objects are sought
_SCALES_WITHIN = (0.06, 0.12)  # the same where the class may be a tissue that holds the objects
_FEW_PIECES = 4  # of the usual size, which is all that such a class has
_LEAST_DIAMETER = 10  # pixels; smaller objects are sought in the same way
_SEEN_PIXELS = 1 << 16  # of a reduced copy, in which the diameter is estimated
_SIZE_SPREAD = 0.3  # in the logarithm of the diameter: objects that count as of one size


class Sighting(NamedTuple):
    """The diameters of likely objects, and how much each says for its size."""

    diameters: Array
    weights: Array


def sightings(specimen: Specimen, pixel_size: float = 1) -> Iterator[Sighting]:
    """What a search that knows no size finds, at each of several scales."""
    for diameter in scales_to_try(specimen):
        part = replace(fullest_part(specimen, diameter), diameter=diameter)
        search = Search(part, knows_size=False)
        labels, origins = search.best()
        pixel = math.prod(search.factors) * np.prod(specimen.steps)
        volumes = np.bincount(labels.ravel(), None, len(origins) + 1)[1:] * pixel
        diameters = (volumes / (np.pi / (2 * labels.ndim))) ** (1 / labels.ndim)
        chances = np.array([chance for _, _, chance in origins])
        share = max(int(part.region.sum()), 1) / int(specimen.region.sum())
        yield Sighting(pixel_size * diameters, np.maximum(2 * chances - 1, 0) * diameters / share)


def scales_to_try(specimen: Specimen) -> list[float]:
    """Around the diameter of the class's own pieces."""
    if not specimen.region.any():
        return []
    usual = diameter_of_pieces(specimen)
    piece = replace(specimen, diameter=usual).typical_size
    is_one_body = np.count_nonzero(specimen.region) < _FEW_PIECES * piece
    scales = (*_SCALES, *_SCALES_WITHIN) if is_one_body else _SCALES
    return sorted({max(usual * scale, _LEAST_DIAMETER) for scale in scales})


def diameter_of_pieces(specimen: Specimen) -> float:
    pieces = pieces_of(specimen.region, specimen.steps, splits=True, fills_holes=True)
    sizes = np.bincount(pieces[pieces > 0])
    sizes = sizes[sizes > 0]
    volume = typical(sizes, sizes, pieces.ndim) * np.prod(specimen.steps)
    return float((volume / (np.pi / (2 * pieces.ndim))) ** (1 / pieces.ndim))


def fullest_part(specimen: Specimen, diameter: float) -> Specimen:
    """A box with much of the class, which is small enough to search quickly."""
    side = _SEEN_PIXELS ** (1 / specimen.gray.ndim)
    along = zip(specimen.gray.shape, specimen.reduction(diameter), strict=True)
    spans = []
    for size, factor in along:
        length = min(round(side * factor), size)
        starts = np.linspace(0, size - length, min(math.ceil(size / length), 8)).astype(int)
        spans.append([slice(at, at + length) for at in starts.tolist()])
    boxes = list(itertools.product(*spans))
    counts = np.array([np.count_nonzero(specimen.region[box]) for box in boxes])
    filled = np.flatnonzero(counts)
    return specimen.picked(boxes[filled[np.argsort(counts[filled])[2 * len(filled) // 3]]])


def typical_diameter(each: Sequence[Sequence[Sighting]]) -> float | None:
    """From the `sightings` of several specimens. None if they show no likely object.

    The size with the most weight wins, at whichever scale it was seen best.
    """
    seen = [[s for s in own if s.weights.any()] for own in each]
    if not any(seen):
        return None
    sizes = np.log(np.concatenate([s.diameters[s.weights > 0] for own in seen for s in own]))
    tried = np.arange(sizes.min(), sizes.max() + 0.05, 0.05)

    def near(sighting: Sighting, spread: float) -> Array:
        away = np.log(np.maximum(sighting.diameters, 1e-3)) - tried[:, None]
        return np.asarray(np.exp(-0.5 * np.square(away / spread)))

    support = [np.array([near(s, _SIZE_SPREAD) @ s.weights for s in own]) for own in seen if own]
    best = int(np.sum([own.max(axis=0) for own in support], axis=0).argmax())
    chosen = [
        own[int(s[:, best].argmax())] for own, s in zip(filter(None, seen), support, strict=True)
    ]
    diameters = np.concatenate([s.diameters for s in chosen])
    weights = np.concatenate([near(s, 2 * _SIZE_SPREAD)[best] * (s.weights > 0) for s in chosen])
    return float(np.quantile(diameters, 0.5, weights=weights, method="inverted_cdf"))
