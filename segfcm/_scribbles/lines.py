"""Strokes that mean a line and no patch: a cut between two objects, or a trace of a thin thing.

Each is judged in the plane in which it was drawn.
"""

import numpy as np
from scipy import ndimage

from segfcm._image.image import Array

_LINE = 3  # times its width: the least length of a line
_THIN = 6  # pixels from its middle to its border, at most, in a class of thin things
_FEWEST_OF_CLASS = 50  # pixels, in which a class's thickness can be told
_TRACE_REACH = 2  # pixels beside a trace that it takes, where they look like it
_THIN_GROWTH = 4  # times its own pixels: all that a dab takes among thin things
_FLANK = (2, 4)  # pixels from a stroke: what lies right beside a thin thing
_SURROUNDINGS = (8, 12)  # the same: what lies beyond it
_WIDEST_GAP = 6  # pixels that a cut may stop short of a border
_THINNEST_PART = 3  # pixels from its middle to its border; less is a sliver that a stroke has left
_NECK = 0.6  # of the thickness at a cut: the halves of a round object have only half of it
_AROUND = np.ones((3, 3), bool)


def line_of(values: Array, is_stroke: Array, is_open: Array, is_own: Array) -> Array | None:
    """The pixels that a stroke takes as a line; or None if it stands for a patch.

    `values` are (channels, z, y, x). `is_open` is what it may take, and `is_own` has its label.
    """
    plane = _plane_of(is_stroke)
    stroke = is_stroke[plane]
    width = 2 * _thickness(stroke) - 1
    if stroke.sum() < _LINE * width**2 + 2:
        return None
    away = ndimage.distance_transform_edt(~stroke)
    values = values[:, *plane].astype(float)
    is_ridge, looks_alike = _as_ridge(values, stroke, away)
    taken = _cut(stroke, away, is_open[plane], is_ridge)
    if taken is None and (is_ridge or is_thin(is_own[plane])):
        taken = (away <= _TRACE_REACH) & looks_alike & is_open[plane]
    if taken is None:
        return None
    found = is_stroke.copy()
    found[plane] |= taken
    return found


def kept_thin(away: Array, is_stroke: Array, is_own: Array) -> Array:
    """Where its class is made of thin things, a patch keeps only the pixels nearest to a stroke."""
    most = _THIN_GROWTH * np.count_nonzero(is_stroke)
    taken = away[np.isfinite(away)]
    if taken.size <= most or not is_thin(is_own[_plane_of(is_stroke)]):
        return away
    return np.where((away < np.partition(taken, most)[most]) | (away == 0), away, np.inf)


def is_thin(region: Array) -> bool:
    """Whether it is made of lines. Small round things are as narrow, but not as long."""
    if region.sum() < _FEWEST_OF_CLASS:
        return False
    depths = ndimage.distance_transform_edt(np.pad(region, 1))[1:-1, 1:-1]
    depth = np.quantile(depths[region], 0.98)
    pieces = ndimage.label(region, _AROUND)[0][region]
    usual_size = np.median(np.bincount(pieces)[pieces])
    return bool(depth <= _THIN and usual_size > _LINE * (2 * depth) ** 2)


def _plane_of(is_stroke: Array) -> tuple[slice | int, ...]:
    """The index of the plane, across any axis, that holds most of it."""
    counts = [np.bincount(along) for along in is_stroke.nonzero()]
    axis = int(np.argmax([each.max() for each in counts]))
    return (*[slice(None)] * axis, int(counts[axis].argmax()))


def _thickness(region: Array) -> float:
    """From its innermost pixel to the nearest one outside."""
    return float(ndimage.distance_transform_edt(np.pad(region, 1)).max())


def _as_ridge(values: Array, stroke: Array, away: Array) -> tuple[bool, Array]:
    """Whether a stroke stands out from its flanks all along; and what is more like it than them."""

    def nearby(where: Array) -> Array:
        weights = ndimage.gaussian_filter(1.0 * where, _FLANK[1]) + 1e-9
        sums = ndimage.gaussian_filter(np.where(where, values, 0), (0, _FLANK[1], _FLANK[1]))
        return np.asarray(sums / weights)

    is_finite = np.isfinite(values).all(axis=0)
    rings = ((away > near) & (away <= far) & is_finite for near, far in (_FLANK, _SURROUNDINGS))
    flanks, beyond = map(nearby, rings)
    steps = (values - flanks)[:, stroke & is_finite]
    direction = steps.mean(axis=1) / (np.linalg.norm(steps.mean(axis=1)) or 1)
    heights = direction @ (nearby(stroke & is_finite) - flanks)[:, stroke]
    whole = direction @ (values - beyond)[:, stroke & is_finite]
    noise = np.std(direction @ steps) / np.sqrt(stroke.sum())
    is_clear = heights.mean() > max(heights.std(), 4 * noise)
    looks_alike = np.tensordot(direction, values - flanks, 1) > heights.mean() / 2
    return bool(is_clear and heights.mean() > abs(whole.mean()) / 2), looks_alike


def _cut(stroke: Array, away: Array, is_open: Array, is_seam: bool) -> Array | None:
    """The stroke with as little more as it needs to cut its piece in two. None if it cuts none."""
    pieces = ndimage.label(is_open, _AROUND)[0]
    piece = np.isin(pieces, pieces[stroke & is_open])
    depths = (
        ndimage.distance_transform_edt(piece) if not piece.all() else np.full(piece.shape, np.inf)
    )
    # Objects are joined at their corners too, so a slanted line needs a second row.
    solid = stroke | np.roll(stroke, 1, axis=1) & (away <= 1)
    for cut in (stroke, *(solid | (away + depths <= gap) for gap in range(0, _WIDEST_GAP + 2, 2))):
        rest = piece & ~cut
        parts, count = ndimage.label(rest, _AROUND)
        inner = ndimage.maximum(ndimage.distance_transform_edt(rest), parts, range(1, count + 1))
        solid_parts = np.sort([depth for depth in inner if depth >= _THINNEST_PART])
        if len(solid_parts) > len(np.unique(pieces[piece])):
            is_at_neck = solid_parts[-2] >= _NECK * depths[stroke].max()
            return np.asarray(cut & piece) if is_seam or is_at_neck else None
    return None
