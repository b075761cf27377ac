"""From a region to numbered objects and their measures. Every length follows their own size."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from segfcm._fcm.objective import NEIGHBORS
from segfcm._measure.classes import Moments, Rules
from segfcm._text import Message, plural

Array = np.ndarray
_AXES = {2: ("major", "minor"), 3: ("major", "middle", "minor")}
_BLUR = 0.15  # of the typical radius, for the distance map
_DEPTH = 0.03  # of a neck: of that radius, or of the object's own if it is larger
_CLEAR_DEPTH = 0.15  # of one between objects that stand in a ring
_FINEST_BLUR = 0.5  # pixels
_ROUGHNESS = 0.68  # pixels: the depth that the grid alone gives a rod, after a blur of one
_LEAST_SIZE = 0.3  # of the typical diameter
_DEBRIS_WIDTH = 4  # pixels


@dataclass(frozen=True, eq=False)
class Objects:
    """Objects are made by this package, not by its callers.

    Attributes:
        labels: Of the region's shape: each object's number from 1, and 0 elsewhere.
        table: A column for each measure, with a row for each object, as pandas takes it.
        warnings: What the caller should know, as sentences.
    """

    labels: np.ndarray = field(repr=False)
    table: dict[str, np.ndarray] = field(repr=False)
    warnings: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.table["object"])


def measure_objects(
    labels: Array, spacing: Sequence[float], image: Array | None, outside: Array | None = None
) -> Objects:
    """For objects numbered from 1 with no gap, and an image (channels, ...).

    The measures are those of scikit-image's `regionprops`, taken for all objects at once.
    Places are in pixels; sizes and lengths are in the unit of `spacing`.
    """
    ndim, count, places = labels.ndim, int(labels.max()), np.nonzero(labels)
    owners, letters = labels[places] - 1, "zyx"[3 - ndim :]
    pixels = np.bincount(owners, None, count)
    sizes, ball = pixels * math.prod(spacing), math.pi / (2 * ndim)
    table: dict[str, Array] = {"object": np.arange(1, count + 1), "pixels": pixels, "size": sizes}
    table["equivalent_diameter"] = (sizes / ball) ** (1 / ndim)
    centroids = [np.bincount(owners, along, count) / pixels for along in places]
    table |= {f"centroid_{letter}": at for letter, at in zip(letters, centroids, strict=True)}
    boxes = ndimage.find_objects(labels)
    for axis, letter in enumerate(letters):
        table[f"start_{letter}"] = np.array([box[axis].start for box in boxes], int)
        table[f"stop_{letter}"] = np.array([box[axis].stop for box in boxes], int)
    covariances = np.zeros((count, ndim, ndim))
    for a, b in itertools.combinations_with_replacement(range(ndim), 2):
        products = (places[a] - centroids[a][owners]) * (places[b] - centroids[b][owners])
        covariances[:, b, a] = (
            np.bincount(owners, products, count) / pixels * spacing[a] * spacing[b]
        )
    # Of the ellipse or ellipsoid that has the same second moments.
    lengths = 2 * np.sqrt((ndim + 2) * np.linalg.eigvalsh(covariances).clip(0)).T[::-1]
    table |= {f"{name}_axis": length for name, length in zip(_AXES[ndim], lengths, strict=True)}
    table["touches_border"] = np.isin(table["object"], on_border(labels, outside))
    if image is not None:
        values = np.array([channel[places] for channel in image])
        table |= Moments.of(values, owners, count).columns()
        for (number, channel), (name, extreme) in itertools.product(
            enumerate(values, 1), (("min", np.fmin), ("max", np.fmax))
        ):
            table[f"{name}_{number}"] = found = np.full(count, np.nan)
            extreme.at(found, owners, channel.astype(float))
        for number, channel in enumerate(values, 1):
            finite = np.where(np.isfinite(channel), channel, 0)
            table[f"sum_{number}"] = (
                np.bincount(owners, finite, count) + 0 * table[f"mean_{number}"]
            )
    return Objects(labels, table)


def parents_of(labels: Array, parents: Array) -> Array:
    """For objects numbered from 1 with no gap: the value of `parents` that each overlaps most.

    That is 0 only if it overlaps no other. A tie goes to the lower value.
    """
    both = (labels > 0) & (parents != 0)
    values, ranks = np.unique(parents[both], return_inverse=True)
    pairs, counts = np.unique(labels[both] * np.int64(len(values)) + ranks, return_counts=True)
    children, ranks = np.divmod(pairs[np.argsort(-counts, kind="stable")], max(len(values), 1))
    children, largest = np.unique(children, return_index=True)
    found = np.zeros(int(labels.max()), np.int64)
    found[children - 1] = values[ranks[largest]]
    return found


def pieces_of(region: Array, spacing: Sequence[float], rules: Rules) -> Array:
    """Numbered from 1, split and filled."""
    connectivity = connectivity_of(rules, region.ndim)
    steps = np.divide(spacing, min(spacing))
    can_split = rules.split and region.any() and not region.all()
    if rules.fill_holes:
        holes = _holes(region)
        is_hole = (holes > 0) & ~_are_gaps(holes, region, steps)[holes] if can_split else holes > 0
        region = region | is_hole
    pieces = _connected(region, connectivity)
    return _split(pieces, steps, _DEPTH, connectivity) if can_split and not region.all() else pieces


def connectivity_of(rules: Rules, ndim: int) -> int:
    """Along how many axes at once neighbors may differ."""
    sizes = sorted(NEIGHBORS[ndim])
    if rules.neighbors not in (None, *sizes):
        kind = "a volume" if ndim == 3 else "a picture"
        choices = " or ".join(map(str, sizes))
        raise ValueError(Message(f"it is {kind}, so `neighbors` must be {choices}"))
    return 1 + sizes.index(rules.neighbors) if rules.neighbors else ndim


def with_holes_filled(objects: Array) -> Array:
    """Each object of a map with the background that it alone encloses."""
    holes = _holes(objects > 0)
    pairs = _neighbors(holes, objects)
    is_alone, owners = (
        np.bincount(pairs[0])[pairs[0]] == 1,
        np.zeros(holes.max() + 1, objects.dtype),
    )
    owners[pairs[0, is_alone]] = pairs[1, is_alone]
    return np.asarray(objects + owners[holes])


def selected(
    objects: Array, spacing: Sequence[float], rules: Rules, outside: Array | None = None
) -> tuple[Array, Array, list[str]]:
    """The objects that the rules keep, from 1; their earlier numbers; and warnings.

    `outside` is true where no pixel was labelled. Its edge is a border.
    """
    sizes, least, warnings = np.bincount(objects.ravel()), rules.min_size or 0, list[str]()
    sizes[0] = 0
    if least == "auto":
        least, warnings = _least_size(sizes[sizes > 0], objects.ndim)
    kept, cores = sizes >= max(least, 1), objects
    if rules.grow and kept.any():
        objects = _grown(
            objects * kept[objects], rules.grow, np.divide(spacing, min(spacing)), outside
        )
    kept[on_border(objects, outside) if rules.drop_border else 0] = False
    if rules.ring:
        objects = np.where(cores > 0, 0, objects)
        kept &= np.bincount(objects.ravel(), None, len(kept)) > 0
    return (np.cumsum(kept, dtype=np.int32) * kept)[objects], np.flatnonzero(kept), warnings


def on_border(labels: Array, outside: Array | None = None) -> Array:
    """The numbers beside `outside`, or on the sides across those axes that are longer than 1."""
    sides = [labels.take([0, -1], axis).ravel() for axis, n in enumerate(labels.shape) if n > 1]
    beside = [] if outside is None else [_neighbors(outside, labels)[1]]
    return np.unique(np.concatenate([*(sides or [labels.ravel()]), *beside]))


def _least_size(sizes: Array, ndim: int) -> tuple[int, list[str]]:
    least = int(_LEAST_SIZE**ndim * _typical(sizes, sizes, ndim))
    if sizes.size and sizes.max() <= _DEBRIS_WIDTH**ndim:
        return least, [
            "its objects are only a few pixels wide, and may all be debris; look at them"
        ]
    if (dropped := int(np.sum(sizes < least))) > 4 * np.sum(sizes >= least):
        return least, [
            f"{plural(dropped, 'object')} of fewer than {least} pixels were dropped as debris, far "
            "more than are left; if they are real, give --min-size a number"
        ]
    return least, []


def _grown(objects: Array, reach: int, steps: Array, outside: Array | None) -> Array:
    """Each pixel within `reach` of an object goes to the nearest."""
    distance, nearest = ndimage.distance_transform_edt(objects == 0, steps, return_indices=True)
    is_reached = distance <= reach if outside is None else (distance <= reach) & ~outside
    return np.where(is_reached, objects[*nearest], objects)


def _connected(region: Array, connectivity: int = 3) -> Array:
    around = ndimage.generate_binary_structure(region.ndim, connectivity)
    return np.asarray(ndimage.label(region, around)[0])


def _holes(region: Array) -> Array:
    """The pieces of background that reach no border, numbered with gaps."""
    background, count = ndimage.label(~region)
    numbers = np.arange(count + 1, dtype=np.int32)
    numbers[on_border(background)] = 0
    return np.asarray(numbers[background])


def _neighbors(first: Array, second: Array) -> Array:
    """(2, n): the distinct pairs of numbers above 0, of two maps, whose pixels share a side."""
    found, base = [], int(second.max()) + 1
    for axis in range(first.ndim):
        ours, theirs = (np.moveaxis(each, axis, 0) for each in (first, second))
        for a, b in ((ours[1:], theirs[:-1]), (ours[:-1], theirs[1:])):
            both = (a > 0) & (b > 0)
            found.append(a[both].astype(np.int64) * base + b[both])
    return np.array(np.divmod(np.unique(np.concatenate(found)), base))


def _are_gaps(holes: Array, region: Array, steps: Array) -> Array:
    """For each hole, whether it is background between three objects or more.

    Two convex objects enclose nothing, and a speck of a hole is taken for a flaw in one.
    """
    sizes = np.bincount(holes.ravel())
    radius = _distances(_connected(region), steps)[1] if holes.any() else 0
    is_large = sizes > (_LEAST_SIZE * radius) ** region.ndim / np.prod(steps)
    is_large[0] = False
    if not is_large.any():
        return is_large
    pieces = _split(_connected(region | (holes > 0) & ~is_large[holes]), steps, _CLEAR_DEPTH)
    return np.asarray(is_large & (np.bincount(_neighbors(holes, pieces)[0], None, len(sizes)) > 2))


def _typical(values: Array, sizes: Array, ndim: int) -> float:
    """The median in which an object counts by its width beyond that of debris.

    So neither specks nor one clump decide.
    """
    widths = sizes ** (1 / ndim)
    weights = np.maximum(widths - _DEBRIS_WIDTH, 0) + 1e-6 * widths
    return (
        float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf")) if sizes.size else 0
    )


def _distances(pieces: Array, steps: Array) -> tuple[Array, float]:
    """To the background, and the typical piece's greatest."""
    region = pieces > 0
    distance = ndimage.distance_transform_edt(region, steps).astype(np.float32)
    radii = np.zeros(pieces.max() + 1, np.float32)
    np.maximum.at(radii, pieces[region], distance[region])
    return distance, _typical(radii[1:], np.bincount(pieces.ravel())[1:], pieces.ndim)


def _split(pieces: Array, steps: Array, least_depth: float, connectivity: int = 0) -> Array:
    """A watershed from those summits of the distance map that a deep enough neck separates."""
    from skimage.morphology import local_maxima, reconstruction
    from skimage.segmentation import watershed

    region, (distance, radius) = pieces > 0, _distances(pieces, steps)
    blur = max(_BLUR * radius, _FINEST_BLUR)
    smooth = ndimage.gaussian_filter(distance, blur / steps) * region
    depth = np.maximum(least_depth * np.maximum(smooth, radius), _ROUGHNESS / blur**0.5)
    around = ndimage.generate_binary_structure(pieces.ndim, connectivity or pieces.ndim)
    flattened = reconstruction(np.maximum(smooth - depth, smooth / 2), smooth, footprint=around)
    summits = ndimage.label(local_maxima(flattened, around) & region, around)[0]
    return np.asarray(watershed(-smooth, summits, around, mask=region))
