"""From a prepared grid to classes: scale, start, choose the model's numbers, solve, order."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from segfcm._auto import strength
from segfcm._auto.noise import Removed
from segfcm._labels import Problem
from segfcm._prepare.grid import Grid
from segfcm._prepare.scaling import scaling
from segfcm._settings import FIXED, Settings, as_init, model_name, rounded
from segfcm._solver import holdout, kmeans, neighbors, parameters
from segfcm._solver.solve import Effort, Solution, solve
from segfcm._starting import Starter
from segfcm._threads import Tick

Array = np.ndarray


@dataclass(frozen=True)
class Classes:
    """Labels and memberships on the grid; centers in the input's units."""

    labels: Array
    memberships: Callable[[], Array]
    centers: Array
    counts: list[int]
    iterations: int
    converged: bool
    objective: float
    settings: Settings
    warnings: list[str]
    gamma_curve: list[tuple[float, float]] | None


def classify(grid: Grid, settings: Settings, count: int, removed: Removed, tick: Tick) -> Classes:
    """Find `count` classes, or as many as the grid has distinct values."""
    return _Run(grid, settings, count, removed, tick).finish()


class _Run:
    """`settings` are resolved step by step, and each step works only from what they then say."""

    def __init__(
        self, grid: Grid, settings: Settings, count: int, removed: Removed, tick: Tick
    ) -> None:
        self.grid, self.given, self.removed = grid, settings, removed
        self.warnings: list[str] = []
        self.automatic = settings.model == "auto" and settings.neighbors != 2
        self.settings = settings = _with_model_defaults(settings)
        self.effort = Effort(settings.max_iter or 1, settings.tol or 0, settings.threads or 1, tick)
        self.scaling = scaling(grid, str(settings.scale))
        self.problem = Problem(grid, self.scaling)
        self.fixed = settings.fixed_centers
        self.starter = Starter(grid, self.scaling, settings, count)

    def finish(self) -> Classes:
        starts = self._starts()
        self._choose_kernel(starts[0])
        chosen = self.automatic or self.settings.centers
        if self.settings.penalty != "none" and not chosen:
            # A penalized model collapses from a poor start, so it starts from its plain solution.
            model = parameters.model_of(self.settings)
            starts = [self.starter.settled(model, centers) for centers in starts]
        curve = self._choose_gamma(starts[0])
        first, solution = min(
            ((centers, self._solve(centers)) for centers in starts),
            key=lambda pair: pair[1].objective,
        )
        while self._strayed(first, solution.centers) and self._remedied():
            del solution
            solution = self._solve(first)
        self._record(first, solution.centers)
        centers = self.grid.to_input(self.scaling.unscaled(solution.centers))
        if self.given.fixed_centers:
            centers = np.reshape(self.given.centers, centers.shape)
        order = np.lexsort((*centers.T[::-1], centers.sum(axis=1)))
        labels, counts, memberships = self.problem.labelled(solution, order, self.effort.threads)
        if sum(counts) != self.grid.count or not np.isfinite(centers).all():
            raise ValueError("the settings overflow; give numbers nearer to their defaults")
        return Classes(
            labels,
            memberships,
            centers[order],
            counts,
            solution.iterations,
            solution.converged,
            solution.objective,
            self.settings,
            self.warnings,
            curve,
        )

    def _starts(self) -> list[Array]:
        starter = self.starter
        if starter.count < self.settings.classes:
            self.warnings.append(
                f"it has only {starter.count} distinct value{'s' * (starter.count > 1)}, "
                f"so it gets that many classes, not {self.settings.classes}"
            )
        elif self.settings.centers:
            return [starter.given()]
        if not self.automatic:
            return list(starter.named())
        starts = starter.automatic(self.removed)
        if starter.pure:
            self.fixed = True
        return starts

    def _choose_kernel(self, centers: Array) -> None:
        extent = self.problem.extent(self.settings.kernel in ("poly", "tanh"))
        if self.automatic and self.settings.kernel == "rbf":
            beta = strength.kernel_beta(centers, extent.diameter)
            self.settings = self.settings.filled(kernel_beta=beta)
        self.settings, warnings = parameters.resolve(self.settings, extent)
        self.warnings += warnings

    def _choose_gamma(self, centers: Array) -> list[tuple[float, float]] | None:
        settings, curve, gamma = self.settings, None, self.settings.gamma
        model = parameters.model_of(settings)
        if settings.penalty == "none" or len(centers) < 2:
            gamma = 0.0
        elif gamma == "cv":
            points = self.problem.points(True)
            curve = holdout.search_gamma(points, model, centers, self.effort, settings.seed)
            gamma = min(curve, key=lambda pair: pair[1])[0] if curve else 0.0
        elif gamma == "auto":
            a = kmeans.gaps(centers).argmin()
            b = np.argsort(np.square(centers - centers[a]).sum(axis=1))[1]
            gamma = parameters.squared_distance(model, centers[a], centers[b])
            gamma *= strength.penalty(self.grid, self.scaling, centers, self.removed)
            if settings.penalty == "s1":
                gamma /= neighbors.nominal_size(neighbors.taps(model.neighbors, self.grid.spacing))
            gamma = rounded(gamma)
        self.settings = replace(settings, gamma=gamma)
        return curve

    def _solve(self, centers: Array) -> Solution:
        model = parameters.model_of(self.settings)
        points = self.problem.points(model.penalized)
        return solve(points, model, centers, self.effort, not self.fixed)

    def _remedied(self) -> bool:
        """When the centers leave their classes, `auto` holds them, or for a table lowers m."""
        if self.given.model != "auto" or self.fixed:
            return False
        if self.automatic:
            self.fixed = True
            return True
        lower = {2: 1.5, 1.5: 1.25, 1.25: 1.1}.get(self.settings.fuzziness or 0)
        if self.given.fuzziness or not lower:
            return False
        self.settings = replace(self.settings, fuzziness=lower)
        return True

    def _strayed(self, first: Array, last: Array) -> bool:
        before = kmeans.gaps(first)
        moved = np.linalg.norm(last - first, axis=1)
        merged = np.any(kmeans.gaps(last) < 0.6 * before)
        return bool(merged or (self.starter.small and np.any(moved > 0.3 * before)))

    def _record(self, first: Array, last: Array) -> None:
        """Make the settings name what was done, and warn of what went wrong."""
        settings = self.settings
        if len(last) > 1:
            spread = math.sqrt(kmeans.nearest(self.starter.seen[:, ::16], last)[1].mean())
            if kmeans.gaps(last).min() <= 0.05 * spread:
                self.warnings.append(
                    "some centers coincide; try a lower fuzziness, such as "
                    f"-m {1 + (float(settings.fuzziness or 2) - 1) / 2:.3g}, or fewer classes"
                )
            if self.automatic:
                given = self.given.centers and len(last) == settings.classes
                centers = self.starter.readable(first)
                centers = np.reshape(self.given.centers, first.shape) if given else centers
                init = FIXED * self.fixed + as_init(centers)
                settings = replace(settings, classes=len(last), init=init, restarts=1)
        if settings.penalty == "none" or (self.given.model == "auto" and not settings.gamma):
            settings = replace(settings, penalty="none", gamma=None, neighbors=None)
        self.settings = replace(
            settings, model=model_name(str(settings.kernel), str(settings.penalty))
        )


def _with_model_defaults(settings: Settings) -> Settings:
    if settings.model != "auto":
        settings = settings.filled(
            kernel="rbf" if "k" in settings.model else "linear",
            penalty="s2" if "p" in settings.model else "none",
        )
    elif settings.neighbors == 2:
        penalty = "none" if settings.gamma in (None, 0) else "s2"
        settings = settings.filled(kernel="linear", penalty=penalty)
    else:
        settings = settings.filled(kernel="rbf", penalty="s2", scale="joint", max_iter=50, tol=0.02)
    return settings.filled(
        weight="l2",
        gamma="auto",
        fuzziness=2,
        scale="u01",
        init="auto",
        restarts=1,
        max_iter=300,
        tol=1e-4,
    )
