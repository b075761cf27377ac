"""The search for γ with held-out points (the paper's Algorithm 2, after Pham 2001)."""

from dataclasses import replace

import numpy as np

from segfcm._solver.objective import Objective, Stopping
from segfcm._solver.solve import Points, Solution, Sweep, solve
from segfcm._text import rounded

_STEPS = 10
_HELD_SHARE = 0.1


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
    gamma, faint, fit = 0.0, max(1e-6 * state.fit / count, 1e-20), state.fit
    start, curve = state.centers.copy(), []
    roughness = terms(replace(training, held=None), faint, state).roughness / faint
    for _ in range(_STEPS):
        if fit <= 0 or roughness <= 0:
            break
        del state  # one set of memberships at a time
        gamma = rounded(gamma + 0.1 * fit / roughness, 4)
        state = solve(training, replace(objective, gamma=gamma), start, stopping)
        fit, roughness = state.fit, state.roughness / gamma
        curve.append((gamma, terms(validation, gamma, state).fit))
    return curve
