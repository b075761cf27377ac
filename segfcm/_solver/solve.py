"""A Python loop around the compiled sweep."""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from segfcm._settings import KERNELS, PENALTIES, WEIGHTS
from segfcm._solver import loops, neighbors
from segfcm._threads import Tick, parallel_map

_GROUPS = 128  # partial sums; threads take whole groups
_WORK_PER_THREAD = 100_000  # memberships below which a hand-over costs more than it saves
_FREE_WIDTH = 4 * loops.CHUNK  # the length of a row when no penalty gives rows a meaning


@dataclass(frozen=True)
class Model:
    """One of the twelve models, with every number in scaled units."""

    weight: str = "l2"
    weight_beta: float = 1.0
    weight_p: float = 1.0
    kernel: str = "linear"
    kernel_beta: float = 1.0
    kernel_theta: float = 1.0
    kernel_degree: int = 2
    penalty: str = "none"
    neighbors: int = 8
    gamma: float = 0.0
    fuzziness: float = 2.0

    @property
    def penalized(self) -> bool:
        return self.penalty != "none" and self.gamma > 0

    def unpenalized(self) -> "Model":
        return replace(self, penalty="none", gamma=0.0)


@dataclass(frozen=True)
class Points:
    """Scaled float32 values, (channels, points), that fill frames of `shape` (z, y, x).

    Frames are not neighbors. Points outside `inside` get no membership; `mass` counts a point
    several times; `held` points take their memberships from their neighbors alone.
    """

    values: np.ndarray
    shape: tuple[int, ...] = ()
    inside: np.ndarray | None = None
    mass: np.ndarray | None = None
    spacing: tuple[float, ...] = (1.0, 1.0, 1.0)
    held: np.ndarray | None = None


@dataclass
class Solution:
    """`fit` is Σ w·u^m·D², and `roughness` the penalty's term of the objective."""

    centers: np.ndarray
    memberships: np.ndarray = field(repr=False)
    iterations: int = 0
    converged: bool = False
    fit: float = 0.0
    roughness: float = 0.0

    @property
    def objective(self) -> float:
        return self.fit + self.roughness


@dataclass(frozen=True)
class Effort:
    """When to stop, and with how many threads. `tick` hears of each iteration and the limit."""

    max_iter: int = 100
    tol: float = 1e-4
    threads: int = 1
    tick: Tick = None


class Sweep:
    """One iteration over given points, with its buffers."""

    def __init__(self, points: Points, model: Model, classes: int, effort: Effort) -> None:
        channels, count = points.values.shape
        self._model, self._threads = model, effort.threads
        self._numbers = _numbers(model, effort.tol)
        lean = model.weight == "l2" and model.fuzziness == 2 and model.kernel in ("linear", "rbf")
        self._run = loops.sweeper(not lean)
        self._layout, self._taps = _layout(points, model)
        rows = -(-count // self._layout.width)
        groups = min(rows, _GROUPS)
        self._sums = np.zeros((groups, classes, loops.PULL + channels))
        group = -(-rows // groups)
        shares = 1 + count * classes // _WORK_PER_THREAD
        # With much work there are more bands than threads, so that a slow core holds no one up.
        bands = min(
            effort.threads * (3 if shares > 60 and effort.threads > 1 else 1), groups, shares
        )
        bands = max(1, min(bands, rows // (4 * self._layout.reach + 1)))
        cuts = sorted({min(rows, group * (groups * i // bands)) for i in range(bands + 1)})
        self._bands = [
            (
                first,
                last,
                loops.ring_buffer(self._layout, classes if model.penalized else 0),
                loops.workspace(classes, count),
            )
            for first, last in pairwise(cuts)
        ]
        inside, held = (
            (np.empty(0, bool) if flags is None else flags).view(np.uint8)
            for flags in (points.inside, points.held)
        )
        mass = np.empty(0, np.float32) if points.mass is None else points.mass
        self._data = (points.values, inside, held, mass)

    def __call__(self, state: Solution, move_centers: bool = True) -> int:
        """Advance `state` in place, and return how many memberships moved by the tolerance."""
        u, width, reach = state.memberships, self._layout.width, self._layout.reach
        centers = state.centers.astype(np.float32, order="C")
        shared = (*self._data, u, centers, self._numbers)
        calls = [
            (
                *(*shared, self._layout, self._taps, first, last),
                u[:, max(first - reach, 0) * width : first * width].copy(),
                u[:, last * width : (last + reach) * width].copy(),
                *(ring, work, self._sums),
            )
            for first, last, ring, work in self._bands
        ]
        self._sums.fill(0)
        moved = sum(parallel_map(lambda call: self._run(*call), calls, self._threads))
        sums = self._sums.sum(axis=0)
        fit, roughness = sums[:, :2].sum(axis=0).tolist()
        state.fit, state.roughness = fit, roughness / (2 if self._model.penalty == "s1" else 1)
        if move_centers:
            a, b = sums[:, loops.SUM_A, None], sums[:, loops.SUM_B, None]
            step = (sums[:, loops.PULL :] + centers * (a - b)) / np.where(b > 0, b, np.inf)
            # The full step of the poly kernel oscillates; 1/d of it has the same fixed point.
            damping = self._model.kernel_degree if self._model.kernel == "poly" else 1
            state.centers = centers + step / damping
        return moved


def begin(points: Points, model: Model, centers: np.ndarray, effort: Effort) -> Solution:
    """The memberships that `centers` give with neither weight nor penalty."""
    state = Solution(centers, loops.aligned(len(centers), points.values.shape[1]))
    plain = replace(model.unpenalized(), weight="l2")
    Sweep(replace(points, held=None), plain, len(centers), effort)(state, move_centers=False)
    return state


def iterate(
    points: Points, model: Model, state: Solution, effort: Effort, move_centers: bool = True
) -> Solution:
    """Advance `state` until no membership moves by the tolerance, or to the iteration limit."""
    sweep = Sweep(points, model, len(state.centers), effort)
    state.converged = False
    for state.iterations in range(1, effort.max_iter + 1):
        moved = sweep(state, move_centers)
        if effort.tick:
            effort.tick(state.iterations, effort.max_iter)
        # The first sweep has not seen the centers move, so its stillness proves nothing.
        if not moved and (state.iterations > 1 or not move_centers):
            state.converged = True
            break
    return state


def solve(
    points: Points, model: Model, centers: np.ndarray, effort: Effort, move_centers: bool = True
) -> Solution:
    """Solve from the given centers."""
    return iterate(points, model, begin(points, model, centers, effort), effort, move_centers)


def _numbers(model: Model, tol: float) -> loops.Numbers:
    return loops.Numbers(
        WEIGHTS.index(model.weight),
        KERNELS.index(model.kernel),
        PENALTIES.index(model.penalty if model.penalized else "none"),
        model.kernel_degree,
        np.float32(model.weight_beta),
        np.float32(model.weight_p),
        np.float32(model.kernel_beta),
        np.float32(model.kernel_theta),
        np.float32(model.fuzziness),
        np.float32(tol),
    )


def _layout(points: Points, model: Model) -> tuple[loops.Layout, np.ndarray]:
    if not model.penalized:
        return loops.Layout(_FREE_WIDTH, 1, 1, 0), np.zeros((2, 4), np.float32)
    depth, height, width = points.shape
    taps = neighbors.taps(model.neighbors, points.spacing)
    strength = model.gamma / (neighbors.nominal_size(taps) if model.penalty == "s2" else 1)
    if depth == 1:
        taps[1] = 0
    reach = height + int(taps[1, 2] > 0) if taps[1, 0] else int(taps[0, 2] > 0)
    return loops.Layout(width, height, depth, reach), (strength * taps).astype(np.float32)
