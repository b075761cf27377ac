"""What might be an object: the pieces of the class, and those of the gray at several levels."""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from segfcm._count.specimen import Specimen
from segfcm._image.image import Array
from segfcm._measure.distances import distance_map
from segfcm._measure.splitting import DEPTH, connected, pieces_of, split

_LEVELS = 8
_NEAR_CLASS = 0.2  # of the diameter: how far an object may reach beyond the class
_FLAW = 0.03  # of a typical object's size: a smaller hole is filled
_INTERIOR = (0.1, 4)  # the same: a piece of background of such a size may be an object's inside
_WALL = 0.2  # of the diameter: the thickest wall around such an inside
_SEAM_GAIN = 1.5  # in diameters: the depth that a seam as dark as the background counts for
CLUMP = (1.5, 12)  # times the usual size: a piece that is tried as so many objects
_CLASS_LEVEL = 0.5  # the gray at which the class ends
_DIVIDING_ROUNDS = 6


class Kind(IntEnum):
    CLASS = 0  # a piece of the class, perhaps cut at its necks
    LEVEL = 1  # the same of the pixels above a level
    WALLED = 2  # a piece of background with its wall, as of a ring or a sphere with a bright rim
    SEAMED = 3  # a piece of the class, cut along its dark seams
    DIVIDED = 4  # an even part of a clump that shows neither necks nor seams


class Candidates(NamedTuple):
    """A map of candidates that do not overlap. Without a `level`, they follow the class."""

    labels: Array
    kind: Kind
    level: float | None = None


def of_class(specimen: Specimen) -> list[Candidates]:
    """The first are the class's pieces as `measure --split --fill-holes` finds them."""
    parts = pieces_of(specimen.region, specimen.steps, splits=True, fills_holes=True)
    found = [Candidates(parts, Kind.CLASS)]
    if (wholes := _if_split(connected(parts > 0), parts)) is not None:
        found.append(Candidates(wholes, Kind.CLASS))
    if (walled := _walled(specimen, specimen.region, _background(specimen.region))) is not None:
        found.append(Candidates(walled, Kind.WALLED))
    return found


def in_doubt(specimen: Specimen, searched: Array, usual_size: float) -> Iterator[Candidates]:
    """In and near the pixels that are `searched`. The class's pieces have a `usual_size`."""
    if searched.any() and not searched.all():
        distance = distance_map(searched, specimen.steps)
        heights = (distance + _SEAM_GAIN * specimen.diameter * specimen.gray.clip(0, 2)) * searched
        seamed = split(heights.astype(np.float32), specimen.diameter / 4, specimen.steps, DEPTH)
        yield Candidates(seamed, Kind.SEAMED, _CLASS_LEVEL)
        if (divided := _divided(seamed, usual_size, specimen.steps)).any():
            yield Candidates(divided, Kind.DIVIDED, _CLASS_LEVEL)
    yield from _at_levels(specimen, searched)


def _divided(pieces: Array, usual_size: float, steps: Array) -> Array:
    """Each clump in as many compact parts as it has room for, by k-means on its pixels' places."""
    counts = np.bincount(pieces.ravel()) / usual_size
    counts = np.where((counts > CLUMP[0]) & (counts < CLUMP[1]), counts.round(), 0).astype(int)
    counts[0] = 0
    found = np.zeros(pieces.shape, np.int32)
    where = np.nonzero(counts[pieces])
    if not where[0].size:
        return found
    owners = pieces[where]
    places = np.transpose(where) * steps
    firsts: Array = 1 + np.cumsum(counts) - counts
    # They start as equal runs of a clump's pixels in reading order.
    sizes = np.bincount(owners, None, len(counts))
    ranks = np.argsort(np.argsort(owners, kind="stable")) - (np.cumsum(sizes) - sizes)[owners]
    parts: Array = firsts[owners] + ranks * counts[owners] // sizes[owners]
    choices = firsts[owners, None] + np.minimum(np.arange(counts.max()), counts[owners, None] - 1)
    for _ in range(_DIVIDING_ROUNDS):
        sums = [np.bincount(parts, along, 1 + counts.sum()) for along in places.T]
        middles = np.transpose(sums / np.maximum(np.bincount(parts, None, 1 + counts.sum()), 1e-9))
        nearest = np.square(middles[choices] - places[:, None]).sum(axis=2).argmin(axis=1)
        parts = choices[np.arange(len(parts)), nearest]
    found[where] = parts
    return found


def _at_levels(specimen: Specimen, searched: Array) -> Iterator[Candidates]:
    near = specimen.dilated(searched, _NEAR_CLASS * specimen.diameter) & specimen.inside
    seen = specimen.gray[near]
    if not seen.size:
        return
    # Half of the levels' spacing is even in the gray, and half in its quantiles.
    shares = np.linspace(0.1, 0.97, _LEVELS)
    quantiles = np.quantile(seen[:: 1 + seen.size // 16_384], shares)
    for level in (quantiles + np.linspace(quantiles[0], quantiles[-1], _LEVELS)) / 2:
        above = near & (specimen.gray > level)
        background, sizes = _background(above)
        above |= (sizes < _FLAW * specimen.typical_size)[background] & near
        if not above.any() or above.all():
            continue
        parts = split(
            distance_map(above, specimen.steps), specimen.diameter / 2, specimen.steps, DEPTH
        )
        yield Candidates(parts, Kind.LEVEL, level)
        if (wholes := _if_split(connected(above), parts)) is not None:
            yield Candidates(wholes, Kind.LEVEL, level)
        if (walled := _walled(specimen, above, (background, sizes))) is not None:
            yield Candidates(walled, Kind.WALLED, level)


def _background(region: Array) -> tuple[Array, Array]:
    """Its numbered pieces, and their sizes."""
    pieces = connected(~region, 1)
    return pieces, np.bincount(pieces.ravel())


def _if_split(wholes: Array, parts: Array) -> Array | None:
    """Those of the `wholes` that were cut into several `parts`."""
    owners = np.zeros(parts.max() + 1, np.int32)
    is_part = parts > 0
    owners[parts[is_part]] = wholes[is_part]
    is_cut = np.bincount(owners[1:], None, wholes.max() + 1) > 1
    is_cut[0] = False
    return np.where(is_cut[wholes], wholes, 0) if is_cut.any() else None


def _walled(specimen: Specimen, walls: Array, background: tuple[Array, Array]) -> Array | None:
    pieces, sizes = background
    least, most = np.multiply(_INTERIOR, specimen.typical_size)
    is_interior = (sizes > least) & (sizes < most)
    is_interior[0] = False
    if not is_interior.any():
        return None
    found = np.where(is_interior[pieces] & specimen.inside, pieces, 0)
    for _ in range(max(round(_WALL * specimen.diameter), 1)):
        found = np.where(walls & (found == 0), specimen.dilated(found, 1), found)
    return found
