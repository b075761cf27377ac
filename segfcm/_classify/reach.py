"""The long reach of the spatial term: a guided filter on the memberships (He, Sun and Tang 2013).

In each window, a membership becomes a linear function of the image. So it is averaged where the
image is flat, keeps every edge and line that the image has, and cannot peak halfway up an edge,
where mixed pixels would form a rim of the middle class.
"""

from collections.abc import Sequence

import numpy as np
from numpy import float32 as f32

from segfcm._image.image import Array, Box, Image
from segfcm._image.local import box_radii, local_mean
from segfcm._image.tiles import map_tiles, tiles
from segfcm._solver import kmeans

# Of the gap between classes: a window with a lesser deviation has no edge. With a middle class it
# is higher, so that a blurred neck of another class does not pass for that one.
_FLAT, _FLAT_WITH_MIDDLE = 0.1, 0.3
_MOST_AT_ONCE, _BAND = 1 << 21, 240  # pixels, and rows


def reach_radii(reach: int, image: Image) -> list[int]:
    return box_radii(2 * reach + 1, image.relative_spacing)


def guided(features: Image, memberships: Array, centers: Array, reach: int) -> Array:
    """Memberships (k, frames, z, y, x), guided by the features along the centers' main axis."""
    gap = kmeans.gaps(centers).min()
    if not 0 < gap < np.inf:
        return memberships
    middle, radii = centers.mean(axis=0), reach_radii(reach, features)
    flat = _FLAT_WITH_MIDDLE if len(centers) > 2 else _FLAT
    axis = np.linalg.svd(centers - middle, full_matrices=False)[2][0] / gap
    guide = np.einsum("c,c...->...", axis.astype(f32), features.values) - f32(axis @ middle)
    return guided_filter(features.with_values(memberships), guide, radii, flat)


def guided_filter(memberships: Image, guide: Array, radii: Sequence[int], flat: float) -> Array:
    """Where the `guide` deviates by less than `flat`, it has no edge. It spoils `memberships`."""

    def of_tile(values: Array, mask: Array | None) -> Array:
        def mean(each: Array) -> Array:
            return local_mean(each if mask is None else each * mask, mask, radii)

        guide, out = values[-1], np.empty(values.shape, f32)
        usual = mean(guide)
        spread = 1 / (np.maximum(mean(guide * guide) - usual * usual, 0) + f32(flat) * f32(flat))
        out[-1] = 1
        for membership, smooth in zip(values[:-1], out, strict=False):
            level = mean(membership)
            slope = (mean(membership * guide) - level * usual) * spread
            level -= slope * usual
            np.add(mean(slope) * guide, mean(level), out=smooth)
            out[-1] -= smooth
        np.maximum(out, 0, out=out)
        return np.divide(out, out.sum(axis=0), out=out)

    # The last membership is what the others leave, so the guide can travel in its place.
    memberships.values[-1] = guide
    halo, values = [2 * radius for radius in radii], memberships.values
    if values[0].size <= _MOST_AT_ONCE:
        return map_tiles(memberships, of_tile, halo)
    # In place, band by band. Each is written once the next has read its halo.
    shape, waiting = memberships.shape, list[tuple[Box, Array]]()
    for box, outer, inner in tiles(shape, (*shape[:2], max(_BAND, 8 * halo[1]), shape[3]), halo):
        done = map_tiles(memberships.crop(outer), of_tile, halo)[:, *inner]
        for earlier, its_values in waiting:
            values[:, *earlier] = its_values
        waiting = [(box, done)]
    values[:, *box] = done
    return values
