"""From what a classifier gives to labels: in one piece, or tile by tile."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from segfcm._classify.centers import Centers
from segfcm._classify.learned import Learned
from segfcm._classify.points import (
    as_points,
    class_counts,
    is_on_histogram,
    keep_known,
    move_far_points,
)
from segfcm._classify.reach import guided, reach_radii
from segfcm._image.image import Array, Box, Image
from segfcm._image.tiles import Tile, tiles
from segfcm._image.working import Crop
from segfcm._solver.objective import Objective, Stopping
from segfcm._solver.solve import solve
from segfcm._threads import Progress, parallel_map, thread_count

Classifier = Centers | Learned

PENALTY_HALO = 4  # pixels beyond which the penalty has no visible effect
_MOST_IN_ONE_PIECE = 1 << 21  # pixels
_TILE_SIDES = {2: (1, 1, 256, 1016), 3: (1, 56, 200, 248)}  # with halos, rows fill whole chunks
_CHUNK, _RANK_CHUNK = 1 << 18, 1 << 17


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
        core, memberships = self.with_ranks(self.ranks[box]), self.memberships
        share = sum(core.totals.counts) / (sum(self.totals.counts) or 1)
        totals = replace(core.totals, objective=share * self.totals.objective)
        return replace(core, totals=totals, memberships=lambda: memberships()[:, *box])

    def ordered(self, order: Array) -> "Labelling":
        """With the class `order[0]` first. It renumbers `ranks` in place, which spoils this one."""
        if np.array_equal(order, np.arange(len(order))):
            return self
        table, ranks = np.r_[0, 1 + np.argsort(order)].astype(self.ranks.dtype), self.ranks.ravel()
        parts = [ranks[at : at + _CHUNK] for at in range(0, len(ranks), _CHUNK)]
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
    in_tiles = classifier.fixed and suits_tiles(features, objective)
    limits = features.limits if in_tiles else None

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

    if in_tiles:
        found = _in_tiles(features, solve_part, start, penalty_halo(objective, features), progress)
    else:
        found = solve_part(features, progress)
    if sum(found.totals.counts) != features.count or not np.isfinite(found.centers).all():
        raise ValueError("the settings overflow; give numbers nearer to their defaults")
    return found


def _in_tiles(
    features: Image,
    solve_part: Callable[[Image], Labelling],
    centers: Array,
    halo: list[int],
    progress: Progress,
) -> Labelling:
    """A tile stays in the cache, and stops when it has converged. Its memberships are not kept."""
    every = tiles(features.shape, _TILE_SIDES[features.rank], halo)
    if (mask := features.mask) is not None:
        every = [tile for tile in every if mask[tile.box].any()]
    ranks = np.zeros(features.shape, np.min_scalar_type(len(centers)))

    def solved(tile: Tile) -> Labelling:
        part = features.crop(tile.outer)
        return solve_part(part.with_values(part.values.copy())).within(tile.inner)

    def label(tile: Tile) -> Totals:
        found = solved(tile)
        ranks[tile.box] = found.ranks
        return found.totals

    def memberships() -> Array:
        whole = np.zeros((len(centers), *features.shape), np.float32)
        parallel_map(lambda t: np.copyto(whole[:, *t.box], solved(t).memberships()), every)
        return whole

    totals, step = Totals([0] * len(centers)), 8 * thread_count() if progress else len(every)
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
