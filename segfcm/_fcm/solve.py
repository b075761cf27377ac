"""The iteration around the compiled sweep, and the paper's search for γ."""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from segfcm._fcm.arithmetic import Numbers
from segfcm._fcm.objective import KERNELS, PENALTIES, WEIGHTS, Objective, Stopping
from segfcm._fcm.penalties import Layout, neighbor_weights, nominal_size
from segfcm._fcm.sweep import (
    CHUNK,
    PULL,
    aligned,
    lean_sweeps,
    ring_buffer,
    sweeps,
    update_centers,
    workspace,
)
from segfcm._text import rounded
from segfcm._threads import Progress, parallel_map, thread_count

_GROUPS = 128  # partial sums; threads take whole groups
_WORK_PER_THREAD = 100_000  # memberships below which a hand-over costs more than it saves
_WORK_IN_CALL = 20_000_000  # values in one compiled call, during which Ctrl-C is not heard
_FREE_WIDTH = 4 * CHUNK  # the length of a row when no penalty gives rows a meaning


_STEPS = 10
_HELD_SHARE = 0.1


@dataclass(frozen=True)
class Points:
    """Scaled float32 values, (channels, points), that fill frames of `shape` (z, y, x).

    Frames are not neighbors. Points outside `inside` get no membership; `mass` counts a point
    several times; `held` points take their memberships from their neighbors alone. `priors`
    (classes, points) are added to the squared distances.
    """

    values: np.ndarray
    shape: tuple[int, ...] = ()
    inside: np.ndarray | None = None
    mass: np.ndarray | None = None
    spacing: tuple[float, ...] = (1.0, 1.0, 1.0)
    held: np.ndarray | None = None
    priors: np.ndarray | None = None


@dataclass
class Solution:
    """`cost`, the objective's value, is `fit` (Σ w·u^m·D²) plus the penalty's `roughness`."""

    centers: np.ndarray
    memberships: np.ndarray = field(repr=False)
    iterations: int = 0
    converged: bool = False
    fit: float = 0.0
    roughness: float = 0.0

    @property
    def cost(self) -> float:
        return self.fit + self.roughness


class Sweep:
    """One iteration over given points, with its buffers."""

    def __init__(
        self, points: Points, objective: Objective, classes: int, tol: float = 0.0
    ) -> None:
        channels, count = points.values.shape
        self._objective = objective
        threads = thread_count()
        self._numbers = _numbers(objective, tol)
        self._metrics = _metrics(objective)
        lean = (
            objective.weight == "l2"
            and objective.fuzziness == 2
            and objective.kernel in ("linear", "rbf")
        )
        self._run = lean_sweeps if lean else sweeps
        self._layout, self._taps = _layout(points, objective)
        rows = -(-count // self._layout.width)
        groups = min(rows, _GROUPS)
        self._sums = np.zeros((groups, classes, PULL + channels))
        group = -(-rows // groups)
        shares = 1 + count * classes // _WORK_PER_THREAD
        # With much work there are more bands than threads, so that a slow core holds no one up.
        bands = min(threads * (3 if shares > 60 and threads > 1 else 1), groups, shares)
        bands = max(1, min(bands, rows // (4 * self._layout.rows_apart + 1)))
        cuts = sorted({min(rows, group * (groups * i // bands)) for i in range(bands + 1)})
        self._bands = [
            (
                first,
                last,
                ring_buffer(self._layout, classes if objective.penalized else 0),
                workspace(classes, count),
            )
            for first, last in pairwise(cuts)
        ]
        inside, held = (
            (np.empty(0, bool) if flags is None else flags).view(np.uint8)
            for flags in (points.inside, points.held)
        )
        mass = np.empty(0, np.float32) if points.mass is None else points.mass
        priors = np.empty((0, 0), np.float32) if points.priors is None else points.priors
        self._data = tuple(map(np.ascontiguousarray, (points.values, inside, held, mass, priors)))
        self._most_rounds = 1 + _WORK_IN_CALL // (count * classes * channels) * (len(cuts) == 2)

    def __call__(self, state: Solution, move_centers: bool = True, rounds: int = 1) -> bool:
        """Advance `state` in place by up to `rounds` iterations; return whether the last moved it.

        They end early when no membership moves by the tolerance.
        """
        u = state.memberships
        width = self._layout.width
        rows_apart = self._layout.rows_apart
        centers = state.centers.astype(np.float32, order="C")
        shared = (*self._data, u, centers, self._metrics, self._numbers)
        calls: list[tuple[Any, ...]] = [
            (
                *(*shared, self._layout, self._taps, first, last),
                u[:, max(first - rows_apart, 0) * width : first * width].copy(),
                u[:, last * width : (last + rows_apart) * width].copy(),
                *(ring, work, self._sums, min(rounds, self._most_rounds), int(move_centers)),
            )
            for first, last, ring, work in self._bands
        ]
        self._sums.fill(0)
        done = max(parallel_map(lambda call: self._run(*call), calls))
        update_centers(centers, self._sums, self._numbers, moved := np.empty(centers.shape))
        fit, roughness = self._sums[0, :, :2].sum(axis=0).tolist()
        state.fit = fit
        state.roughness = roughness / (2 if self._objective.penalty == "s1" else 1)
        state.centers = moved if move_centers else state.centers
        state.iterations += abs(done)
        return done > 0


class Solver:
    """Solves one objective on the same points from any number of starts."""

    def __init__(
        self, points: Points, objective: Objective, classes: int, stopping: Stopping
    ) -> None:
        self._shape = (classes, points.values.shape[1])
        self._limit = stopping.max_iter
        self._sweep = self._first = Sweep(points, objective, classes, stopping.tol)
        if objective.penalized or objective.weight != "l2" or points.held is not None:
            plain = replace(objective.unpenalized(), weight="l2")
            self._first = Sweep(replace(points, held=None), plain, classes)

    def __call__(
        self, centers: np.ndarray, move_centers: bool = True, progress: Progress = None
    ) -> Solution:
        """Iterate from the memberships that `centers` give with neither weight nor penalty."""
        state = Solution(centers, aligned(*self._shape), iterations=-1)
        self._first(state, move_centers=False)
        while state.iterations < self._limit and not state.converged:
            rounds = 1 if progress else self._limit - state.iterations
            moved = self._sweep(state, move_centers, rounds)
            if progress:
                progress(state.iterations, self._limit)
            # The first sweep has not seen the centers move, so it cannot show convergence.
            state.converged = not moved and (state.iterations > 1 or not move_centers)
        return state


def solve(
    points: Points,
    objective: Objective,
    centers: np.ndarray,
    stopping: Stopping,
    move_centers: bool = True,
    progress: Progress = None,
) -> Solution:
    """Run a `Solver` from one start."""
    return Solver(points, objective, len(centers), stopping)(centers, move_centers, progress)


def _numbers(objective: Objective, tol: float) -> Numbers:
    return Numbers(
        WEIGHTS.index(objective.weight),
        KERNELS.index(objective.kernel),
        PENALTIES.index(objective.penalty if objective.penalized else "none"),
        objective.kernel_degree,
        np.float32(objective.weight_beta),
        np.float32(objective.weight_p),
        np.float32(objective.kernel_beta),
        np.float32(objective.kernel_theta),
        np.float32(objective.fuzziness),
        np.float32(tol),
    )


def _metrics(objective: Objective) -> np.ndarray:
    if not objective.shapes:
        return np.empty((0, 0, 0), np.float32)
    whitening, offsets = objective.shapes.metric
    below = np.broadcast_to(offsets[:, None, None], (len(offsets), 1, whitening.shape[2]))
    return np.ascontiguousarray(np.concatenate([whitening, below], axis=1), np.float32)


def _layout(points: Points, objective: Objective) -> tuple[Layout, np.ndarray]:
    if not objective.penalized:
        return Layout(_FREE_WIDTH, 1, 1, 0), np.zeros((2, 4), np.float32)
    depth, height, width = points.shape
    taps = neighbor_weights(objective.neighbors, points.spacing)
    strength = objective.gamma / (nominal_size(taps) if objective.penalty == "s2" else 1)
    if depth == 1:
        taps[1] = 0
    rows_apart = height + int(taps[1, 2] > 0) if taps[1, 0] else int(taps[0, 2] > 0)
    return Layout(width, height, depth, rows_apart), (strength * taps).astype(np.float32)


def search_gamma(
    points: Points, objective: Objective, centers: np.ndarray, stopping: Stopping, seed: int
) -> list[tuple[float, float]]:
    """Pairs of γ and the validation error E = Σ w·u^m·D² over the held-out points.

    A held-out point has no data term: its memberships come from its neighbors alone.
    """
    count = points.values.shape[1]
    held = np.random.default_rng(seed).random((count,)) < _HELD_SHARE
    inside = np.ones(count, bool) if points.inside is None else points.inside
    training = replace(points, mass=(inside & ~held).astype(np.float32), held=held)
    validation = replace(training, mass=(inside & held).astype(np.float32))

    def terms(where: Points, gamma: float, state: Solution) -> Solution:
        """One more sweep, in place."""
        Sweep(where, replace(objective, gamma=gamma), len(centers))(state, move_centers=False)
        return state

    state = solve(replace(training, held=None), objective.unpenalized(), centers, stopping)
    # So weak a penalty changes no membership, and its term is γ times the S of γ = 1.
    gamma = 0.0
    faint = max(1e-6 * state.fit / count, 1e-20)
    fit = state.fit
    start = state.centers.copy()
    curve = []
    roughness = terms(replace(training, held=None), faint, state).roughness / faint
    for _ in range(_STEPS):
        if fit <= 0 or roughness <= 0:
            break
        del state  # one set of memberships at a time
        gamma = rounded(gamma + 0.1 * fit / roughness, 4)
        state = solve(training, replace(objective, gamma=gamma), start, stopping)
        fit = state.fit
        roughness = state.roughness / gamma
        curve.append((gamma, terms(validation, gamma, state).fit))
    return curve
