"""From what a classifier makes of an image to the solver's points, and from those to labels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from segfcm._fcm import kmeans
from segfcm._fcm.kernels import Extent, trusted_distance
from segfcm._fcm.objective import Objective, Stopping
from segfcm._fcm.reach import guided, reach_radii
from segfcm._fcm.shapes import prior_costs, within_centers
from segfcm._fcm.solve import Points, solve
from segfcm._image.image import Array, Box, Image
from segfcm._image.tiles import HALOS_IN_SIDE, Tile, tiles
from segfcm._image.working import Crop, Intervals, scale_in_place
from segfcm._threads import Progress, parallel_map, thread_count

_CHUNK = 1 << 17
_FEW_CLASSES = 12  # up to which comparing is far quicker than `bincount`

PENALTY_HALO = 4  # pixels beyond which the penalty has no visible effect
_MOST_IN_ONE_PIECE = 1 << 21  # pixels
_TILE_SIDES = {2: (1, 1, 256, 1016), 3: (1, 56, 200, 248)}  # with halos, rows fill whole chunks
_USUAL_HALO = 16  # the widest that `auto` chooses
_RENUMBERED_AT_ONCE, _RANK_CHUNK = 1 << 18, 1 << 17


@dataclass(frozen=True, eq=False)
class Centers:
    """`centers` (k, channels) are in the units that the steps leave.

    Attributes:
        scale: For each channel, the values that the solver sees as 0 and 1.
        fixed: False while the centers are only a start, from which the solver moves them.
        needs_priors: Whether each image comes with a probability map for each class.
    """

    centers: Array
    scale: Intervals
    fixed: bool = True
    needs_priors: bool = False

    def fitted_to(self, image: Image) -> Self:
        return self

    def for_other_images(self) -> Self:
        return self

    def halo(self, image: Image) -> list[int]:
        return [0, 0, 0]

    def apply(self, image: Image) -> Image:
        """What the solver sees. It takes over the image's buffer."""
        return scale_in_place(image, self.scale)


def extent_of(features: Image, with_radius: bool) -> Extent:
    """Unless `with_radius`, the radius is only bounded, which saves a pass."""
    low, high = np.array(features.limits, float)
    radius = float(np.linalg.norm(np.maximum(abs(low), abs(high))))
    if with_radius and features.channels > 1:
        radius = float(np.sqrt(np.einsum("cn,cn->n", features.flat, features.flat).max()))
    return Extent(float(np.linalg.norm(high - low)), radius)


class PixelPoints:
    """A scaled image with one point for each pixel."""

    def __init__(self, features: Image, objective: Objective) -> None:
        self._shape = features.shape
        inside = None if features.mask is None else features.mask.ravel()
        self.points = Points(features.flat, features.shape[1:], inside, spacing=features.spacing)
        if "priors" in features.layers and objective.shapes:
            costs = prior_costs(features.layers["priors"], objective.shapes)
            self.points = replace(self.points, priors=costs)

    def at_pixels(self, rows: Array) -> Array:
        """From (n, points) to (n, frames, z, y, x)."""
        return rows.reshape(-1, *self._shape)


class HistogramPoints:
    """A gray integer image with one weighted point for each value.

    Without a penalty, pixels of one value share their memberships.
    """

    def __init__(self, features: Image, codes: Array) -> None:
        self._shape = features.shape
        self._inside = None if features.mask is None else features.mask.ravel()
        self._codes = codes.ravel().astype(f"u{codes.itemsize}", copy=False)
        counts = _count(self._codes, self._inside, 1 << 8 * codes.itemsize)
        self._present = np.flatnonzero(counts)
        levels = features.from_input(self._present.astype(codes.dtype)).astype(np.float32)
        self.points = Points(levels[None], mass=counts[self._present].astype(np.float32))

    def at_pixels(self, rows: Array) -> Array:
        table = np.zeros((len(rows), 1 << 8 * self._codes.itemsize), rows.dtype)
        table[:, self._present] = rows
        out = np.empty((len(rows), len(self._codes)), rows.dtype)
        for at in range(0, len(self._codes), _CHUNK):
            out[:, at : at + _CHUNK] = table.take(self._codes[at : at + _CHUNK], axis=1)
        if self._inside is not None:
            out *= self._inside
        return out.reshape(-1, *self._shape)


def is_on_histogram(features: Image, objective: Objective) -> bool:
    is_spatial = objective.penalized or objective.reach or "priors" in features.layers
    return features.codes is not None and not is_spatial


def as_points(features: Image, objective: Objective) -> PixelPoints | HistogramPoints:
    """The fewest points on which the objective can be solved."""
    if features.codes is None or not is_on_histogram(features, objective):
        return PixelPoints(features, objective)
    return HistogramPoints(features, features.codes)


def keep_known(features: Image, rows: Array) -> None:
    """Make each pixel whose class is known wholly that class, in rows (k, pixels)."""
    if "known" in features.layers:
        ranks = features.layers["known"].ravel()
        known = np.flatnonzero(ranks > 0)
        rows[:, known] = ranks[known] == np.arange(1, len(rows) + 1)[:, None]


def move_far_points(
    points: Points, objective: Objective, centers: Array, limits: tuple[Array, Array] | None = None
) -> None:
    """Put each point that is too far from all centers for the objective onto the nearest one.

    Known `limits` of the channels may save the search.
    """
    limit = trusted_distance(objective, centers) ** 2
    is_clipped = objective.shapes and len(points.values) == 1
    if limits and is_clipped:
        limits = centers.min(axis=0), centers.max(axis=0)
    are_near = limits and _farthest(centers, *limits) ** 2 <= limit

    def move(at: int) -> None:
        values = points.values[:, at : at + _CHUNK]
        if is_clipped:
            values[...] = within_centers(values, centers.astype(np.float32))
        if are_near:
            return
        squared = kmeans.nearest(values, centers)[1]
        if (far := np.flatnonzero(squared > limit)).size:
            # The nearest center has the largest 2x·v − v·v, which does not cancel as ‖x−v‖² does.
            affinity = 2 * centers @ values[:, far] - np.square(centers).sum(axis=1)[:, None]
            values[:, far] = centers[affinity.argmax(axis=0)].T

    parallel_map(move, range(0, points.values.shape[1], _CHUNK))


def _farthest(centers: Array, low: Array, high: Array) -> float:
    """A bound on the distance to the nearest center, for any point within these limits."""
    if centers.shape[1] == 1:
        levels = np.sort(centers[:, 0])
        return float(np.r_[levels[0] - low, np.diff(levels) / 2, high - levels[-1]].max())
    return float(np.linalg.norm(np.maximum(high - centers, centers - low), axis=1).min())


def class_counts(ranks: Array, classes: int) -> Array:
    """The number of pixels with each rank from 1."""
    if classes <= _FEW_CLASSES:
        return np.array([np.count_nonzero(ranks == rank) for rank in range(1, classes + 1)])
    return _count(ranks.ravel(), None, classes + 1)[1:]


def _count(values: Array, inside: Array | None, length: int) -> Array:
    counts = np.zeros(length, np.int64)
    for at in range(0, len(values), _CHUNK):
        part = values[at : at + _CHUNK]
        counts += np.bincount(
            part if inside is None else part[inside[at : at + _CHUNK]], None, length
        )
    return counts


class Classifier(Protocol):
    """`centers` are in the units that the steps leave. Unless `fixed`, the solver moves them."""

    @property
    def centers(self) -> Array: ...

    @property
    def fixed(self) -> bool: ...


@dataclass(frozen=True)
class Totals:
    """The pixels of each class, and how the solver ended. Those of tiles or blocks add up."""

    counts: list[int]
    iterations: int = 0
    converged: bool = True
    objective: float = 0.0

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            np.add(self.counts, other.counts).tolist(),
            max(self.iterations, other.iterations),
            self.converged and other.converged,
            self.objective + other.objective,
        )


@dataclass(frozen=True)
class Labelling:
    """`ranks` (frames, z, y, x) number the classes from 1, in the order of the scaled `centers`."""

    ranks: Array
    centers: Array
    totals: Totals
    memberships: Callable[[], Array]

    def with_ranks(self, ranks: Array) -> "Labelling":
        counts = class_counts(ranks, len(self.centers)).tolist()
        return replace(self, ranks=ranks, totals=replace(self.totals, counts=counts))

    def uncropped(self, crop: Crop) -> "Labelling":
        """In its place in the image that was read."""
        memberships = self.memberships
        ranks = crop.undone(self.ranks)
        return replace(self, ranks=ranks, memberships=lambda: crop.undone(memberships()))

    def within(self, box: Box) -> "Labelling":
        """Without a halo. The objective is taken to be in proportion to the pixels."""
        core = self.with_ranks(self.ranks[box])
        memberships = self.memberships
        share = sum(core.totals.counts) / (sum(self.totals.counts) or 1)
        totals = replace(core.totals, objective=share * self.totals.objective)
        return replace(core, totals=totals, memberships=lambda: memberships()[:, *box])

    def ordered(self, order: Array) -> "Labelling":
        """With the class `order[0]` first. It renumbers `ranks` in place, which spoils this one."""
        if np.array_equal(order, np.arange(len(order))):
            return self
        table = np.r_[0, 1 + np.argsort(order)].astype(self.ranks.dtype)
        ranks = self.ranks.ravel()
        parts = [
            ranks[at : at + _RENUMBERED_AT_ONCE] for at in range(0, len(ranks), _RENUMBERED_AT_ONCE)
        ]
        parallel_map(lambda part: np.copyto(part, table.take(part)), parts)
        totals = replace(self.totals, counts=[self.totals.counts[at] for at in order])
        memberships = self.memberships
        return Labelling(self.ranks, self.centers[order], totals, lambda: memberships()[order])


def suits_tiles(features: Image, objective: Objective) -> bool:
    """Whether an image is so large that, with fixed centers, it is best solved tile by tile."""
    is_large = features.values[0].size > _MOST_IN_ONE_PIECE and not features.is_table
    return is_large and not is_on_histogram(features, objective)


def penalty_halo(objective: Objective, image: Image) -> list[int]:
    near = PENALTY_HALO if objective.penalized else 0
    return [near + 2 * radius for radius in reach_radii(objective.reach, image)]


def solve_image(
    features: Image,
    classifier: Classifier,
    objective: Objective,
    stopping: Stopping,
    progress: Progress = None,
) -> Labelling:
    """Labels for what the classifier has made of an image."""
    start = features.from_input(classifier.centers)
    is_tiled = classifier.fixed and suits_tiles(features, objective)
    limits = features.limits if isinstance(classifier, Centers) and classifier.fixed else None

    def solve_part(part: Image, progress: Progress = None) -> Labelling:
        problem = as_points(part, objective)
        if isinstance(classifier, Centers) and classifier.fixed:
            move_far_points(problem.points, objective, start, limits)
        keep_known(part, problem.points.values)
        found = solve(problem.points, objective, start, stopping, not classifier.fixed, progress)
        if objective.reach and np.isfinite(found.centers).all():
            smooth = guided(
                part, problem.at_pixels(found.memberships), found.centers, objective.reach
            )
            found.memberships = smooth.reshape(len(smooth), -1)
        keep_known(part, found.memberships)
        ranks = problem.at_pixels(_strongest(found.memberships)[None])[0]
        counts = class_counts(ranks, len(start)).tolist()
        totals = Totals(counts, found.iterations, found.converged, found.cost)
        return Labelling(ranks, found.centers, totals, lambda: problem.at_pixels(found.memberships))

    def solve_tile(tile: Tile) -> Labelling:
        part = features.crop(tile.outer)
        return solve_part(part.with_values(part.values.copy())).within(tile.inner)

    if is_tiled:
        halo = penalty_halo(objective, features)
        sides = np.maximum(
            _TILE_SIDES[features.ndim],
            [HALOS_IN_SIDE * each for each in (0, *halo)] if max(halo) > _USUAL_HALO else 0,
        )
        every = tiles(features.shape, sides.tolist(), halo)
        found = in_tiles(features, every, solve_tile, start, progress)
    else:
        found = solve_part(features, progress)
    if sum(found.totals.counts) != features.count or not np.isfinite(found.centers).all():
        raise ValueError("the settings overflow; give numbers nearer to their defaults")
    return found


def in_tiles(
    image: Image,
    every: list[Tile],
    solved: Callable[[Tile], Labelling],
    centers: Array,
    progress: Progress,
) -> Labelling:
    """A tile stays in the cache, and stops when it has converged. Its memberships are not kept."""
    ranks = np.zeros(image.shape, np.min_scalar_type(len(centers)))
    filled = list[Tile]()

    def label(tile: Tile) -> Totals:
        if not image.crop(tile.box).has_pixels:
            return Totals([0] * len(centers))
        found = solved(tile)
        ranks[tile.box] = found.ranks
        filled.append(tile)
        return found.totals

    def memberships() -> Array:
        whole = np.zeros((len(centers), *image.shape), np.float32)
        parallel_map(lambda t: np.copyto(whole[:, *t.box], solved(t).memberships()), filled)
        return whole

    totals = Totals([0] * len(centers))
    step = 8 * thread_count() if progress else len(every)
    for at in range(0, len(every), step):
        totals = sum(parallel_map(label, every[at : at + step]), totals)
        if progress:
            progress(min(at + step, len(every)), len(every))
    return Labelling(ranks, centers, totals, memberships)


def _strongest(memberships: Array) -> Array:
    """The rank of each point's largest membership; 0 where it has none. Ties go to the lower.

    `argmax` along the first axis takes ten times as long.
    """
    ranks = np.zeros(memberships.shape[1], np.min_scalar_type(len(memberships)))

    def fill(at: int) -> None:
        best = ranks[at : at + _RANK_CHUNK]
        top = np.zeros(len(best), np.float32)
        for rank, row in enumerate(memberships[:, at : at + _RANK_CHUNK], 1):
            np.maximum(best, (row > top) * best.dtype.type(rank), out=best)
            np.maximum(top, row, out=top)

    parallel_map(fill, range(0, len(ranks), _RANK_CHUNK))
    return ranks
