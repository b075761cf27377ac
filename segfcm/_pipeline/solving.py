"""From a scaled image and its model to labels: in one piece, or tile by tile."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from segfcm._image.image import Array, Box, Image
from segfcm._image.tiles import boxes, with_halo
from segfcm._jit import compiled
from segfcm._model import Model
from segfcm._pipeline.labelling import (
    as_points,
    class_counts,
    is_on_histogram,
    keep_marks,
    move_far_points,
)
from segfcm._solver.objective import Objective
from segfcm._solver.solve import solve
from segfcm._threads import Progress, parallel_map, thread_count

PENALTY_HALO = 4  # pixels beyond which the penalty has no visible effect
_MOST_IN_ONE_PIECE = 1 << 21  # pixels
_TILE_SIDES = {2: (1, 1, 256, 1016), 3: (1, 56, 200, 248)}  # with halos, rows fill whole chunks
_CHUNK = 1 << 18


@dataclass(frozen=True)
class Solved:
    """`ranks` (frames, z, y, x) number the classes from 1, in the order of the scaled `centers`."""

    ranks: Array
    counts: Array
    centers: Array
    iterations: int
    converged: bool
    cost: float
    memberships: Callable[[], Array]

    def ordered(self, order: Array) -> "Solved":
        """With the class `order[0]` first. It renumbers `ranks` in place, which spoils this one."""
        if np.array_equal(order, np.arange(len(order))):
            return self
        table, ranks = np.r_[0, 1 + np.argsort(order)].astype(self.ranks.dtype), self.ranks.ravel()
        parts = [ranks[at : at + _CHUNK] for at in range(0, len(ranks), _CHUNK)]
        parallel_map(lambda part: np.copyto(part, table.take(part)), parts)
        memberships = self.memberships
        return replace(
            self,
            counts=self.counts[order],
            centers=self.centers[order],
            memberships=lambda: memberships()[order],
        )


def suits_tiles(features: Image, objective: Objective) -> bool:
    """Whether an image is so large that, with fixed centers, it is best solved tile by tile."""
    is_large = features.values[0].size > _MOST_IN_ONE_PIECE and not features.is_table
    return is_large and not is_on_histogram(features, objective)


def solve_image(features: Image, model: Model, progress: Progress) -> Solved:
    if model.classes.fixed and suits_tiles(features, model.objective):
        return _in_tiles(features, model, progress)
    return _in_one_piece(features, model, progress)


def _in_one_piece(
    features: Image,
    model: Model,
    progress: Progress = None,
    core: Box | None = None,
    limits: tuple[Array, Array] | None = None,
) -> Solved:
    """Of a tile, only the `core` is counted, and `limits` are those of its image."""
    objective, classes = model.objective, model.classes
    start, problem = features.from_input(classes.centers), as_points(features, objective)
    marked = classes.labels if model.learned and "scribbles" in features.layers else None
    if marked:
        keep_marks(features, marked, problem.points.values)
    elif classes.fixed and not model.learned:
        move_far_points(problem.points, objective, start, limits)
    found = solve(problem.points, objective, start, model.stopping, not classes.fixed, progress)
    if marked:
        keep_marks(features, marked, found.memberships)
    ranks = problem.at_pixels(_strongest(found.memberships)[None])[0][core or ...]
    return Solved(
        ranks,
        class_counts(ranks, len(classes)),
        found.centers,
        found.iterations,
        found.converged,
        found.cost,
        lambda: problem.at_pixels(found.memberships)[:, *core or ()],
    )


def _in_tiles(features: Image, model: Model, progress: Progress) -> Solved:
    """A tile stays in the cache, and stops when it is still. Its memberships are not kept."""
    shape, count = features.shape, len(model.classes)
    tiles = list(boxes(shape, _TILE_SIDES[features.rank]))
    halo = (0, *[PENALTY_HALO * model.objective.penalized] * 3)
    ranks, limits = np.zeros(shape, np.min_scalar_type(count)), features.limits

    def solved(box: Box) -> Solved | None:
        outer, inner = with_halo(box, halo, shape)
        if (tile := features.crop(outer)).mask is not None and not tile.mask[inner].any():
            return None
        tile = tile.with_values(tile.values.copy())
        found = _in_one_piece(tile, model, core=inner, limits=limits)
        # The halo's part of the objective is taken to be in proportion to its pixels.
        return replace(found, cost=found.cost * found.counts.sum() / tile.count)

    def label(box: Box) -> Solved | None:
        if found := solved(box):
            ranks[box] = found.ranks
        return found and replace(found, ranks=ranks, memberships=memberships)

    def memberships() -> Array:
        every = np.zeros((count, *shape), np.float32)

        def fill(box: Box) -> None:
            if found := solved(box):
                every[:, *box] = found.memberships()

        parallel_map(fill, tiles)
        return every

    parts, step = list[Solved](), 8 * thread_count() if progress else len(tiles)
    for at in range(0, len(tiles), step):
        parts += filter(None, parallel_map(label, tiles[at : at + step]))
        if progress:
            progress(min(at + step, len(tiles)), len(tiles))
    return replace(
        parts[0],
        counts=np.sum([part.counts for part in parts], axis=0),
        iterations=max(part.iterations for part in parts),
        converged=all(part.converged for part in parts),
        cost=float(sum(part.cost for part in parts)),
    )


def _strongest(memberships: Array) -> Array:
    """The rank of each point's largest membership; 0 where it has none. Ties go to the lower."""
    ranks = np.empty(memberships.shape[1], np.min_scalar_type(len(memberships)))
    bits = memberships.view(np.int32)  # they keep their order, and need no slow, masked stores

    def fill(at: int) -> None:
        _rank(bits, at, ranks[at : at + _CHUNK], np.empty((2, 1024), np.int32))

    parallel_map(fill, range(0, len(ranks), _CHUNK))
    return ranks


@compiled
def _rank(memberships: Array, first: int, ranks: Array, spare: Array) -> None:
    top, best = spare[0], spare[1]
    for at in range(0, ranks.size, top.size):
        out = ranks[at : at + top.size]
        for i in range(out.size):
            top[i] = best[i] = 0
        for k in range(memberships.shape[0]):
            row, rank = memberships[k, first + at :], np.int32(k + 1)
            for i in range(out.size):
                best[i] = max(best[i], np.int32(rank * (row[i] > top[i])))
                top[i] = max(top[i], row[i])
        for i in range(out.size):
            out[i] = best[i]
