"""Strokes that correct a result: each takes its own patch, up to its edges, and the rest stays.

A path from a stroke is cheap through what looks like the stroke, and ends where the label under it
does. The patch reaches to where it nearly stops growing; where it never does, a short way.
A stroke that is meant as a line stays one, and a negative mark changes only its own pixel.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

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
from segfcm._scribbles.lines import kept_thin, line_of
from segfcm._settings import Settings
from segfcm._text import plural

_NEAR = {2: 25, 3: 15}  # pixels, by the number of axes: the reach of a patch that has no edge
_FARTHEST = {2: 140, 3: 60}  # the same for one that has
_FULL_DAB = 80  # pixels; a smaller stroke reaches less far
_SPAN = 1.5  # a patch has ended if so many times the distance adds less than _GROWTH
_GROWTH = 0.1  # of its area
_UNLIKE_COST = 3  # of a pixel that deviates twice as much as the stroke's own, in plain pixels
_WALL = f32(1e6)
_RIM = 8  # pixels: as far as an edge adds to the grain
_LEAST_SPREAD = 0.2  # of the surroundings' spread: a stroke shows only part of its patch's variety
_OUTSIDE = "its scribbles lie outside the mask or the crop, and change nothing"


def correction_halo(image: Image) -> list[int]:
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


def corrected_result(result: Result, classes: Classes, image: Image, settings: Settings) -> Result:
    marks = image.layers["corrections"]
    found = Labelling(
        ranks_of(result), result.centers, Totals(result.counts), lambda: result.memberships
    )
    every = with_added_classes(classes, image, settings)
    found = corrected(found, classes, every, image)
    labels = every.numbered(found.ranks)
    changed = int(np.count_nonzero(labels != result.labels))
    is_in_vain = marks.any() and not labels[marks != 0].any()
    return replace(
        result,
        labels=labels,
        label_values=every.labels,
        names=None if every.names is None else list(every.names),
        centers=every.values.copy(),
        counts=found.totals.counts,
        reasons=[*result.reasons, f"The scribbles corrected {plural(changed, 'pixel')}."],
        warnings=result.warnings + [_OUTSIDE] * bool(is_in_vain),
        _memberships=found.memberships,
    )


def with_added_classes(classes: Classes, image: Image, settings: Settings) -> Classes:
    """And one for each label that the corrections may add, with their mean as its center."""
    marks = image.layers["corrections"]
    drawn = marks[marks != 0] if settings.corrects else marks[marks < 0]
    added = sorted(set(np.unique(np.abs(drawn)).tolist()) - set(classes.labels))
    if not added:
        return classes
    values = dict(zip(classes.labels, classes.values, strict=True))
    for label in added:
        mean = np.nan_to_num(image.values[:, np.abs(marks) == label]).mean(axis=1, dtype=float)
        values[label] = (
            mean if len(mean) == classes.channels else np.full(classes.channels, mean.mean())
        )
    labels = sorted(values)
    names = dict(enumerate(settings.added_names, classes.labels[-1] + 1))
    names |= dict(zip(classes.labels, classes.names or (), strict=False))
    return Classes(
        np.array([values[label] for label in labels]),
        tuple(labels),
        tuple(names.get(label, f"class {label}") for label in labels) if names else None,
    )


def corrected(found: Labelling, own: Classes, every: Classes, image: Image) -> Labelling:
    """From the `own` classes of what was `found` to `every` class. What changes becomes certain.

    `image` is as it was read, with the layer `corrections`.
    """
    places = np.searchsorted([0, *every.labels], [0, *own.labels])
    before = places.astype(np.min_scalar_type(len(every)))[found.ranks]
    ranks = _corrected_ranks(before, every, image)

    def memberships() -> Array:
        earlier = np.zeros((len(every), *ranks.shape), f32)
        earlier[places[1:] - 1] = found.memberships()
        is_class = ranks == np.arange(1, len(every) + 1).reshape(-1, 1, 1, 1, 1)
        return np.where(ranks != before, is_class, earlier)

    centers = np.zeros((len(every), found.centers.shape[1]))
    centers[places[1:] - 1] = found.centers
    return replace(found, centers=centers, memberships=memberships).with_ranks(ranks)


def _corrected_ranks(ranks: Array, classes: Classes, image: Image) -> Array:
    """Where two patches meet, the nearer stroke wins."""
    marks = image.layers["corrections"]
    is_marked = (marks != 0) & (ranks > 0)
    if unknown := set(np.unique(np.abs(marks[marks != 0])).tolist()) - set(classes.labels):
        raise ValueError(
            f"its scribbles have the label {min(unknown)}, but the result to correct has only "
            f"{', '.join(map(str, classes.labels))}; draw with those, or add --correct, "
            "with which scribbles may add a class in any output but a store"
        )
    found = ranks.copy()
    nearest = np.full(ranks.shape, np.inf, f32)
    strokes = [
        _Stroke(rank, label, outer, pixels)
        for rank, label in enumerate(classes.labels, 1)
        for outer, pixels in _strokes((marks == label) & is_marked, correction_halo(image))
    ]

    def spread(stroke: _Stroke, away: Array | None) -> None:
        if away is not None:
            found[stroke.outer][0][away < nearest[stroke.outer][0]] = stroke.rank
            np.minimum(nearest[stroke.outer][0], away, out=nearest[stroke.outer][0])

    for stroke in strokes:
        spread(stroke, _correcting(stroke, ranks[stroke.outer][0], image))
    for stroke in strokes:
        under = ranks[stroke.outer][0]
        spread(stroke, _taking_back(stroke, under, found[stroke.outer][0], image))
    found[is_marked] = 1 + np.searchsorted(classes.labels, np.abs(marks[is_marked]))
    return found


class _Stroke(NamedTuple):
    """Its `pixels` are indices (z, y, x) into the box `outer`, which holds all it can reach."""

    rank: int
    label: int
    outer: Box
    pixels: tuple[Array, ...]

    def mask(self, shape: Sequence[int]) -> Array:
        found = np.zeros(shape, bool)
        found[self.pixels] = True
        return found


def _correcting(stroke: _Stroke, under: Array, image: Image) -> Array | None:
    """How far from the stroke the pixels are that it takes from wrong labels."""
    is_stroke = stroke.mask(under.shape)
    is_wrong = is_stroke & (under != stroke.rank)
    if not is_wrong.any():
        return None
    part = image.crop(stroke.outer)
    is_open = np.isin(under, np.unique(under[is_wrong]))
    is_own = under == stroke.rank
    is_free = part.layers["corrections"][0] <= 0  # an exact mark changes no other pixel
    is_free |= part.layers["corrections"][0] == stroke.label
    line = line_of(part.values[:, 0], is_stroke, is_open, is_own)
    if line is not None:
        return np.where(line & is_open & is_free, 0, np.inf)
    return kept_thin(_patch(part, under > 0, is_open & is_free, is_wrong), is_wrong, is_own)


def _taking_back(stroke: _Stroke, under: Array, found: Array, image: Image) -> Array | None:
    """The same for what had its label, until another stroke spread over it from farther away."""
    is_stroke = stroke.mask(under.shape) & (under == stroke.rank)
    is_lost = (under == stroke.rank) & (found != stroke.rank)
    is_amid = is_stroke & ndimage.binary_dilation(is_lost) if is_lost.any() else is_lost
    if not is_amid.any():
        return None
    part = image.crop(stroke.outer)
    marks = part.layers["corrections"][0]
    theirs, ours = (
        ndimage.distance_transform_edt(~each, np.minimum(part.relative_spacing, _WALL))
        for each in ((marks > 0) & (marks != stroke.label), is_stroke)
    )
    is_taken = np.isfinite(_patch(part, under > 0, is_lost | is_stroke, is_stroke))
    return np.where(is_taken & (ours <= theirs), -1, np.inf)


def _strokes(is_marked: Array, halo: list[int]) -> Iterator[tuple[Box, tuple[Array, ...]]]:
    """For each stroke, a box of one frame around it, and its pixels (z, y, x) in that box."""
    if not is_marked.any():
        return
    within_frame = np.zeros((3, 3, 3, 3), bool)
    within_frame[1] = True
    numbers = np.zeros(is_marked.shape, np.int32)
    marked = bounds(is_marked)
    numbers[marked] = ndimage.label(is_marked[marked], within_frame)[0]
    for number, box in enumerate(ndimage.find_objects(numbers[marked]), 1):
        outer = Tile.around(placed_in(marked, box), halo, is_marked.shape).outer
        yield outer, np.nonzero(numbers[outer][0] == number)


def _patch(part: Image, is_inside: Array, is_open: Array, is_stroke: Array) -> Array:
    """How far each pixel of the patch is from the stroke; infinite for the others."""
    costs = np.where(is_open, 1 + _UNLIKE_COST * _unlikeness(part, is_inside, is_stroke), _WALL)
    seeds = np.array(is_stroke.nonzero())
    steps = np.minimum(part.relative_spacing, _WALL)
    size = min(seeds.shape[1] / _FULL_DAB, 1) ** 0.5
    near = size * _NEAR[part.ndim]
    farthest = size * _FARTHEST[part.ndim]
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
    found = np.zeros_like(is_taken)
    box = bounds(is_taken[None])
    box = Tile.around(box, (_RIM + 1,) * 3, (1, *found.shape)).outer[1:]
    is_left = is_open[box] & ~is_taken[box]
    is_taken = is_taken[box]
    pieces, count = ndimage.label(is_left)
    is_remnant = np.zeros(count + 1, bool)
    is_remnant[pieces[ndimage.binary_dilation(is_taken)]] = True
    is_remnant[pieces[~ndimage.maximum_filter(is_taken, 2 * _RIM + 1)]] = False
    found[box] = is_remnant[pieces] & is_left
    return found


def _unlikeness(part: Image, is_inside: Array, is_stroke: Array) -> Array:
    """In level and in grain: the squares of the deviations from the stroke, beyond the first."""
    mask = None if is_inside.all() else is_inside
    spacing = part.relative_spacing
    values = part.values[:, 0]
    values = np.where(is_inside, values - values[:, is_stroke].mean(axis=1).reshape(-1, 1, 1, 1), 0)
    values = (values / (np.abs(values).max() or 1)).astype(f32)
    levels = weighted_mean(values, mask, gaussian_kernels(1, spacing))
    grain = np.square(values - levels).mean(axis=0, keepdims=True) * is_inside
    grain = np.sqrt(weighted_mean(grain, mask, gaussian_kernels(3, spacing)))
    found = np.zeros(is_inside.shape, f32)
    for features in (levels, grain):
        own = features[:, is_stroke]
        around = features[:, is_inside]
        variances = own.var(axis=1) + _LEAST_SPREAD**2 * around.var(axis=1) + 1e-12
        squares = np.square(features - own.mean(axis=1).reshape(-1, 1, 1, 1))
        deviations = np.sqrt((squares / variances.reshape(-1, 1, 1, 1)).mean(axis=0))
        found += np.square(np.maximum(deviations - 1, 0))
    return found
