"""The compiled sweep: one iteration of every model, as small loops that vectorize.

    D² = K(x,x) + K(v,v) − 2·K(x,v)     (1)  kernels.py
    w  = w(u^(m/2) · D)                 (2)  weights.py
    u  ∝ (w · (D² + P))^(−1/(m−1))      (3)  penalties.py
    v  = Σ w·u^m·A·x / Σ w·u^m·B        (4)  `update_centers`

Points are numbered row by row. Each row is worked through in chunks that fit the first-level
cache. Memberships are updated in place; what the neighbors need of the previous iteration waits
in a ring of rows.
"""

import math

import numpy as np
from numpy import float32 as f32

from segfcm._fcm.arithmetic import ONE, TINY, TWO, ZERO, Numbers, fill, power
from segfcm._fcm.kernels import (
    LINEAR,
    POLY,
    RBF,
    distances,
    dot_kernel,
    dots,
    rbf,
    shaped_distances,
)
from segfcm._fcm.penalties import NO_PENALTY, S1, S2, Layout, penalties, sum_of_others
from segfcm._fcm.weights import L2, robust_weights
from segfcm._jit.jit import compiled, helper, with_constants
from segfcm._jit.loop import Byte1D, Double2D, Double3D, Float1D, Float2D, Float3D, prefetch

Array = np.ndarray

# A row of sums, for each class: Σ g·D², Σ g·P, Σ g·A, Σ g·B, then Σ g·A·(x − v) for each channel,
# where g = w·u^m.
FIT, ROUGHNESS, SUM_A, SUM_B, PULL = range(5)

GENERAL = True  # false in the lean sweep, from which the branches that it guards are left out
CHUNK = 512
LINE = 16  # float32 numbers in a cache line
NEGLIGIBLE = f32(1e-12)  # smaller ratios and weights would breed subnormal numbers, which are slow


@helper
def _fetch(row: Array, at: int) -> None:
    """Fetch a quarter of a chunk, so that memory works while the other loops compute."""
    for line in range(0, CHUNK, 64):
        prefetch(np.intp(row.ctypes.data) + 4 * at + line)


def aligned(*shape: int) -> Array:
    """Zeros that start on a cache line. NumPy's do not, and vectors that straddle two are slow."""
    spare = np.zeros(math.prod(shape) + LINE, f32)
    return spare[-spare.ctypes.data // 4 % LINE :][: spare.size - LINE].reshape(shape)


def ring_buffer(layout: Layout, classes: int) -> Array:
    """Slots for the rows within reach, and one of zeros. Each row has a cache line before it."""
    return aligned(2 * layout.rows_apart + 2, classes + 1, (layout.width // LINE + 2) * LINE)


def workspace(classes: int, points: int) -> Array:
    """Rows for one chunk. For each class: D², A, P, cost, w, B, and least cost / cost.

    A model without a kernel, penalty or weight leaves A, P or w as they are here.
    """
    work = aligned(classes + 1, 7, (min(CHUNK, points) // LINE + 1) * LINE)
    work[:, (1, 4)] = 1
    return work


@helper
def _sweep(
    x: Array,
    inside: Array,
    held: Array,
    mass: Array,
    priors: Array,
    u: Array,
    centers: Array,
    metrics: Array,
    model: Numbers,
    layout: Layout,
    taps: Array,
    first: int,
    last: int,
    before: Array,
    after: Array,
    ring: Array,
    work: Array,
    sums: Array,
) -> int:
    """Update rows `first` to `last`; return how many memberships moved by the tolerance.

    x is (channels, points) and u (classes, points). `inside`, `held`, `mass`, `priors` and
    `metrics` may be empty.
    `before` and `after` are the previous memberships of the rows within reach of this band.
    `sums` has one entry for each group of rows, so that threads do not change their order.
    """
    channels, points = x.shape
    classes = u.shape[0]
    width = layout.width
    rows_apart = layout.rows_apart
    rows = (points + width - 1) // width
    group = (rows + sums.shape[0] - 1) // sums.shape[0]
    robust = GENERAL and model.weight != L2
    curved = GENERAL and model.m != TWO
    moved = 0
    for ahead in range(max(first - rows_apart, 0), last + rows_apart):
        if model.penalty != NO_PENALTY and ahead < rows:
            # What each point of the row ahead costs its neighbors.
            slot = ring[ahead % (ring.shape[0] - 1)]
            source = u
            start = ahead * width
            if ahead < first:
                source = before
                start = before.shape[1] - (first - ahead) * width
            elif ahead >= last:
                source = after
                start = (ahead - last) * width
            for k in range(classes):
                old = source[k, start : start + width]
                t = slot[k, LINE : LINE + width]
                if GENERAL and curved:
                    power(t, old, model.m, model.penalty == S2)
                else:
                    pivot = ONE if model.penalty == S2 else ZERO
                    for i in range(t.size):
                        t[i] = (old[i] - pivot) * (old[i] - pivot)
                if inside.size:
                    keep = inside[ahead * width :]
                    for i in range(t.size):
                        t[i] *= f32(keep[i])
            if model.penalty == S1:
                sum_of_others(slot)
        row = ahead - rows_apart
        if row < first:
            continue
        total = sums[row // group]
        end = min((row + 1) * width, points)
        for at in range(row * width, end, CHUNK):
            n = min(CHUNK, end - at)
            norm = work[0, 0, :n]
            g = work[0, 1, :n]
            spare = work[0, 2, :n]
            soon = at + (rows_apart + 1) * width
            fill(norm, ZERO)
            for k in range(classes):
                mine = work[k + 1]
                d = mine[0, :n]
                a = mine[1, :n]
                p = mine[2, :n]
                cost = mine[3, :n]
                _fetch(u[k], soon)
                if metrics.size:
                    shaped_distances(d, spare, x, at, centers[k], metrics[k])
                else:
                    distances(d, x, at, centers[k])
                if priors.size:
                    added = priors[k, at:]
                    for i in range(n):
                        d[i] += added[i]
                _fetch(u[k], soon + CHUNK // 4)
                if model.kernel == RBF:
                    rbf(d, a, model.kernel_beta)
                elif GENERAL and model.kernel != LINEAR:
                    vv = dots(x, at, centers[k], spare, g, model)
                    mine[5, 0] = dot_kernel(spare, g, vv, d, a, model)
                _fetch(u[k], soon + CHUNK // 2)
                if model.penalty != NO_PENALTY:
                    penalties(p, ring, taps, layout, row, k, at - row * width + LINE - 1)
                _fetch(u[k], soon + 3 * CHUNK // 4)
                seen = d
                if held.size:
                    seen = spare
                    hide = held[at:]
                    for i in range(n):
                        seen[i] = d[i] * (ONE - f32(hide[i]))
                if GENERAL:
                    w = mine[4, :n]
                    old = u[k, at:]
                    if robust:
                        robust_weights(w, old, seen, model)
                    for i in range(n):
                        cost[i] = (seen[i] + p[i]) * w[i] + TINY
                else:
                    for i in range(n):
                        cost[i] = ONE / (seen[i] + p[i] + TINY)
                        norm[i] += cost[i]
            if GENERAL:
                _ratios(work, n, ONE / (model.m - ONE))
            for i in range(n):
                norm[i] = ONE / norm[i]
            if GENERAL and curved:
                power(spare, norm, model.m - ONE, False)
            if inside.size:
                keep = inside[at:]
                for i in range(n):
                    norm[i] *= f32(keep[i])
            for k in range(classes):
                mine = work[k + 1]
                d = mine[0, :n]
                a = mine[1, :n]
                p = mine[2, :n]
                ratio = mine[3, :n]
                old = u[k, at:]
                _fetch(x[k // 4 % channels], at + CHUNK + k % 4 * CHUNK // 4)
                count = ZERO
                for i in range(n):
                    new = ratio[i] * norm[i]
                    new = new if new > NEGLIGIBLE else ZERO
                    count += ONE if abs(new - old[i]) >= model.tol else ZERO
                    old[i] = new
                    g[i] = new * new
                moved += int(count)
                if GENERAL and curved:  # u^m = u · (least cost / cost) · norm^(m−1)
                    share = mine[6]
                    for i in range(n):
                        g[i] = old[i] * share[i] * spare[i]
                if GENERAL and robust:
                    w = mine[4, :n]
                    for i in range(n):
                        g[i] *= w[i]
                if mass.size:
                    w = mass[at:]
                    for i in range(n):
                        g[i] *= w[i]
                fit = ZERO
                rough = ZERO
                plain = ZERO
                pulled = ZERO
                pull = ZERO
                xc = x[0, at:]
                v = centers[k, 0]
                for i in range(n):
                    fit += g[i] * d[i]
                    rough += g[i] * p[i]
                    pulled += g[i] * a[i]
                    pull += g[i] * a[i] * (xc[i] - v)
                    if GENERAL:
                        plain += g[i]
                total[k, FIT] += fit
                total[k, ROUGHNESS] += rough
                total[k, SUM_A] += pulled
                total[k, SUM_B] += pulled if model.kernel <= RBF else plain * mine[5, 0]
                total[k, PULL] += pull
                for c in range(1, channels):
                    xc = x[c, at:]
                    v = centers[k, c]
                    pull = ZERO
                    for i in range(n):
                        pull += g[i] * a[i] * (xc[i] - v)
                    total[k, PULL + c] += pull
    return moved


@compiled
def update_centers(centers: Float2D, sums: Double3D, model: Numbers, out: Double2D) -> None:
    """From a sweep's sums, to the next centers in `out`. The sums' total is left in their first."""
    total = sums[0]
    for group in range(1, sums.shape[0]):
        for k in range(sums.shape[1]):
            for i in range(sums.shape[2]):
                total[k, i] += sums[group, k, i]
    # The full step of the poly kernel oscillates; 1/d of it has the same fixed point.
    damping = model.degree if model.kernel == POLY else 1
    for k in range(centers.shape[0]):
        a = total[k, SUM_A]
        b = total[k, SUM_B]
        for c in range(centers.shape[1]):
            step = (total[k, PULL + c] + centers[k, c] * (a - b)) / b if b > 0 else 0.0
            out[k, c] = centers[k, c] + step / damping


@compiled
def sweeps(
    x: Float2D,
    inside: Byte1D,
    held: Byte1D,
    mass: Float1D,
    priors: Float2D,
    u: Float2D,
    centers: Float2D,
    metrics: Float3D,
    model: Numbers,
    layout: Layout,
    taps: Float2D,
    first: int,
    last: int,
    before: Float2D,
    after: Float2D,
    ring: Float3D,
    work: Float3D,
    sums: Double3D,
    rounds: int,
    moves: int,
) -> int:
    """Sweep up to `rounds` times; return how often, as a negative number if it has converged.

    More than one round needs a band of all the rows. Between rounds, the centers may move.
    """
    for done in range(1, rounds + 1):
        moved = _sweep(
            x,
            inside,
            held,
            mass,
            priors,
            u,
            centers,
            metrics,
            model,
            layout,
            taps,
            first,
            last,
            before,
            after,
            ring,
            work,
            sums,
        )
        if not moved:
            return -done
        if done < rounds:
            if moves:
                update_centers(centers, sums, model, centers)
            for group in range(sums.shape[0]):
                for k in range(sums.shape[1]):
                    for i in range(sums.shape[2]):
                        sums[group, k, i] = 0
    return rounds


# For m = 2, L2 and a linear or RBF kernel. It compiles much sooner.
lean_sweeps = with_constants(sweeps, GENERAL=False)


@helper
def _ratios(work: Array, n: int, exponent: f32) -> None:
    """Turn costs into (least cost / cost)^exponent, which cannot overflow, and sum those."""
    norm = work[0, 0, :n]
    least = work[0, 1, :n]
    spare = work[0, 2, :n]
    fill(least, f32(3e38))
    for k in range(1, work.shape[0]):
        cost = work[k, 3]
        for i in range(n):  # a minimum taken in place would compile to slow, masked stores
            spare[i] = min(least[i], cost[i])
        least, spare = spare, least
    for k in range(1, work.shape[0]):
        ratio = work[k, 3, :n]
        share = work[k, 6, :n]
        for i in range(n):
            share[i] = least[i] / ratio[i]
        if exponent == ONE:
            for i in range(n):
                ratio[i] = share[i]
        else:
            power(ratio, share, exponent, False)
        for i in range(n):
            norm[i] += ratio[i]
