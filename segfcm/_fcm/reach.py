"""The long reach of the spatial term: a guided filter on the memberships (He, Sun and Tang 2013).

In each window, a membership becomes a linear function of the image. So it is averaged where the
image is flat, keeps every edge and line that the image has, and cannot peak halfway up an edge,
where mixed pixels would form a rim of the middle class.
"""

from collections.abc import Sequence

import numpy as np
from numpy import float32 as f32

from segfcm._fcm import kmeans
from segfcm._image.image import Array, Box, Image
from segfcm._image.local import box_radii, local_mean
from segfcm._image.tiles import map_tiles, tiles
from segfcm._jit.jit import compiled, helper
from segfcm._jit.loop import Double2D, Float2D, Float3D

# Of the gap between classes: a window with a lesser deviation has no edge. With a middle class it
# is higher, so that a blurred neck of another class does not pass for that one.
_FLAT, _FLAT_WITH_MIDDLE = 0.1, 0.3
_MOST_AT_ONCE, _BAND, _SIDE = 1 << 21, 240, 560  # pixels; rows; and of a flat tile
_FARTHEST = 1e4  # in the guide: more would swamp the running sums


def reach_radii(reach: int, image: Image) -> list[int]:
    return box_radii(2 * reach + 1, image.relative_spacing)


def guided(features: Image, memberships: Array, centers: Array, reach: int) -> Array:
    """Memberships (k, frames, z, y, x), guided by the features along the centers' main axis."""
    gap = kmeans.gaps(centers).min()
    if not 0 < gap < np.inf:
        return memberships
    middle = centers.mean(axis=0)
    radii = reach_radii(reach, features)
    flat = _FLAT_WITH_MIDDLE if len(centers) > 2 else _FLAT
    axis = np.linalg.svd(centers - middle, full_matrices=False)[2][0] / gap
    guide = np.einsum("c,c...->...", axis.astype(f32), features.values) - f32(axis @ middle)
    return guided_filter(features.with_values(memberships), guide, radii, flat)


def guided_filter(memberships: Image, guide: Array, radii: Sequence[int], flat: float) -> Array:
    """Where the `guide` deviates by less than `flat`, it has no edge. It spoils `memberships`."""

    def of_tile(values: Array, mask: Array | None) -> Array:
        out = np.empty(values.shape, f32)
        (_of_volume if radii[0] and values.shape[1] > 1 else _of_planes)(
            values, mask, radii, flat, out
        )
        if len(out) == 2:
            np.subtract(1, np.clip(out[0], 0, 1, out=out[0]), out=out[1])
            return out
        np.subtract(1, out[:-1].sum(axis=0), out=out[-1])
        np.maximum(out, 0, out=out)
        return np.divide(out, np.maximum(out.sum(axis=0), f32(1e-30)), out=out)

    # The last membership is what the others leave, so the guide can travel in its place.
    memberships.values[-1] = guide
    halo = [2 * radius for radius in radii]
    values = memberships.values
    side = _SIDE if memberships.shape[1] == 1 and not memberships.placement else 0
    if values[0].size <= _MOST_AT_ONCE:
        return map_tiles(memberships, of_tile, halo, side=side)
    # In place, band by band. Each is written once the next has read its halo.
    shape = memberships.shape
    waiting = list[tuple[Box, Array]]()
    for box, outer, inner in tiles(shape, (*shape[:2], max(_BAND, 8 * halo[1]), shape[3]), halo):
        done = map_tiles(memberships.crop(outer), of_tile, halo, side=side)[:, *inner]
        for earlier, its_values in waiting:
            values[:, *earlier] = its_values
        waiting = [(box, done)]
    values[:, *box] = done
    return values


def _of_volume(
    values: Array, mask: Array | None, radii: Sequence[int], flat: float, out: Array
) -> None:
    def mean(each: Array) -> Array:
        return local_mean(each if mask is None else each * mask, mask, radii)

    guide = values[-1]
    usual = mean(guide)
    spread = 1 / (np.maximum(mean(guide * guide) - usual * usual, 0) + f32(flat) * f32(flat))
    for membership, smooth in zip(values[:-1], out, strict=False):
        level = mean(membership)
        slope = (mean(membership * guide) - level * usual) * spread
        level -= slope * usual
        np.add(mean(slope) * guide, mean(level), out=smooth)


def _of_planes(
    values: Array, mask: Array | None, radii: Sequence[int], flat: float, out: Array
) -> None:
    """The same for windows that lie in one slice, in one pass over its rows."""
    (depth, _, width) = values.shape[1:]
    (down, across) = radii[1:]
    guides = np.clip(values[-1], -_FARTHEST, _FARTHEST)
    weights = np.ones((1, 1, width), f32) if mask is None else mask.astype(f32)
    ring = np.empty((2 * down + 2, 3, width), f32)
    means = np.empty((5, width), f32)
    for k, z in np.ndindex(len(values) - 1, depth):
        given = np.ascontiguousarray(values[k, z]), guides[z], weights[z % len(weights)]
        buffers = np.zeros((7, width)), np.zeros((1, width + 2 * across), f32), ring, means
        _guide_plane(*given, out[k, z], down, across, f32(flat * flat), *buffers)


@helper
def _sum_across(columns: Array, padded: Array, radius: int, out: Array) -> None:
    middle = padded[radius:]
    for x in range(out.size):
        middle[x] = columns[x]
        out[x] = middle[x]
    for tap in range(1, radius + 1, 2):
        far = min(tap + 1, radius)
        a = padded[radius - tap :]
        b = middle[tap:]
        c = padded[radius - far :]
        d = middle[far:]
        share = f32(far - tap)
        for x in range(out.size):
            out[x] += (a[x] + b[x]) + share * (c[x] + d[x])


@compiled
def _guide_plane(
    membership: Float2D,
    guide: Float2D,
    weights: Float2D,
    out: Float2D,
    down: int,
    across: int,
    flat: f32,
    sums: Double2D,
    padded: Float2D,
    ring: Float3D,
    means: Float2D,
) -> None:
    """`sums` run down the columns: of 1, g, g², u and u·g, and then of the slopes and the levels.

    Those wait in the `ring`, with one over their windows' weights. `weights` may have one row.
    """
    height, width = guide.shape
    count = means[0]
    g = means[1]
    gg = means[2]
    u = means[3]
    ug = means[4]
    for ahead in range(height + 2 * down):
        for turn in range(2):  # a row enters the window, and one leaves it
            y = ahead - turn * (2 * down + 1)
            sign = 1.0 - 2 * turn
            if 0 <= y < height:
                own = membership[y]
                seen = guide[y]
                weight = weights[y % weights.shape[0]]
                a = sums[0]
                b = sums[1]
                c = sums[2]
                d = sums[3]
                e = sums[4]
                for x in range(width):
                    a[x] += sign * weight[x]
                    b[x] += sign * weight[x] * seen[x]
                    c[x] += sign * weight[x] * seen[x] * seen[x]
                for x in range(width):
                    d[x] += sign * weight[x] * own[x]
                    e[x] += sign * weight[x] * own[x] * seen[x]
        y = ahead - down
        if 0 <= y < height:
            for at in range(5):
                _sum_across(sums[at], padded[0], across, means[at])
            slot = ring[y % ring.shape[0]]
            weight = weights[y % weights.shape[0]]
            slope = slot[0]
            level = slot[1]
            share = slot[2]
            for x in range(width):
                share[x] = f32(1) / max(count[x], f32(1))
                g[x] *= share[x]
                u[x] *= share[x]
            for x in range(width):
                variance = max(gg[x] * share[x] - g[x] * g[x], f32(0)) + flat
                slope[x] = weight[x] * (ug[x] * share[x] - u[x] * g[x]) / variance
            for x in range(width):
                level[x] = weight[x] * u[x] - slope[x] * g[x]
        for turn in range(4):
            y = ahead - down - turn // 2 * (2 * down + 1)
            sign = 1.0 - turn // 2 * 2
            if 0 <= y < height:
                total = sums[5 + turn % 2]
                row = ring[y % ring.shape[0], turn % 2]
                for x in range(width):
                    total[x] += sign * row[x]
        y = ahead - 2 * down
        if y >= 0:
            for at in range(2):
                _sum_across(sums[5 + at], padded[0], across, means[at])
            slopes = means[0]
            levels = means[1]
            target = out[y]
            seen = guide[y]
            share = ring[y % ring.shape[0], 2]
            for x in range(width):
                target[x] = (slopes[x] * seen[x] + levels[x]) * share[x]
