"""Where the specimen is, inside padding, a frame, an information strip, a scanner's bed or air."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from segfcm._image.image import Array, Image
from segfcm._image.sampling import condensed
from segfcm._solver import starts

OVERVIEW_PIXELS = 1 << 21  # at most, in the copy in which the specimen is found
_OWNED_SIDE = 0.9  # of one side of the image, which a surround has to cover
_SAME = 0.004  # of the range, about one level in 8 bits: padding is so near to one value
_MOST_PIECES, _LEAST_PIECE = 4, 0.1  # specimens in one image, each as a share of the largest
_SPECIMEN_SHARE = 0.85  # of all that is not surround; less means many objects on their background
_LEAST_AREA = 0.03  # of the image
_LEAST_PICTURE = 0.3  # of the image; a smaller patch on one value is an object on its background
_SEALED = 0.04  # of the image's side: the widest pore at the specimen's rim that is closed
_TRIM_DIVISOR = 4  # of that, to trim a rim that is blurred with the air, and in CT too bright
_SOLID = 0.9  # a specimen's share of what its rows and columns span


@dataclass(frozen=True)
class Surround:
    """A specimen's region in an overview that has every `strides`-th pixel.

    Between the overview's pixels, the surround is whatever lies within `tolerance` of `level`.
    """

    region: Array
    strides: tuple[int, ...]
    level: Array
    tolerance: float

    def specimen(self, image: Image) -> Array:
        """The mask (frames, z, y, x) of the image that the overview is of, or of a part of it."""
        masks = []
        for frame in range(image.shape[0]):
            corner = image.placement.corners[frame] if image.placement else (0, 0, 0)
            along = zip(corner, image.shape[1:], self.strides, self.region.shape, strict=True)
            anywhere = everywhere = self.region
            for axis, (start, size, stride, length) in enumerate(along):
                at = start + np.arange(size)
                before, after = at // stride, np.minimum(-(-at // stride), length - 1)
                anywhere = anywhere.take(before, axis) | anywhere.take(after, axis)
                everywhere = everywhere.take(before, axis) & everywhere.take(after, axis)
            rim = anywhere & ~everywhere
            everywhere[rim] = _distance(image.values[:, frame][:, rim], self.level) > self.tolerance
            masks.append(everywhere)
        return np.array(masks)


def overview_strides(extent: Sequence[int], budget: int = OVERVIEW_PIXELS) -> tuple[int, ...]:
    """Strides along z, y and x that leave at most `budget` pixels, and much of a short axis."""
    strides = [1, 1, 1]
    while math.prod(lengths := [-(-n // s) for n, s in zip(extent, strides, strict=True)]) > budget:
        strides[int(np.argmax(lengths))] += 1
    return tuple(strides)


def overview(image: Image, budget: int = OVERVIEW_PIXELS) -> tuple[Array, tuple[int, ...]]:
    """The first frame's pixels (channels, z, y, x) at its `overview_strides`, and those."""
    strides = overview_strides(image.shape[1:], budget)
    return image.values[:, 0, :: strides[0], :: strides[1], :: strides[2]], strides


def find_surround(values: Array, strides: tuple[int, ...]) -> Surround | None:
    """The surround in an overview (channels, z, y, x), if a few solid specimens lie in one.

    Padding of one value is found exactly. What remains may have a noisy surround of its own, as a
    core has air inside the padding of its reconstruction.
    """
    from scipy import ndimage

    values = _finite(values)
    found, inside = None, np.ones(values.shape[1:], bool)
    level, tolerance = _padding(values)
    padded = _distance(values, level) <= tolerance
    if _owns_a_side(padded) and (region := _specimens(~padded, 0)) is not None:
        found, inside = Surround(region, strides, level, tolerance), region
    # A little smoothing, so that noise does not riddle the surround.
    smooth = ndimage.uniform_filter(values, (1, 1, 3, 3))
    rim = inside & ~ndimage.binary_erosion(inside, np.ones((1, 3, 3)), 2)
    level = np.median(smooth[:, rim], axis=1)
    away = _distance(smooth, level)
    tolerance = _halfway(away[inside][:: 1 + inside.sum() // 65_536])
    near = away <= tolerance
    if near[rim].mean() >= _OWNED_SIDE or (not found and _owns_a_side(near)):
        seal = round(_SEALED * min(values.shape[2:]) / 2)
        if (region := _specimens(inside & ~near, seal)) is not None and _is_solid(region):
            region = ndimage.minimum_filter(
                region & inside, (1, *[2 * (seal // _TRIM_DIVISOR) + 1] * 2)
            )
            return Surround(region, strides, level, tolerance)
    return found


def is_padded(values: Array) -> bool:
    """Whether an overview has a frame or strip of one value around a solid, uneven picture."""
    values = _finite(values)
    level, tolerance = _padding(values)
    picture = _distance(values, level) > tolerance
    if not (_owns_a_side(~picture) and _LEAST_PICTURE < picture.mean() < 1 - _LEAST_AREA):
        return False
    is_uneven = np.mean((np.diff(values) != 0).any(axis=0)[picture[..., 1:]]) > 0.5
    if not (is_uneven and _is_solid(picture)):
        return False
    # Padding is exactly constant. A bright background that is merely calm is a class.
    return bool(np.mean(_distance(values[:, ~picture], level) == 0) > _OWNED_SIDE)


def is_frame(region: Array) -> bool:
    """Whether a region (z, y, x) lies around a large rectangle, on three or four sides."""
    rest = ~region
    box = np.prod([np.count_nonzero(rest.mean(axis=others) > 0.5) for others in ((0, 1), (0, 2))])
    is_rectangle = abs(rest.sum() / len(rest) - box) < (1 - _OWNED_SIDE) / 3 * box
    return bool(is_rectangle and rest.mean() > 0.5 and _owned_sides(region) >= 3)


def _finite(values: Array) -> Array:
    """As floats, with the least value standing in for those that are no numbers."""
    finite = np.isfinite(values)
    least = values[finite].min() if finite.any() else 0
    return np.where(finite, values, least).astype(float)


def _sides(array: Array) -> list[Array]:
    """The outermost pixels (..., n) on each side of the pictures in (..., z, y, x)."""
    sides = (array[..., 0, :], array[..., -1, :], array[..., 0], array[..., -1])
    return [side.reshape(*array.shape[:-3], -1) for side in sides]


def _owned_sides(region: Array) -> int:
    return sum(side.mean() >= _OWNED_SIDE for side in _sides(region))


def _owns_a_side(region: Array) -> bool:
    corners = region[..., [0, 0, -1, -1], [0, -1, 0, -1]]
    return bool(_owned_sides(region) or corners.all())


def _padding(values: Array) -> tuple[Array, float]:
    """The commonest value on the image's sides, and how near to it padding lies."""
    outermost = np.concatenate(_sides(values), axis=1)
    distinct, counts = np.unique(outermost, axis=1, return_counts=True)
    low, high = np.quantile(values[..., ::4, ::4], (0.01, 0.99))
    return distinct[:, counts.argmax()], float(_SAME * (high - low))


def _distance(values: Array, level: Array) -> Array:
    """The largest difference in any channel."""
    return np.asarray(np.abs(values - level.reshape(-1, *[1] * (values.ndim - 1))).max(axis=0))


def _halfway(distances: Array) -> float:
    """Otsu's cut between the surround and the specimen."""
    points, mass = condensed(distances[None].astype(np.float32), 2)
    return float(starts.best_means(points, mass, 2, np.random.default_rng(0)).centers.mean())


def _specimens(unlike: Array, seal: int) -> Array | None:
    """The few large pieces of what is unlike the surround, filled, if they are nearly all of it."""
    from scipy import ndimage

    pieces = ndimage.label(unlike)[0]
    sizes = np.bincount(pieces.ravel())[1:]
    if (
        not sizes.size
        or np.count_nonzero(large := sizes >= _LEAST_PIECE * sizes.max()) > _MOST_PIECES
    ):
        return None
    region = np.r_[False, large][pieces]
    if seal:
        region = np.array([_closed(plane, seal) for plane in region])
    region = np.array([ndimage.binary_fill_holes(plane) for plane in region])
    is_most = np.count_nonzero(region & unlike) >= _SPECIMEN_SHARE * sizes.sum()
    return region if is_most and _LEAST_AREA < region.mean() < 1 else None


def _closed(plane: Array, radius: int) -> Array:
    """A closing with a disk."""
    from scipy.ndimage import distance_transform_edt as distance

    if not plane.any():
        return plane
    closed = distance(distance(~np.pad(plane, radius + 1)) <= radius) > radius
    return np.asarray(closed[radius + 1 : -radius - 1, radius + 1 : -radius - 1] | plane)


def _is_solid(region: Array) -> bool:
    """Whether a region fills what lies between its ends along both rows and columns."""
    spanned = np.ones(region.shape, bool)
    for axis in (1, 2):
        spanned &= np.logical_or.accumulate(region, axis)
        spanned &= np.flip(np.logical_or.accumulate(np.flip(region, axis), axis), axis)
    return bool(region.sum() >= _SOLID * spanned.sum())
