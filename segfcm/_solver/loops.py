"""The compiled sweep: one iteration of every model, as small loops that vectorize.

Points are numbered row by row. Each row is worked through in chunks that fit the first-level
cache. Memberships are updated in place; what the neighbors need of the previous iteration waits
in a ring of rows. Compiled functions that call each other have to share a file.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from segfcm._compile.arrays import Byte1D, Double2D, Double3D, Float1D, Float2D, Float3D
from segfcm._compile.jit import compiled, formula, helper, with_constants
from segfcm._compile.loop import prefetch

Array = np.ndarray

# Codes, in the order of the names in `objective.py`.
L2, L1_L2, HUBER, GEMAN_MCCLURE, WELSCH, CAUCHY, FAIR, LP = range(8)
LINEAR, RBF, POLY, TANH = range(4)
NO_PENALTY, S1, S2 = range(3)

# A row of sums, for each class: Σ g·D², Σ g·P, Σ g·A, Σ g·B, then Σ g·A·(x − v) for each channel,
# where g = w·u^m.
FIT, ROUGHNESS, SUM_A, SUM_B, PULL = range(5)

GENERAL = True  # false in the lean sweep, from which the branches that it guards are left out
CHUNK = 512
LINE = 16  # float32 numbers in a cache line
ZERO, HALF, ONE, TWO = f32(0), f32(0.5), f32(1), f32(2)
LOG2_E = f32(1.442695041)
ROUNDER = f32(3 << 22)  # adding it leaves a whole number in the last bits of a float32
TINY = f32(1e-30)  # the least cost: a point on a center is then wholly that class
NEGLIGIBLE = f32(1e-12)  # smaller ratios and weights would breed subnormal numbers, which are slow


class Numbers(NamedTuple):
    """A model as the compiled code sees it."""

    weight: int
    kernel: int
    penalty: int
    degree: int
    weight_beta: f32
    weight_p: f32
    kernel_beta: f32
    theta: f32
    m: f32
    tol: f32


class Layout(NamedTuple):
    """Rows of `width` points, planes of `height` rows, volumes of `depth` planes.

    `reach` is the number of rows between a row and its farthest neighbor.
    """

    width: int
    height: int
    depth: int
    reach: int


@formula
def _exp2_parts(t: f32) -> tuple[f32, f32]:
    """s and p with 2^t = s·(1 + p), for t ≤ 0. NumPy's `exp` would not vectorize.

    This polynomial and the logarithm's are Chebyshev interpolants, good to 5e-7.
    """
    t = max(t, f32(-90))
    shifted = f32(t + ROUNDER)
    r = t - (shifted - ROUNDER)
    q = r * r
    p = (f32(0.693147181) + r * f32(0.24022349)) + q * (
        f32(0.0555038101) + r * f32(0.00966636852) + q * f32(0.00133813025)
    )
    return np.int32(np.int32(shifted.view(np.int32) << 23) + 0x3F800000).view(f32), r * p


@formula
def _exp2(t: f32) -> f32:
    s, p = _exp2_parts(t)
    return s + s * p


@formula
def _exp2_and_fall(t: f32) -> tuple[f32, f32]:
    """2^t, and 2·(1 − 2^t) without cancellation."""
    s, p = _exp2_parts(t)
    return s + s * p, TWO * ((ONE - s) - s * p)


@formula
def _log2(value: f32) -> f32:
    """For a value of 0 it gives −127."""
    bits = f32(abs(value)).view(np.int32)
    e = np.int32(np.int32(bits - 0x3F3504F3) >> 23)
    z = np.int32(bits - (e << 23)).view(f32) - ONE  # between √½ − 1 and √2 − 1
    q = z * z
    low = (f32(1.44269499) - z * f32(0.721352931)) + q * (f32(0.480916708) - z * f32(0.360225182))
    high = (f32(0.287288882) - z * f32(0.249271822)) + q * (f32(0.232652579) - z * f32(0.142759734))
    return f32(e) + z * (low + q * q * high)


@formula
def _tanh(t: f32) -> f32:
    """Lambert's continued fraction, cut off after nine terms."""
    t = min(max(t, f32(-6.3)), f32(6.3))
    q = t * t
    above = (f32(34459425) + q * f32(4729725)) + q * q * (f32(135135) + q * (f32(990) + q))
    below = f32(945945) + q * (f32(13860) + q * f32(45))
    return t * above / ((f32(34459425) + q * f32(16216200)) + q * q * below)


@helper
def _raise(out: Array, bases: Array, exponent: f32, flip: bool) -> None:
    """base^exponent, or (1 − base)^exponent, for bases from 0 to 1.

    Two short loops overlap in the processor far better than one long one.
    """
    start, sign = (ONE, -ONE) if flip else (ZERO, ONE)
    for i in range(out.size):
        out[i] = exponent * _log2(start + sign * bases[i])
    for i in range(out.size):
        out[i] = _exp2(out[i])


@helper
def _fetch(row: Array, at: int) -> None:
    """Fetch a quarter of a chunk, so that memory works while the other loops compute."""
    for line in range(0, CHUNK, 64):
        prefetch(np.intp(row.ctypes.data) + 4 * at + line)


@helper
def _fill(out: Array, value: f32) -> None:
    for i in range(out.size):
        out[i] = value


@helper
def _rbf(d: Array, a: Array, beta: f32) -> None:
    """From ‖x−v‖² in `d`: A = K = exp(−β‖x−v‖²), and D² = 2(1 − K)."""
    if _all_below(d, f32(1.1) / beta):  # as with the default β; one short polynomial then does
        for i in range(d.size):
            t = beta * d[i]
            q = t * t
            high = (f32(0.333172137) - t * f32(0.0826946698)) + q * (
                f32(0.015500665) - t * f32(0.00175165368)
            )
            d[i] = t * ((f32(1.99999977) - t * f32(0.999984957)) + q * high)
            a[i] = ONE - HALF * d[i]
    else:
        rate = -beta * LOG2_E
        for i in range(d.size):
            a[i], d[i] = _exp2_and_fall(rate * d[i])


@helper
def _all_below(values: Array, limit: f32) -> bool:
    """For values that are not negative. Their bits keep their order, and integers vectorize."""
    top = np.int32(0)
    for i in range(values.size):
        top = max(top, f32(values[i]).view(np.int32))
    return bool(top <= f32(limit).view(np.int32))


@helper
def _dot_kernel(xx: Array, xv: Array, vv: f32, d: Array, a: Array, model: Numbers) -> f32:
    """D² and A for poly and tanh; returns B. `xx`, `xv` and `vv` are β·(dot product) + θ.

    `d` arrives as ‖x−v‖². Both forms avoid K(x,x) + K(v,v) − 2K(x,v), which cancels in float32.
    """
    if model.kernel == TANH:
        # With t = K(x,v) and s = tanh(step): tanh(xv + step) − t = s·(1 − t²) / (1 + t·s).
        kvv = _tanh(vv)
        for i in range(d.size):
            a[i] = vv - xv[i]
            d[i] = _tanh(model.kernel_beta * d[i] - a[i])
        for i in range(d.size):
            a[i] = _tanh(a[i])
        for i in range(d.size):
            to_x, to_v = d[i], a[i]
            t = (kvv - to_v) / (ONE - kvv * to_v)
            both = (to_x + to_v) + TWO * t * to_x * to_v
            a[i] = ONE - t * t
            d[i] = max(a[i] * both / ((ONE + t * to_x) * (ONE + t * to_v)), ZERO)
        return ONE - kvv * kvv
    # With Eₙ = xxⁿ + vvⁿ − 2·xvⁿ: Eₙ₊₁ = xx·Eₙ + E₁·xvⁿ + (vv − xx)(vvⁿ − xvⁿ).
    for i in range(d.size):
        d[i] *= model.kernel_beta
        a[i] = ONE
    b = ONE
    for _ in range(model.degree - 1):
        b *= vv
        for i in range(d.size):
            a[i] *= xv[i]
            first = xx[i] + vv - TWO * xv[i]
            d[i] = max(xx[i] * d[i] + first * a[i] + (vv - xx[i]) * (b - a[i]), ZERO)
    return b


@helper
def _weights(w: Array, u: Array, d: Array, model: Numbers) -> None:
    """The robust weight of r, where r² = u^m·D²."""
    kind = model.weight
    unit = ONE if kind in (L1_L2, GEMAN_MCCLURE) else ONE / (model.weight_beta * model.weight_beta)
    if kind in (HUBER, LP) and _all_below(d, ONE / unit):  # both are 1 up to β
        _fill(w, ONE)
        return
    _raise(w, u, model.m, False)
    for i in range(w.size):
        w[i] *= d[i] * unit
    if kind == L1_L2:
        for i in range(w.size):
            w[i] = ONE / np.sqrt(ONE + HALF * w[i])
    elif kind == GEMAN_MCCLURE:
        for i in range(w.size):
            w[i] = max(ONE / ((ONE + w[i]) * (ONE + w[i])), TINY)
    elif kind == WELSCH:
        for i in range(w.size):
            w[i] = _exp2(-LOG2_E * w[i])
    elif kind == CAUCHY:
        for i in range(w.size):
            w[i] = ONE / (ONE + w[i])
    elif kind == FAIR:
        for i in range(w.size):
            w[i] = ONE / (ONE + np.sqrt(w[i]))
    elif kind == HUBER:
        for i in range(w.size):
            w[i] = ONE / np.sqrt(max(w[i], ONE))
    else:
        exponent = ONE - HALF * model.weight_p
        for i in range(w.size):
            w[i] = -exponent * _log2(max(w[i], ONE))
        for i in range(w.size):
            w[i] = _exp2(w[i])


@helper
def _distances(d: Array, x: Array, at: int, center: Array) -> None:
    """‖x−v‖² for the points from `at` on."""
    xc, v = x[0, at:], center[0]
    for i in range(d.size):
        d[i] = (xc[i] - v) * (xc[i] - v)
    for c in range(1, center.size):
        xc, v = x[c, at:], center[c]
        for i in range(d.size):
            d[i] += (xc[i] - v) * (xc[i] - v)


@helper
def _shaped_distances(
    d: Array, spare: Array, x: Array, at: int, center: Array, metric: Array
) -> None:
    """‖W·(x−v)‖² + c for the points from `at` on. W is lower triangular, and c lies below it."""
    channels = center.size
    _fill(d, metric[channels, 0])
    for row in range(channels):
        _fill(spare, ZERO)
        for c in range(row + 1):
            xc, v, w = x[c, at:], center[c], metric[row, c]
            for i in range(d.size):
                spare[i] += w * (xc[i] - v)
        for i in range(d.size):
            d[i] += spare[i] * spare[i]


@helper
def _penalties(
    p: Array, ring: Array, taps: Array, layout: Layout, row: int, k: int, column: int
) -> None:
    """P of class k for a chunk of a row. The ring's last slot holds zeros: no neighbor.

    `column` is where in the ring's rows the point to the left of the chunk lies.
    """
    slots = ring.shape[0] - 1
    y = row % layout.height
    z = row // layout.height % layout.depth
    for dz in (0, -1, 1):
        if dz and not (0 <= z + dz < layout.depth and taps[1, 0] != ZERO):
            continue
        plane, at = taps[abs(dz)], row + dz * layout.height
        own, side, above, corner = plane[0], plane[1], plane[2], plane[3]
        mid = ring[at % slots, k, column:]
        up = ring[(at - 1) % slots if above != ZERO and y > 0 else slots, k, column:]
        low = y < layout.height - 1
        down = ring[(at + 1) % slots if above != ZERO and low else slots, k, column:]
        if dz == 0:
            for i in range(p.size):
                p[i] = _around(up, mid, down, i, side, above, corner)
        elif side == ZERO:
            for i in range(p.size):
                p[i] += own * mid[i + 1]
        else:
            for i in range(p.size):
                p[i] += own * mid[i + 1] + _around(up, mid, down, i, side, above, corner)


@helper
def _around(up: Array, mid: Array, down: Array, i: int, side: f32, above: f32, corner: f32) -> f32:
    return (
        side * (mid[i] + mid[i + 2])
        + above * (up[i + 1] + down[i + 1])
        + corner * ((up[i] + up[i + 2]) + (down[i] + down[i + 2]))
    )


def aligned(*shape: int) -> Array:
    """Zeros that start on a cache line. NumPy's do not, and vectors that straddle two are slow."""
    spare = np.zeros(math.prod(shape) + LINE, f32)
    return spare[-spare.ctypes.data // 4 % LINE :][: spare.size - LINE].reshape(shape)


def ring_buffer(layout: Layout, classes: int) -> Array:
    """Slots for the rows within reach, and one of zeros. Each row has a cache line before it."""
    return aligned(2 * layout.reach + 2, classes + 1, (layout.width // LINE + 2) * LINE)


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
    width, reach = layout.width, layout.reach
    rows = (points + width - 1) // width
    group = (rows + sums.shape[0] - 1) // sums.shape[0]
    robust = GENERAL and model.weight != L2
    curved = GENERAL and model.m != TWO
    moved = 0
    for ahead in range(max(first - reach, 0), last + reach):
        if model.penalty != NO_PENALTY and ahead < rows:
            # What each point of the row ahead costs its neighbors.
            slot = ring[ahead % (ring.shape[0] - 1)]
            source, start = u, ahead * width
            if ahead < first:
                source, start = before, before.shape[1] - (first - ahead) * width
            elif ahead >= last:
                source, start = after, (ahead - last) * width
            for k in range(classes):
                old, t = source[k, start : start + width], slot[k, LINE : LINE + width]
                if GENERAL and curved:
                    _raise(t, old, model.m, model.penalty == S2)
                else:
                    pivot = ONE if model.penalty == S2 else ZERO
                    for i in range(t.size):
                        t[i] = (old[i] - pivot) * (old[i] - pivot)
                if inside.size:
                    keep = inside[ahead * width :]
                    for i in range(t.size):
                        t[i] *= f32(keep[i])
            if model.penalty == S1:
                _sum_of_others(slot)
        row = ahead - reach
        if row < first:
            continue
        total = sums[row // group]
        end = min((row + 1) * width, points)
        for at in range(row * width, end, CHUNK):
            n = min(CHUNK, end - at)
            norm, g, spare = work[0, 0, :n], work[0, 1, :n], work[0, 2, :n]
            soon = at + (reach + 1) * width
            _fill(norm, ZERO)
            for k in range(classes):
                mine = work[k + 1]
                d, a, p, cost = mine[0, :n], mine[1, :n], mine[2, :n], mine[3, :n]
                _fetch(u[k], soon)
                if metrics.size:
                    _shaped_distances(d, spare, x, at, centers[k], metrics[k])
                else:
                    _distances(d, x, at, centers[k])
                if priors.size:
                    added = priors[k, at:]
                    for i in range(n):
                        d[i] += added[i]
                _fetch(u[k], soon + CHUNK // 4)
                if model.kernel == RBF:
                    _rbf(d, a, model.kernel_beta)
                elif GENERAL and model.kernel != LINEAR:
                    vv = _dots(x, at, centers[k], spare, g, model)
                    mine[5, 0] = _dot_kernel(spare, g, vv, d, a, model)
                _fetch(u[k], soon + CHUNK // 2)
                if model.penalty != NO_PENALTY:
                    _penalties(p, ring, taps, layout, row, k, at - row * width + LINE - 1)
                _fetch(u[k], soon + 3 * CHUNK // 4)
                seen = d
                if held.size:
                    seen, hide = spare, held[at:]
                    for i in range(n):
                        seen[i] = d[i] * (ONE - f32(hide[i]))
                if GENERAL:
                    w, old = mine[4, :n], u[k, at:]
                    if robust:
                        _weights(w, old, seen, model)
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
                _raise(spare, norm, model.m - ONE, False)
            if inside.size:
                keep = inside[at:]
                for i in range(n):
                    norm[i] *= f32(keep[i])
            for k in range(classes):
                mine = work[k + 1]
                d, a, p, ratio = mine[0, :n], mine[1, :n], mine[2, :n], mine[3, :n]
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
                fit, rough, plain, pulled, pull = ZERO, ZERO, ZERO, ZERO, ZERO
                xc, v = x[0, at:], centers[k, 0]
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
                    xc, v = x[c, at:], centers[k, c]
                    pull = ZERO
                    for i in range(n):
                        pull += g[i] * a[i] * (xc[i] - v)
                    total[k, PULL + c] += pull
    return moved


@compiled
def move_centers(centers: Float2D, sums: Double3D, model: Numbers, out: Double2D) -> None:
    """From a sweep's sums, to the next centers in `out`. The sums' total is left in their first."""
    total = sums[0]
    for group in range(1, sums.shape[0]):
        for k in range(sums.shape[1]):
            for i in range(sums.shape[2]):
                total[k, i] += sums[group, k, i]
    # The full step of the poly kernel oscillates; 1/d of it has the same fixed point.
    damping = model.degree if model.kernel == POLY else 1
    for k in range(centers.shape[0]):
        a, b = total[k, SUM_A], total[k, SUM_B]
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
                move_centers(centers, sums, model, centers)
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
    norm, least = work[0, 0, :n], work[0, 1, :n]
    spare = work[0, 2, :n]
    _fill(least, f32(3e38))
    for k in range(1, work.shape[0]):
        cost = work[k, 3]
        for i in range(n):  # a minimum taken in place would compile to slow, masked stores
            spare[i] = min(least[i], cost[i])
        least, spare = spare, least
    for k in range(1, work.shape[0]):
        ratio, share = work[k, 3, :n], work[k, 6, :n]
        for i in range(n):
            share[i] = least[i] / ratio[i]
        if exponent == ONE:
            for i in range(n):
                ratio[i] = share[i]
        else:
            _raise(ratio, share, exponent, False)
        for i in range(n):
            norm[i] += ratio[i]


@helper
def _sum_of_others(slot: Array) -> None:
    """Turn each class's u^m into the sum over the other classes (S-I). The last row is spare."""
    classes = slot.shape[0] - 1
    total = slot[classes]
    _fill(total, ZERO)
    for k in range(classes):
        t = slot[k]
        for i in range(t.size):
            total[i] += t[i]
    for k in range(classes):
        t = slot[k]
        for i in range(t.size):
            t[i] = total[i] - t[i]


@helper
def _dots(x: Array, at: int, center: Array, xx: Array, xv: Array, model: Numbers) -> f32:
    """β·x·x + θ and β·x·v + θ for a chunk; returns β·v·v + θ."""
    _fill(xx, model.theta)
    _fill(xv, model.theta)
    vv = model.theta
    for c in range(center.size):
        xc, v = x[c, at:], center[c]
        vv += model.kernel_beta * v * v
        for i in range(xx.size):
            xx[i] += model.kernel_beta * xc[i] * xc[i]
            xv[i] += model.kernel_beta * xc[i] * v
    return vv
