"""Where a run's centers start."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from segfcm._auto import classes
from segfcm._auto.noise import Removed
from segfcm._prepare.grid import Grid
from segfcm._prepare.sampling import SIZE, few_values, sample
from segfcm._prepare.scaling import Scaling
from segfcm._settings import Settings
from segfcm._solver import kmeans, start
from segfcm._solver.solve import Effort, Model, Points, solve

Array = np.ndarray


class Starter:
    """Makes scaled centers for `count` classes, or for as many as the grid has distinct values.

    After an automatic start, `small` says that it found a class that k-means would have missed,
    and `pure` that its centers are better than any that the solver would move them to.
    """

    def __init__(self, grid: Grid, scaling: Scaling, settings: Settings, count: int) -> None:
        self._grid, self._scaling, self._settings = grid, scaling, settings
        self.seen = scaling.columns(grid.flat[:, sample(grid, max(SIZE, 20 * count))])
        self._few = None if settings.fixed_centers else few_values(grid, 8 * count)
        self.count = count if self._few is None else min(count, len(self._few[1]))
        self.small = self.pure = False

    @cached_property
    def _weighted(self) -> tuple[Array, Array]:
        if self._few is None:
            return start.condensed(self.seen, self.count)
        return self._scaling.columns(self._few[0]), self._few[1]

    def given(self) -> Array:
        numbers, channels = np.ravel(self._settings.centers), len(self.seen)
        if len(numbers) != self.count * channels:
            raise ValueError(
                f"--init has {len(numbers)} numbers, but {self.count} classes in {channels} "
                f"channel(s) need {self.count * channels}; write colors as 9,9,9/200,40,40"
            )
        return self._from_input(numbers.reshape(self.count, -1))

    def named(self) -> Iterator[Array]:
        """The starts of a named model, one for each restart."""
        (points, mass), settings = self._weighted, self._settings
        if len(mass) == self.count:
            yield points.T.astype(float)
            return
        random = np.random.default_rng(settings.seed)
        for restart in range(settings.restarts or 1):
            if settings.init == "random":
                centers = start.at_random(points, mass, self.count, random)
            elif restart:
                centers = kmeans.seeded(points, mass, self.count, random).centers
            elif settings.init == "peaks":
                centers = start.peaks(points, mass, self.count)
            else:
                centers = start.best_means(points, mass, self.count, random).centers
            yield _in_order(centers)

    def automatic(self, removed: Removed) -> list[Array]:
        """The starts of `auto`. Each is what its `readable` form gives back."""
        (points, mass), settings = self._weighted, self._settings
        starts = []
        if settings.init == "auto" and len(mass) > self.count:
            partition, self.small = classes.find_weighted(points, mass, self.count)
            pure = None
            if settings.restarts == 1:
                pure = classes.pure_centers(self._grid, self._scaling, partition, removed)
            self.pure = pure is not None
            starts.append(_in_order(partition.centers if pure is None else pure))
        if not starts or settings.restarts != 1:
            starts += list(self.named())[len(starts) :]
        if settings.init == "random":
            starts = [self.settled(Model(), centers) for centers in starts]
        return [self._from_input(self.readable(centers)) for centers in starts]

    def settled(self, model: Model, centers: Array) -> Array:
        """The centers of the model's unpenalized solution on the sample."""
        points, mass = self._weighted
        weighted = Points(np.ascontiguousarray(points), mass=mass.astype(np.float32))
        return solve(weighted, model.unpenalized(), centers, Effort(300, 1e-4)).centers

    def readable(self, centers: Array) -> Array:
        """Scaled centers in the input's units, to a thousandth of their gap."""
        values = self._grid.to_input(self._scaling.unscaled(centers))
        gap = float(kmeans.gaps(centers).min())
        if not 0 < gap < np.inf:
            return values
        gaps = gap * self._scaling.width * self._grid.unit
        digits = [3 - math.floor(math.log10(length)) for length in gaps]
        return np.array([list(map(round, row, digits)) for row in values.tolist()])

    def _from_input(self, centers: Array) -> Array:
        return self._scaling.scaled(self._grid.from_input(centers))


def _in_order(centers: Array) -> Array:
    return centers[np.argsort(centers.sum(axis=1), kind="stable")]
