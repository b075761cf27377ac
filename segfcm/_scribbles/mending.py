"""Strokes that correct a result: each takes its own patch, up to its edges, and the rest stays.

A path from a stroke is cheap through what looks like the stroke, and ends where the label under it
does. The patch reaches to where it nearly stops growing; where it never does, a short way.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy import float32 as f32
from scipy import ndimage

from segfcm._fcm.labelling import Labelling, Totals
from segfcm._image.image import Array, Box, Image
from segfcm._image.local import gaussian_kernels, weighted_mean
from segfcm._image.tiles import Tile, placed_in
from segfcm._image.working import bounds
from segfcm._model import Classes, Result, ranks_of
from segfcm._scribbles.geodesics import distances
from segfcm._text import plural

# In pixels, by the number of axes. A stroke that is smaller than a full dab reaches less far.
_NEAR, _FARTHEST, _FULL_DAB = {2: 25, 3: 15}, {2: 140, 3: 60}, 80
_SPAN, _GROWTH = 1.5, 0.1  # a patch has ended if so much more distance adds less than this share
_UNLIKE_COST, _WALL = 3, f32(1e6)
_RIM = 8  # pixels: as far as an edge adds to the grain
_LEAST_SPREAD = 0.2  # of the surroundings' spread: a stroke shows only part of its patch's variety
_OUTSIDE = "its scribbles lie outside the mask or the crop, and change nothing"


def mending_halo(image: Image) -> list[int]:
    """How far along z, y and x a stroke can reach."""
    return [math.ceil(_FARTHEST[image.ndim] / step) for step in image.relative_spacing]


def with_strokes_near(
    tile: Tile, marks: Callable[[Box], Array], shape: Sequence[int], halo: Sequence[int]
) -> Tile:
    """If a stroke can reach the tile, with all around that stroke that decides on its patch."""
    near = Tile.around(tile.outer, halo, shape).outer
    if not marks(near).any():
        return tile
    outer = Tile.around(near, halo, shape).outer
    along = zip(tile.box, outer, strict=True)
    return Tile(
        tile.box, outer, tuple(slice(a.start - b.start, a.stop - b.start) for a, b in along)
    )


def mended_result(result: Result, classes: Classes, image: Image) -> Result:
    before, marks = ranks_of(result), image.layers["corrections"]
    found = Labelling(before, result.centers, Totals(result.counts), lambda: result.memberships)
    found = mended(found, classes, image)
    changed = int(np.count_nonzero(found.ranks != before))
    is_in_vain = marks.any() and not before[marks > 0].any()
    return replace(
        result,
        labels=classes.numbered(found.ranks),
        counts=found.totals.counts,
        reasons=[*result.reasons, f"The scribbles corrected {plural(changed, 'pixel')}."],
        warnings=result.warnings + [_OUTSIDE] * bool(is_in_vain),
        _memberships=found.memberships,
    )


def mended(found: Labelling, classes: Classes, image: Image) -> Labelling:
    """`image` is as it was read, with the layer `corrections`. What changes becomes certain."""
    ranks = _mended_ranks(found.ranks, classes, image)
    every = np.arange(1, len(classes) + 1).reshape(-1, 1, 1, 1, 1)

    def memberships() -> Array:
        return np.where(ranks != found.ranks, ranks == every, found.memberships())

    return replace(found.with_ranks(ranks), memberships=memberships)


def _mended_ranks(ranks: Array, classes: Classes, image: Image) -> Array:
    """Where two patches meet, the nearer stroke wins."""
    marks = image.layers["corrections"]
    if unknown := set(np.unique(marks[marks > 0]).tolist()) - set(classes.labels):
        raise ValueError(
            f"its scribbles have the label {min(unknown)}, but the result to correct has only "
            f"{', '.join(map(str, classes.labels))}; draw with those, or ask for more classes"
        )
    found, nearest = ranks.copy(), np.full(ranks.shape, np.inf, f32)
    for rank, label in enumerate(classes.labels, 1):
        for outer, is_stroke in _strokes((marks == label) & (ranks > 0), mending_halo(image)):
            under, others = ranks[outer][0], marks[outer][0]
            is_wrong = is_stroke & (under != rank)
            if not is_wrong.any():
                continue
            is_open = np.isin(under, np.unique(under[is_wrong])) & np.isin(others, (0, label))
            away = _patch(image.crop(outer), under > 0, is_open, is_wrong)[None]
            found[outer][away < nearest[outer]] = rank
            np.minimum(nearest[outer], away, out=nearest[outer])
    return found


def _strokes(is_marked: Array, halo: list[int]) -> Iterator[tuple[Box, Array]]:
    """For each stroke, a box of one frame around it, and its pixels (z, y, x) in that box."""
    if not is_marked.any():
        return
    within_frame = np.zeros((3, 3, 3, 3), bool)
    within_frame[1] = True
    numbers, marked = np.zeros(is_marked.shape, np.int32), bounds(is_marked)
    numbers[marked] = ndimage.label(is_marked[marked], within_frame)[0]
    for number, box in enumerate(ndimage.find_objects(numbers[marked]), 1):
        outer = Tile.around(placed_in(marked, box), halo, is_marked.shape).outer
        yield outer, numbers[outer][0] == number


def _patch(part: Image, is_inside: Array, is_open: Array, is_stroke: Array) -> Array:
    """How far each pixel of the patch is from the stroke; infinite for the others."""
    costs = np.where(is_open, 1 + _UNLIKE_COST * _unlikeness(part, is_inside, is_stroke), _WALL)
    seeds, steps = np.array(is_stroke.nonzero()), np.minimum(part.relative_spacing, _WALL)
    size = min(seeds.shape[1] / _FULL_DAB, 1) ** 0.5
    near, farthest = size * _NEAR[part.ndim], size * _FARTHEST[part.ndim]
    away = distances(costs, seeds, steps, np.inf, farthest + 1)
    areas = np.cumsum(np.bincount(away.astype(int).ravel(), minlength=int(farthest) + 1))
    reaches = np.arange(int(near), int(farthest / _SPAN))
    has_ended = areas[(_SPAN * reaches).astype(int)] < (1 + _GROWTH) * areas[reaches]
    has_ended &= areas[reaches] < is_open.size / 2  # or it is only the image that ends
    reach = _SPAN * reaches[has_ended][0] if has_ended.any() else near
    is_taken = away <= reach
    return np.where(is_taken | _remnants(is_taken, is_open), np.minimum(away, reach), np.inf)


def _remnants(is_taken: Array, is_open: Array) -> Array:
    """The rims and specks that a patch would leave behind: its edges look unlike its middle."""
    found, box = np.zeros_like(is_taken), bounds(is_taken[None])
    box = Tile.around(box, (_RIM + 1,) * 3, (1, *found.shape)).outer[1:]
    is_taken, is_left = is_taken[box], is_open[box] & ~is_taken[box]
    pieces, count = ndimage.label(is_left)
    is_remnant = np.zeros(count + 1, bool)
    is_remnant[pieces[ndimage.binary_dilation(is_taken)]] = True
    is_remnant[pieces[~ndimage.maximum_filter(is_taken, 2 * _RIM + 1)]] = False
    found[box] = is_remnant[pieces] & is_left
    return found


def _unlikeness(part: Image, is_inside: Array, is_stroke: Array) -> Array:
    """In level and in grain: the squares of the deviations from the stroke, beyond the first."""
    mask, spacing = None if is_inside.all() else is_inside, part.relative_spacing
    values = part.values[:, 0]
    values = np.where(is_inside, values - values[:, is_stroke].mean(axis=1).reshape(-1, 1, 1, 1), 0)
    values = (values / (np.abs(values).max() or 1)).astype(f32)
    levels = weighted_mean(values, mask, gaussian_kernels(1, spacing))
    grain = np.square(values - levels).mean(axis=0, keepdims=True) * is_inside
    grain = np.sqrt(weighted_mean(grain, mask, gaussian_kernels(3, spacing)))
    found = np.zeros(is_inside.shape, f32)
    for features in (levels, grain):
        own, around = features[:, is_stroke], features[:, is_inside]
        variances = own.var(axis=1) + _LEAST_SPREAD**2 * around.var(axis=1) + 1e-12
        squares = np.square(features - own.mean(axis=1).reshape(-1, 1, 1, 1))
        deviations = np.sqrt((squares / variances.reshape(-1, 1, 1, 1)).mean(axis=0))
        found += np.square(np.maximum(deviations - 1, 0))
    return found
