"""The objects in a specimen, at its full resolution."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from segfcm._count.candidates import Candidates
from segfcm._count.search import Search
from segfcm._count.sizing import diameter_of_pieces
from segfcm._count.specimen import Specimen
from segfcm._image.image import Array
from segfcm._measure.splitting import LEAST_SIZE


class Found(NamedTuple):
    """Objects numbered from 1, and how many pieces of the class were left out, for each reason."""

    labels: Array
    dropped: dict[str, int]


def find_objects(specimen: Specimen, diameter: float | None) -> Found:
    """The `diameter` is in the finest pixels. Without it, that of the class's pieces is taken."""
    if not specimen.region.any():
        return Found(np.zeros(specimen.region.shape, np.int32), {})
    specimen = replace(specimen, diameter=diameter or diameter_of_pieces(specimen))
    search = Search(specimen)
    small, origins = search.best()
    labels = _at_levels_enlarged(specimen, search, small, origins)
    for of_class, reduced in zip(search.of_class, search.maps, strict=True):
        numbers = np.zeros(of_class.labels.max() + 1, np.int32)
        for own, (each, number, _) in enumerate(origins, 1):
            if each is reduced:
                numbers[number] = own
        if numbers.any():
            own_pixels = numbers[of_class.labels]
            is_free = (labels == 0) | (own_pixels < labels)  # the likelier has the lower number
            np.copyto(labels, own_pixels, where=(own_pixels > 0) & is_free)
    labels *= specimen.inside
    return Found(_in_reading_order(labels), _dropped(search.of_class[0].labels, labels, specimen))


def _at_levels_enlarged(
    specimen: Specimen,
    search: Search,
    small: Array,
    origins: Sequence[tuple[Candidates, int, float]],
) -> Array:
    """The objects that were found at a level, at the full resolution."""
    levels = np.array([np.inf, *(np.inf if o[0].level is None else o[0].level for o in origins)])
    small = np.where(np.isfinite(levels)[small], small, 0)
    if not small.any():
        return np.zeros(specimen.gray.shape, np.int32)
    if math.prod(search.factors) == 1:
        return small
    # A coarse pixel beside an object's border is divided at the object's level.
    around = np.where(small > 0, small, search.small.dilated(small, 1))
    is_interior = (small > 0) & ~search.small.dilated(small == 0, 1)
    along = zip(specimen.gray.shape, search.factors, strict=True)
    coarse = np.ix_(*(np.arange(size) // factor for size, factor in along))
    labels = around[coarse]
    rim = np.nonzero(((around > 0) & ~is_interior)[coarse])
    from scipy.ndimage import map_coordinates

    places = [(at + 0.5) / factor - 0.5 for at, factor in zip(rim, search.factors, strict=True)]
    gray = map_coordinates(search.small.gray, places, order=1, mode="nearest")
    within = map_coordinates((small > 0).astype(np.float32), places, order=1, mode="nearest")
    labels[rim] *= (within > 0.75) | ((within > 0.25) & (gray > levels[labels[rim]]))
    return labels


def _in_reading_order(labels: Array) -> Array:
    """Numbered from 1 with no gap, by their first pixels."""
    owners = labels[labels > 0]
    first = np.full(labels.max() + 1, owners.size)
    first[owners[::-1]] = np.arange(owners.size)[::-1]
    numbers = (1 + np.argsort(np.argsort(first, kind="stable"))).astype(np.int32)
    numbers[0] = 0
    return np.asarray(numbers[labels])


def _dropped(pieces: Array, objects: Array, specimen: Specimen) -> dict[str, int]:
    """The pieces of the class that hold no part of an object."""
    is_piece = pieces > 0
    sizes = np.bincount(pieces[is_piece])
    is_lost = (sizes > 0) & (np.bincount(pieces[is_piece & (objects > 0)], None, len(sizes)) == 0)
    is_small = sizes < (2 * LEAST_SIZE) ** pieces.ndim * specimen.typical_size
    counts = {"too small": is_lost & is_small, "unlike an object": is_lost & ~is_small}
    return {reason: int(each.sum()) for reason, each in counts.items() if each.any()}
