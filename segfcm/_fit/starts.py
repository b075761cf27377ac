"""Where the centers start, and whether they should stay there. All of it is in scaled units."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from segfcm._diagnostics.borders import interior_centers
from segfcm._diagnostics.classes import find_weighted_classes
from segfcm._image.image import Array, Image
from segfcm._image.mosaic import survey
from segfcm._image.sampling import SIZE, condensed, few_values, sample_pixels
from segfcm._prepared import Prepared
from segfcm._settings import Settings
from segfcm._solver import kmeans, starts
from segfcm._solver.kmeans import Partition
from segfcm._solver.objective import Objective, Stopping
from segfcm._solver.solve import Points, solve

# Mixed pixels drag the centers together only where classes overlap so much, for another reason
# than noise (in gaps), and where so many neighbors lie in another class.
_WIDE_OVERLAP, _MOSTLY_NOISE, _MANY_BORDERS = 0.08, 0.8, 0.09
_DRAGGED = 0.15  # of the gap: a center that is off by less does not move a border much
_MERGING = 0.6  # of a center's gap at the start: with less, two centers are after one class
_SETTLING_PIXELS, _SETTLING_SIDES = 1 << 16, {2: 16, 3: 10}
_LOWER_FUZZINESS = (1.5, 1.25, 1.1)  # each halves m − 1, or a little more


class WeightedPoints(NamedTuple):
    """Weighted points (channels, n) that stand in for an image's pixels."""

    points: Array
    mass: Array

    @classmethod
    def of(cls, features: Image, count: int) -> "WeightedPoints":
        """All distinct values if there are few, so that none is missed."""
        few = few_values(features, 8 * count)
        return cls(*few or condensed(sample_pixels(features, max(SIZE, 20 * count)), count))

    def settle(self, objective: Objective, centers: Array, stopping: Stopping) -> Array:
        """The centers of the unpenalized solution from this start."""
        points = Points(np.ascontiguousarray(self.points), mass=self.mass.astype(np.float32))
        return solve(points, objective.unpenalized(), centers, stopping).centers


def named_starts(sample: WeightedPoints, count: int, settings: Settings) -> list[Array]:
    """The starts that `init` names."""
    if len(sample.mass) == count:
        return [sample.points.T.astype(float)]
    random, found = np.random.default_rng(settings.seed), []
    for restart in range(settings.restarts or 1):
        if settings.init == "random":
            centers = starts.at_random(*sample, count, random)
        elif restart:
            centers = kmeans.seeded(*sample, count, random).centers
        elif settings.init == "peaks":
            centers = starts.peaks(*sample, count)
        else:
            centers = starts.best_means(*sample, count, random).centers
        found.append(_darkest_first(centers))
    return found


def automatic_starts(
    sample: Prepared, points: WeightedPoints, count: int, settings: Settings
) -> tuple[list[Array], bool]:
    """The starts of `auto`, and whether the first lies behind wide borders and should stay there.

    The first does not depend on the seed, unless `init` says so.
    """
    if settings.init not in (None, "auto") or len(points.mass) <= count:
        found = named_starts(points, count, settings)
        if settings.init == "random":
            found = [points.settle(Objective(), each, Stopping()) for each in found]
        return found, False
    partition = find_weighted_classes(*points, count)
    first = _darkest_first(partition.centers)
    if (settings.restarts or 1) > 1:
        return [first, *named_starts(points, count, settings)[1:]], False
    interior = centers_behind_wide_borders(sample, partition)
    return ([first], False) if interior is None else ([_darkest_first(interior)], True)


def centers_behind_wide_borders(sample: Prepared, partition: Partition) -> Array | None:
    """Centers from the flattest pixels of each class, if wide borders have pulled them together.

    Where a scanner's voxels mix two tissues, the mixed ones drag a thin class's mean toward its
    neighbor, and the border between them with it.
    """
    if len(partition.shares) < 2 or partition.overlap < _WIDE_OVERLAP:
        return None
    if sample.smoothed_sigma > _MOSTLY_NOISE * partition.gap:
        return None
    centers, border_share = interior_centers(sample.image, partition.centers)
    moved = np.linalg.norm(centers - partition.centers, axis=1).max()
    return centers if border_share >= _MANY_BORDERS and moved > _DRAGGED * partition.gap else None


def would_merge(
    sample: WeightedPoints, objective: Objective, stopping: Stopping, start: Array
) -> bool:
    """Whether the solver would take two of the start's centers into one class."""
    end = sample.settle(objective, start, stopping)
    return bool(np.any(kmeans.gaps(end) < _MERGING * kmeans.gaps(start)))


def settled(features: Image, objective: Objective, stopping: Stopping, start: Array) -> Array:
    """Where the solver takes the centers on small blocks of a large image, in the input's units.

    A block's pixels are alike, so the blocks' class means stray from the image's, and the centers
    are corrected by as much. They stay at the start if the blocks have missed much of a class.
    """
    seen = survey(features, _SETTLING_PIXELS, _SETTLING_SIDES[features.rank])
    inside = None if seen.mask is None else seen.mask.ravel()
    points = Points(seen.flat, seen.shape[1:], inside, spacing=seen.spacing)
    found = solve(points, objective, start, stopping).centers
    of_blocks, of_image = (
        kmeans.refine(sample, np.ones(sample.shape[1]), found, 1)
        for sample in map(sample_pixels, (seen, features))
    )
    if np.any(of_blocks.shares < of_image.shares / 2):
        return readable(features, start)
    return readable(features, found + of_image.centers - of_blocks.centers)


def with_centers_apart(
    sample: WeightedPoints, objective: Objective, stopping: Stopping, start: Array
) -> Objective:
    """The objective with m lowered until the centers stay apart, as many features require."""
    for fuzziness in _LOWER_FUZZINESS:
        if not would_merge(sample, objective, stopping, start):
            break
        objective = replace(objective, fuzziness=fuzziness)
    return objective


def readable(features: Image, centers: Array) -> Array:
    """Scaled centers in the input's units, rounded to a thousandth of their gap."""
    values, gap = features.to_input(centers), float(kmeans.gaps(centers).min())
    if not 0 < gap < np.inf:
        return values
    digits = [3 - math.floor(math.log10(length)) for length in gap * features.unit]
    return np.array([list(map(round, row, digits)) for row in values.tolist()])


def _darkest_first(centers: Array) -> Array:
    return centers[np.argsort(centers.sum(axis=1), kind="stable")]
