"""Where the specimen is, inside padding, a frame, an information strip, a scanner's bed or air."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from segfcm._auto.dish import dish_floor
from segfcm._fcm import starts
from segfcm._image.image import Array, Image, nonzero
from segfcm._image.pixels import condensed
from segfcm._image.thumbnail import overview
from segfcm._text import plural

_OWNED_SIDE = 0.9  # of one side of the image, which a surround has to cover
_SAME = 0.004  # of the range, about one level in 8 bits: padding is so near to one value
_MOST_PIECES = 4  # specimens in one image
_LEAST_PIECE = 0.1  # of the largest specimen: a smaller piece is none
_SPECIMEN_SHARE = 0.85  # of all that is not surround; less means many objects on their background
_LEAST_AREA = 0.03  # of the image
_LEAST_PICTURE = 0.3  # of the image; a smaller patch on one value is an object on its background
_SEALED = 0.04  # of the image's side: the widest pore at the specimen's rim that is closed
_TRIM_DIVISOR = 4  # of that, to trim a rim that is blurred with the air, and in CT too bright
_MOST_RIM = 4  # pixels that are trimmed where a specimen blurs into its surround
_UNMIXED = 0.95  # of the next layer's height above the surround: such a layer is not blurred
_CALM = 0.12  # of the way to the cut: most of a surround is this near its level, unlike a sky
_CALM_AS_HOLDER = 0.35  # the same around a specimen that fills the image, as in its holder
_THICK = 5  # pixels: a smaller piece is a fragment if it is this thick, and else print or dirt
_TILE = 25  # pixels: the least side of a patch of padding inside the picture; JPEG has 16
_STRAIGHT = 12  # pixels of such a patch's outline for each of its corners; a clipped blob has 2
_JUMP = 4  # times `_SAME`: the least step at that outline
_MOST_STRIP = 0.3  # of the image's height
_STRIP_FLAT = 0.02  # of the range: a strip's background is so near to one value, also in a JPEG
_STRIP_EDGE = 0.6  # of the row just below its edge, which is that background at least
_STRIP_ABOVE = 0.15  # of the rows just above its edge, which is that background at most
_LEAST_PRINT = 0.003  # of a strip
_ASKED = 8  # images of a folder
_WITH_SURROUND = 0.3  # of those; a surround is missed more often than it is imagined
_SOLID = 0.9  # a specimen's share of what its rows and columns span


@dataclass(frozen=True)
class AutomaticMask:
    """A specimen's region in an overview that has every `strides`-th pixel.

    Between the overview's pixels, the surround is whatever lies within `tolerance` of `level`,
    or is exactly the `padding`. `dropped` counts the small pieces in it that are unlike it.
    An outline that `is_judged` was not found exactly, as that of padding is.
    """

    region: Array
    strides: tuple[int, ...]
    level: Array
    tolerance: float
    dropped: int = 0
    padding: Array | None = None
    is_judged: bool = False
    is_borrowed: bool = False

    @classmethod
    def of_shape(cls, region: Array, strides: tuple[int, ...], **how: Any) -> "AutomaticMask":
        """One that does not go by the pixels' values."""
        return cls(region, strides, np.zeros(1), -1, **how)

    def specimen(self, image: Image) -> Array:
        """The mask (frames, z, y, x) of the image that the overview is of, or of a part of it."""
        masks = []
        for frame in range(image.shape[0]):
            corner = image.placement.corners[frame] if image.placement else (0, 0, 0)
            along = zip(corner, image.shape[1:], self.strides, self.region.shape, strict=True)
            anywhere = everywhere = self.region
            for axis, (start, size, stride, length) in enumerate(along):
                at = start + np.arange(size)
                before = at // stride
                after = np.minimum(-(-at // stride), length - 1)
                anywhere = anywhere.take(before, axis) | anywhere.take(after, axis)
                everywhere = everywhere.take(before, axis) & everywhere.take(after, axis)
            rim = anywhere & ~everywhere
            values = image.values[:, frame][:, rim]
            everywhere[rim] = _distance(values, self.level) > self.tolerance
            if self.padding is not None:
                everywhere[rim] &= _distance(values, self.padding) > 0
            masks.append(everywhere)
        return np.array(masks)


def _with_automatic_mask(image: Image, found: AutomaticMask | None) -> Image:
    """The image, or a part of it, with its mask narrowed and a remark on that."""
    if not found:
        return replace(image, remarks=("The automatic mask found no surround, and kept all.",))
    remark = f"The automatic mask left out {100 * (1 - found.region.mean()):.3g}% of the image"
    if found.is_borrowed:
        remark += ", where the other images have their surround, since it found none of its own"
    if found.dropped:
        remark += f", with {plural(found.dropped, 'small piece')} that lay apart from the specimen"
    return replace(image.within(found.specimen(image)), remarks=(f"{remark}.",))


@dataclass(frozen=True)
class FolderMask:
    """Whether a folder's images have a surround, so that their classes mean the same in all.

    If they have, `usual` is the region of a typical specimen.
    """

    usual: Array | None

    @classmethod
    def of(cls, each: Sequence[AutomaticMask | None]) -> "FolderMask":
        """From the masks of some of its images, each found alone."""
        judged = [found.region for found in each if found and found.is_judged]
        if len(judged) < _WITH_SURROUND * len(each) or not judged:
            return cls(None)
        return cls(sorted(judged, key=np.mean)[len(judged) // 2])


def some_of_a_folder(count: int) -> range:
    """The images from which a `FolderMask` is made."""
    return range(0, count, -(-count // _ASKED))


def find_automatic_mask(
    values: Array, strides: tuple[int, ...], folder: FolderMask | None = None
) -> AutomaticMask | None:
    """What is no specimen in an overview (channels, z, y, x), around it or in its midst."""
    values = _finite(values)
    may_judge = not folder or folder.usual is not None
    is_picture = values.shape[1] == 1
    if may_judge and is_picture and (floor := dish_floor(values[:, 0])) is not None:
        return AutomaticMask.of_shape(floor[None], strides, is_judged=True)
    found = _around_specimens(values, strides, may_judge)
    if folder and folder.usual is not None and not found:
        usual = folder.usual
        along = zip(usual.shape, values.shape[1:], strict=True)
        region = usual[np.ix_(*(np.arange(new) * old // new for old, new in along))]
        return AutomaticMask.of_shape(region, strides, is_borrowed=True)
    if is_picture and (rows := _without_strip(values[:, 0])) is not None:
        picture = np.broadcast_to(rows[:, None], values.shape[1:])
        found = found or AutomaticMask.of_shape(picture, strides)
        found = replace(found, region=found.region & picture)
    inside = found.region if found else np.ones(values.shape[1:], bool)
    if not (patches := _padding_inside(values, inside)):
        return found
    unscanned, level = patches
    if not found:
        return AutomaticMask(~unscanned, strides, level, 0)
    return replace(found, region=found.region & ~unscanned, padding=level)


def _without_strip(values: Array) -> Array | None:
    """The rows of a picture (channels, y, x) above its information strip, if it has one.

    A strip is flat but for its print, and its upper edge runs straight across the picture.
    """
    gray = values.mean(axis=0)
    height = len(gray)
    span = np.ptp(gray)
    for top in range(int(height * (1 - _MOST_STRIP)), height - _THICK * 2):
        level = np.median(gray[top + 1])
        if np.mean(np.abs(gray[top + 1] - level) <= _STRIP_FLAT * span) < _STRIP_EDGE:
            continue
        above = np.abs(gray[top - height // 4 : top - 1] - level) <= _STRIP_FLAT * span
        if not above.size or above.mean() > 1 - _STRIP_EDGE or above[-2:].mean() > _STRIP_ABOVE:
            continue
        away = np.abs(gray[top:] - np.median(gray[top:]))
        has_print = np.mean(away > span / 4) > _LEAST_PRINT
        step = abs(np.median(gray[top - _THICK * 2 : top - 1]) - level)
        is_drawn = np.mean(away == 0) > 0.5 or step > _JUMP * _STRIP_FLAT * span
        if has_print and is_drawn and np.mean(away <= _STRIP_FLAT * span) > 0.5:
            return np.arange(height) < top - 1
    return None


def _around_specimens(
    values: Array, strides: tuple[int, ...], may_judge: bool
) -> AutomaticMask | None:
    """The surround, if a few solid specimens lie in one.

    Padding of one value is found exactly. What remains may have a noisy surround of its own, as a
    core has air inside the padding of its reconstruction.
    """
    from scipy import ndimage

    found = None
    inside = np.ones(values.shape[1:], bool)
    level, tolerance = _padding(values)
    padded = _distance(values, level) <= tolerance
    if _owns_a_side(padded) and (region := _specimens(~padded, 0)) is not None:
        region, dropped = _with_fragments(region, ~padded, values)
        found = AutomaticMask(region, strides, level, tolerance, dropped)
        inside = region
    if not may_judge:
        return found
    # A little smoothing, so that noise does not riddle the surround.
    smooth = ndimage.uniform_filter(values, (1, 1, 3, 3))
    rim = inside & ~ndimage.binary_erosion(inside, np.ones((1, 3, 3)), 2)
    level = np.median(smooth[:, rim], axis=1)
    away = _distance(smooth, level)
    tolerance = _halfway(away[inside][:: 1 + inside.sum() // 65_536])
    near = away <= tolerance
    seal = round(_SEALED * min(values.shape[2:]) / 2)
    if near[rim].mean() < _OWNED_SIDE and (found or not _owns_a_side(near)):
        return found
    region = _specimens(inside & ~near, seal)
    if region is None or not _is_solid(region):
        return found
    most = max(_CALM, _CALM_AS_HOLDER * region.sum() / inside.sum()) * tolerance
    if _unevenness(smooth, inside & near & ~region) > most:
        return found
    region = ndimage.minimum_filter(region & inside, (1, *[2 * (seal // _TRIM_DIVISOR) + 1] * 2))
    region = _without_blurred_rim(region, _distance(values, level))
    region, dropped = _with_fragments(region, inside & ~near, values)
    dropped += found.dropped if found else 0
    return AutomaticMask(region, strides, level, tolerance, dropped, is_judged=True)


def _without_blurred_rim(region: Array, away: Array) -> Array:
    """Less the layers that are mixed with the surround, and would pass for pores."""
    from scipy.ndimage import binary_erosion

    layers = [region]
    for _ in range(_MOST_RIM + 1):
        layers.append(binary_erosion(layers[-1], np.ones((1, 3, 3)), border_value=1))
    rims = [outer & ~inner for outer, inner in pairwise(layers)]
    if not rims[-1].any():
        return region
    heights = np.array([np.median(away[rim]) for rim in rims])
    return layers[int(np.argmax(heights[:-1] >= _UNMIXED * heights[1:]))]


def _unevenness(values: Array, region: Array) -> float:
    """How far from their median most of a region's local means lie."""
    from scipy.ndimage import uniform_filter

    if not region.any():
        return 0.0
    means = uniform_filter(values * region, (1, 1, 7, 7))[:, region]
    means /= uniform_filter(region * 1.0, (1, 7, 7))[region]
    return float(np.quantile(_distance(means, np.median(means, axis=1)), 0.75))


def _with_fragments(region: Array, unlike: Array, values: Array) -> tuple[Array, int]:
    """The specimens with the thick and uneven pieces near them, and how many others there are."""
    from scipy import ndimage

    pieces, count = ndimage.label(unlike, np.ones((3, 3, 3)))

    def pixels_in(part: Array) -> Array:
        return np.bincount(pieces[part], minlength=count + 1)

    cores = ndimage.minimum_filter(unlike, (1, _THICK, _THICK))
    is_apart = (pixels_in(region) == 0) & (pixels_in(unlike) >= _THICK**2)
    is_fragment = is_apart & (2 * pixels_in(cores & _is_uneven(values)) > pixels_in(cores))
    if is_fragment.any():
        region = region | np.array(list(map(ndimage.binary_fill_holes, is_fragment[pieces])))
    return region, int(np.count_nonzero(is_apart & ~is_fragment))


def _padding_inside(values: Array, inside: Array) -> tuple[Array, Array] | None:
    """Patches of exactly one value with straight sides in an uneven picture, and that value."""
    from scipy import ndimage

    square = (1, _TILE, _TILE)
    uneven = _is_uneven(values)
    cores = inside & ~ndimage.maximum_filter(uneven, square)
    if not cores.any():
        return None
    levels, counts = np.unique(values[:, cores][:, ::_TILE], axis=1, return_counts=True)
    level = levels[:, counts.argmax()]
    away = _distance(values, level)
    exact = ndimage.grey_opening(away == 0, square)
    pieces, count = ndimage.label(exact)
    windows = np.lib.stride_tricks.sliding_window_view(pieces, (2, 2), axis=(1, 2))
    filled = np.count_nonzero(windows, axis=(3, 4))
    corners, sides = (
        np.bincount(windows[where].max(axis=(1, 2), initial=0), minlength=count + 1)
        for where in (filled % 2 == 1, filled == 2)
    )
    # A clipped highlight or a block of JPEG fades into its neighbors, and padding does not.
    grown = ndimage.maximum_filter(pieces, (1, 3, 3)) * ~exact
    steps = np.bincount(grown.ravel(), (away > _JUMP * _padding(values)[1]).ravel(), count + 1)
    is_cut = 2 * steps > np.bincount(grown.ravel(), minlength=count + 1)
    patches = (is_cut & (sides > _STRAIGHT * corners))[pieces] & inside
    rest = inside & ~patches
    is_picture = rest.mean() > _LEAST_PICTURE * inside.mean() and uneven[rest].mean() > 0.5
    return (patches, level) if patches.any() and is_picture else None


def _is_uneven(values: Array) -> Array:
    """Whether each pixel differs from the one before it in its row."""
    return np.asarray((np.diff(values, prepend=values[..., :1]) != 0).any(axis=0))


def is_padded(values: Array) -> bool:
    """Whether an overview has a frame or strip of one value around a solid, uneven picture."""
    values = _finite(values)
    level, tolerance = _padding(values)
    picture = _distance(values, level) > tolerance
    if not (_owns_a_side(~picture) and _LEAST_PICTURE < picture.mean() < 1 - _LEAST_AREA):
        return False
    if not (_is_uneven(values)[picture].mean() > 0.5 and _is_solid(picture)):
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


def masked(
    image: Image,
    masks: Iterable[Array | None],
    named: str | None,
    folder: FolderMask | None = None,
    found: Callable[[], AutomaticMask | None] | None = None,
) -> Image:
    """An image within all these masks, and within the one that is `named` auto or nonzero.

    For a part of an image, `found` gives the automatic mask of the whole.
    """
    for mask in masks:
        image = image.within(mask)
    if named == "nonzero":
        return image.within(nonzero(image.values))
    if named:
        return _with_automatic_mask(
            image, found() if found else find_automatic_mask(*overview(image), folder)
        )
    return image
