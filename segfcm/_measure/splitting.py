"""From a region to its pieces: holes are filled, and objects that touch are cut at their necks."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from segfcm._image.image import Array
from segfcm._image.local import gaussian_kernels, weighted_mean
from segfcm._jit.jit import compiled, helper
from segfcm._jit.loop import Float1D, Index1D, Label1D
from segfcm._measure.distances import distance_map

DEPTH = 0.03  # of a neck: of the typical radius, or of the object's own if it is larger
_CLEAR_DEPTH = 0.15  # of a neck between objects that stand in a ring
_BLUR = 0.15  # of the typical radius, for the distance map
_FINEST_BLUR = 0.5  # pixels
_WIDEST_BLUR = 4  # pixels; a wider blur is made of boxes, whose cost does not grow with it
_ROUGHNESS = 0.68  # pixels: the depth that the grid alone gives a rod, after a blur of one
LEAST_SIZE = 0.3  # of the typical diameter: a smaller piece is debris, and a smaller hole a flaw
DEBRIS_WIDTH = 4  # pixels
_LEVELS = 1 << 14  # of the distance map, in whose falling order the pixels are visited


def pieces_of(
    region: Array, steps: Array, splits: bool, fills_holes: bool, connectivity: int = 0
) -> Array:
    """Numbered from 1. `steps` are a pixel's sides, in the shortest of them."""
    can_split = splits and region.any() and not region.all()
    if not can_split:
        return connected(region | (holes_of(region) > 0) if fills_holes else region, connectivity)
    gaps = None
    if fills_holes and (holes := holes_of(region)).any():
        gaps = _are_gaps(holes, region, steps)
        region = region | np.r_[False, ~gaps[1:]][holes]
    pieces = connected(region, connectivity)
    if not region.all():
        pieces = split(*distances_of(pieces, steps), steps, DEPTH, connectivity)
    # What lay between three clear pieces may now lie within one.
    return with_holes_filled(pieces) if gaps is not None and gaps.any() else pieces


def connected(region: Array, connectivity: int = 0) -> Array:
    """Along up to `connectivity` axes at once neighbors may differ; by default along all."""
    around = ndimage.generate_binary_structure(region.ndim, connectivity or region.ndim)
    return np.asarray(ndimage.label(region, around)[0])


def holes_of(region: Array) -> Array:
    """The pieces of background that reach no border, numbered with gaps."""
    background, count = ndimage.label(~region)
    numbers = np.arange(count + 1, dtype=np.int32)
    numbers[on_border(background)] = 0
    return np.asarray(numbers[background]) if numbers.any() else np.zeros_like(background)


def with_holes_filled(objects: Array) -> Array:
    """Each object of a map with the background that it alone encloses."""
    holes = holes_of(objects > 0)
    pairs = neighbors_of(holes, objects)
    is_alone = np.bincount(pairs[0])[pairs[0]] == 1
    owners = np.zeros(holes.max() + 1, objects.dtype)
    owners[pairs[0, is_alone]] = pairs[1, is_alone]
    return np.asarray(objects + owners[holes])


def on_border(labels: Array, outside: Array | None = None) -> Array:
    """The numbers beside `outside`, or on the sides across those axes that are longer than 1."""
    sides = [labels.take([0, -1], axis).ravel() for axis, n in enumerate(labels.shape) if n > 1]
    beside = [] if outside is None else [neighbors_of(outside, labels)[1]]
    return np.unique(np.concatenate([*(sides or [labels.ravel()]), *beside]))


def neighbors_of(first: Array, second: Array) -> Array:
    """(2, n): the distinct pairs of numbers above 0, of two maps, whose pixels share a side."""
    found = []
    base = int(second.max()) + 1
    in_first = first > 0
    in_second = second > 0
    for axis in range(first.ndim):
        ahead = (*[slice(None)] * axis, slice(1, None))
        behind = (*[slice(None)] * axis, slice(-1))
        for ours, theirs in ((ahead, behind), (behind, ahead)):
            both = in_first[ours] & in_second[theirs]
            found.append(first[ours][both].astype(np.int64) * base + second[theirs][both])
    return np.array(np.divmod(np.unique(np.concatenate(found)), base))


def _are_gaps(holes: Array, region: Array, steps: Array) -> Array:
    """For each hole, whether it is background between three objects or more.

    Two convex objects enclose nothing, and a speck of a hole is taken for a flaw in one.
    """
    sizes = np.bincount(holes[holes > 0])
    distance, radius = distances_of(connected(region), steps)
    is_large = sizes > (LEAST_SIZE * radius) ** region.ndim / np.prod(steps)
    if not is_large.any():
        return is_large
    if (is_flaw := (sizes > 0) & ~is_large).any():
        distance, radius = distances_of(connected(region | is_flaw[holes]), steps)
    around = neighbors_of(holes, split(distance, radius, steps, _CLEAR_DEPTH))[0]
    return np.asarray(is_large & (np.bincount(around, None, len(sizes)) > 2))


def typical(values: Array, sizes: Array, ndim: int) -> float:
    """The median in which an object counts by its width beyond that of debris.

    So neither specks nor one clump decide.
    """
    if not sizes.size:
        return 0
    widths = sizes ** (1 / ndim)
    weights = np.maximum(widths - DEBRIS_WIDTH, 0) + 1e-6 * widths
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def distances_of(pieces: Array, steps: Array) -> tuple[Array, float]:
    """To the background, and the typical piece's greatest."""
    region = pieces > 0
    distance = distance_map(region, steps)
    owners = pieces[region]
    radii = np.zeros(pieces.max() + 1, np.float32)
    np.maximum.at(radii, owners, distance[region])
    return distance, typical(radii[1:], np.bincount(owners)[1:], pieces.ndim)


def split(
    distance: Array, radius: float, steps: Array, least_depth: float, connectivity: int = 0
) -> Array:
    """A watershed from those summits of a distance map that a deep enough neck separates."""
    blur = max(_BLUR * radius, _FINEST_BLUR)
    heights = np.pad(blurred(distance, blur, steps) * (distance > 0), 1)
    offsets = np.array(list(itertools.product((-1, 0, 1), repeat=distance.ndim)))
    reach = np.count_nonzero(offsets, axis=1)
    offsets = offsets[(reach > 0) & (reach <= (connectivity or distance.ndim))]
    basins = np.zeros(heights.shape, np.int32)
    count = int(np.count_nonzero(distance))
    _flood(
        heights.ravel(),
        offsets @ np.array(heights.strides) // heights.itemsize,
        float(least_depth),
        max(least_depth * radius, _ROUGHNESS / blur**0.5),
        basins.ravel(),
        np.empty(count, np.int64),
        np.zeros(min(_LEVELS, 16 + 4 * count), np.int64),
        np.empty(count + 1, np.int32),
        np.empty(count + 1, np.int64),
    )
    return basins[(slice(1, -1),) * distance.ndim].copy()


def blurred(values: Array, sigma: float, steps: Sequence[float] | Array) -> Array:
    """A float32 picture or volume after a Gaussian blur, in the units of `steps`."""
    if sigma > _WIDEST_BLUR:
        for _ in range(3):
            values = ndimage.uniform_filter(values, [int(2 * sigma / step) | 1 for step in steps])
        return values
    kernels = gaussian_kernels(sigma, (np.inf, *steps)[-3:])
    return weighted_mean(values.reshape(-1, *values.shape[-2:]), None, kernels).reshape(
        values.shape
    )


@helper
def _root(parents: Label1D, basin: int) -> int:
    while parents[basin] != basin:
        parents[basin] = parents[parents[basin]]
        basin = parents[basin]
    return basin


@compiled
def _flood(
    heights: Float1D,
    offsets: Index1D,
    own_depth: float,
    least_depth: float,
    basins: Label1D,
    order: Index1D,
    starts: Index1D,
    parents: Label1D,
    summits: Index1D,
) -> None:
    """Visit the pixels from the highest down. Each joins the basin of its highest neighbor.

    Where two basins meet, they become one unless the lower summit is deep enough above that place.
    """
    count = 0
    for at in order[: _sort(heights, order, starts)]:
        own = 0
        highest = np.float32(0)
        is_mixed = False
        for offset in offsets:
            basin = basins[at + offset]
            if basin:
                is_mixed |= (own != 0) & (basin != own)
                if heights[at + offset] > highest:
                    own = basin
                    highest = heights[at + offset]
        if not own:
            count += 1
            own = count
            parents[own] = own
            summits[own] = at
        if is_mixed:
            for offset in offsets:
                if basins[at + offset]:
                    higher = _root(parents, own)
                    lower = _root(parents, basins[at + offset])
                    if heights[summits[lower]] > heights[summits[higher]]:
                        higher, lower = lower, higher
                    summit = heights[summits[lower]]
                    if summit - heights[at] <= min(
                        max(own_depth * summit, least_depth), summit / 2
                    ):
                        parents[lower] = higher
            own = _root(parents, own)
        basins[at] = own
    _number(basins, parents, summits, count)


@helper
def _sort(heights: Float1D, order: Index1D, starts: Index1D) -> int:
    """A counting sort of the pixels above 0, from the highest down. It gives their number."""
    top = np.float32(1e-30)
    for at in range(heights.size):
        top = max(top, heights[at])
    per_height = (starts.size - 2) / top
    for at in range(heights.size):
        if heights[at] > 0:
            starts[1 + int((top - heights[at]) * per_height)] += 1
    for level in range(1, starts.size):
        starts[level] += starts[level - 1]
    count: int = starts[starts.size - 1]
    for at in range(heights.size):
        if heights[at] > 0:
            level = int((top - heights[at]) * per_height)
            order[starts[level]] = at
            starts[level] += 1
    return count


@helper
def _number(basins: Label1D, parents: Label1D, summits: Index1D, count: int) -> None:
    """The joined basins get numbers from 1, in the reading order of their summits."""
    for basin in range(1, count + 1):
        parents[basin] = _root(parents, basin)
    found = 0
    for at in range(basins.size):
        if basins[at] and summits[parents[basins[at]]] == at:
            found += 1
            summits[parents[basins[at]]] = -found
    for at in range(basins.size):
        if basins[at]:
            basins[at] = -summits[parents[basins[at]]]
