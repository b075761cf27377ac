"""From numbered pieces to the objects that the rules keep, and their table."""

from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from segfcm._fcm.objective import NEIGHBORS
from segfcm._image.image import Array
from segfcm._measure.columns import Grid, Regions, Table, table_of
from segfcm._measure.distances import distance_map
from segfcm._measure.rules import Rules
from segfcm._measure.splitting import DEBRIS_WIDTH, LEAST_SIZE, on_border, pieces_of, typical
from segfcm._text import Message, plural

_MOST_OF_IT = 0.5  # of the labelled pixels


@dataclass(frozen=True, eq=False)
class Objects:
    """Objects are made by this package, not by its callers.

    Attributes:
        labels: Of the region's shape: each object's number from 1, and 0 elsewhere.
        table: A column for each measure, with a row for each object, as pandas takes it.
        warnings: What the caller should know, as sentences.
        dropped: How many pieces were left out, for each reason.
        diameter: The typical one by which `count` found them, in the unit of the spacing.
    """

    labels: np.ndarray = field(repr=False)
    table: dict[str, np.ndarray] = field(repr=False)
    warnings: list[str] = field(default_factory=list)
    dropped: dict[str, int] = field(default_factory=dict)
    diameter: float | None = None

    def __len__(self) -> int:
        return len(self.table["object"])


def pieces_by(rules: Rules, region: Array, grid: Grid) -> Array:
    connectivity = connectivity_of(rules, region.ndim)
    return pieces_of(region, grid.steps, rules.split, rules.fill_holes, connectivity)


def connectivity_of(rules: Rules, ndim: int) -> int:
    """Along how many axes at once neighbors may differ."""
    sizes = sorted(NEIGHBORS[ndim])
    if rules.neighbors not in (None, *sizes):
        kind = "a volume" if ndim == 3 else "a picture"
        choices = " or ".join(map(str, sizes))
        raise ValueError(Message(f"it is {kind}, so `neighbors` must be {choices}"))
    return 1 + sizes.index(rules.neighbors) if rules.neighbors else ndim


def objects_of(
    pieces: Array,
    grid: Grid,
    rules: Rules,
    image: Array | None = None,
    outside: Array | None = None,
    densities: Array | None = None,
) -> tuple[Objects, Array]:
    """The objects that the rules keep, and the number that each had among the `pieces`.

    `outside` is true where no pixel was labelled, and its edge is a border. `densities` are DAB's.
    """
    sizes = np.bincount(pieces[pieces > 0], minlength=1)
    least, warnings = _least_size(rules, sizes[sizes > 0], pieces.ndim)
    is_kept = sizes >= max(least, 1)
    dropped = {"too small": np.count_nonzero(sizes) - np.count_nonzero(is_kept)}
    labels = _kept(pieces, is_kept) if dropped["too small"] else pieces
    grown = _grown(labels, rules.grow, grid.steps, outside) if rules.grow else labels
    at_border = np.isin(np.arange(len(sizes)), on_border(grown, outside)) & is_kept
    if rules.drop_border:
        dropped["at the border"] = np.count_nonzero(at_border)
        is_kept &= ~at_border
    if rules.ring:
        grown = _rings(grown, labels, rules.gap, grid.steps)
        is_kept &= np.bincount(grown.ravel(), None, len(sizes)) > 0
    elif rules.gap:
        grown = _without_rims(grown, rules.gap, grid.steps)
    labels = renumbered(grown, is_kept)
    numbers = np.flatnonzero(is_kept)

    regions = Regions(labels, grid, image, outside)
    table = table_of(regions) | {"touches_border": at_border[numbers]}
    if densities is not None:
        table["dab"] = regions.sums(densities[labels > 0]) / regions.pixels
    if rules.keep:
        passes = np.logical_and.reduce([condition.holds_for(table) for condition in rules.keep])
        dropped["failing a rule"] = np.count_nonzero(~passes)
        labels = renumbered(labels, np.r_[False, passes])
        numbers = numbers[passes]
        table = {name: column[passes] for name, column in table.items()}
        table["object"] = np.arange(1, len(numbers) + 1)
    if rules.positive:
        table["positive"] = rules.positive.holds_for(table)
    warnings += _doubts(table, labels.size if outside is None else int(np.sum(~outside)))
    counts = {reason: int(count) for reason, count in dropped.items() if count}
    return Objects(labels, table, warnings, counts), numbers


def renumbered(labels: Array, is_kept: Array) -> Array:
    """Only the numbers that are kept, from 1 with no gap."""
    if is_kept[1:].all():
        return labels
    return np.asarray((np.cumsum(is_kept, dtype=np.int32) * is_kept)[labels])


def _kept(labels: Array, is_kept: Array) -> Array:
    return np.asarray((np.arange(len(is_kept), dtype=np.int32) * is_kept)[labels])


def _doubts(table: Table, pixels: int) -> list[str]:
    if (share := table["pixels"].max(initial=0) / max(pixels, 1)) <= _MOST_OF_IT:
        return []
    return [
        f"one object covers {share:.0%} of the image, so it may be the background, a dish, or "
        "many objects that touch; look at the preview"
    ]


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


def _least_size(rules: Rules, sizes: Array, ndim: int) -> tuple[int, list[str]]:
    if rules.min_size != "auto":
        return rules.min_size or 0, []
    least = int(LEAST_SIZE**ndim * typical(sizes, sizes, ndim))
    if sizes.size and sizes.max() <= DEBRIS_WIDTH**ndim:
        said = "its objects are only a few pixels wide, and may all be debris; look at them"
        return least, [said]
    if (dropped := int(np.sum(sizes < least))) > 4 * np.sum(sizes >= least):
        return least, [
            f"{plural(dropped, 'object')} of fewer than {least} pixels were dropped as debris, far "
            "more than are left; if they are real, give --min-size a number"
        ]
    return least, []


def _grown(objects: Array, reach: int, steps: Array, outside: Array | None) -> Array:
    """Each pixel within `reach` of an object goes to the nearest."""
    if not objects.any():
        return objects
    distance, nearest = ndimage.distance_transform_edt(objects == 0, steps, return_indices=True)
    is_reached = distance <= reach if outside is None else (distance <= reach) & ~outside
    return np.where(is_reached, objects[*nearest], objects)


def _rings(grown: Array, cores: Array, gap: int, steps: Array) -> Array:
    is_near = distance_map(cores == 0, steps) <= gap if gap else cores > 0
    return np.where(is_near, 0, grown)


def _without_rims(objects: Array, gap: int, steps: Array) -> Array:
    """An object that is too thin keeps its innermost pixels, so that none is lost."""
    depth = distance_map(objects > 0, steps)
    seams = np.zeros(objects.shape, bool)
    for axis in range(objects.ndim):
        lines = np.moveaxis(objects, axis, 0)
        marks = np.moveaxis(seams, axis, 0)
        touch = (lines[1:] != lines[:-1]) & (lines[1:] > 0) & (lines[:-1] > 0)
        marks[1:] |= touch
        marks[:-1] |= touch
    if seams.any():
        depth = np.minimum(depth, distance_map(~seams, steps) + 1)
    deepest = np.zeros(objects.max() + 1, np.float32)
    np.maximum.at(deepest, objects, depth)
    return np.where((depth > gap) | (depth == deepest[objects]), objects, 0)
