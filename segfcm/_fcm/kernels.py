"""The kernels, whose distance is D² = K(x,x) + K(v,v) − 2·K(x,v), and their default numbers.

    linear  x·z                (1a)  in the paper's models M1 to M3
    rbf     exp(−β‖x−z‖²)      (1b)  M5, M8 and M11
    poly    (β x·z + θ)^d      (1c)  M4, M7 and M10
    tanh    tanh(β x·z + θ)    (1d)  M6, M9 and M12

A and B are the factors of the centers' update, equation 4.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy import float32 as f32

from segfcm._fcm.arithmetic import (
    HALF,
    LOG2_E,
    ONE,
    TWO,
    ZERO,
    Numbers,
    all_below,
    exp2_and_fall,
    fill,
    tanh,
)
from segfcm._fcm.objective import NUMBERS, Objective
from segfcm._image.image import Array
from segfcm._jit.jit import helper
from segfcm._text import Message, rounded

LINEAR, RBF, POLY, TANH = range(4)


_FLOAT32_REACH = 100  # diameters; farther off, rounding hides which center is nearest


@helper
def rbf(d: Array, a: Array, beta: f32) -> None:
    """From ‖x−v‖² in `d`: A = K = exp(−β‖x−v‖²), and D² = 2(1 − K)."""
    if all_below(d, f32(1.1) / beta):  # as with the default β; one short polynomial then does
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
            a[i], d[i] = exp2_and_fall(rate * d[i])


@helper
def dot_kernel(xx: Array, xv: Array, vv: f32, d: Array, a: Array, model: Numbers) -> f32:
    """D² and A for poly and tanh; returns B. `xx`, `xv` and `vv` are β·(dot product) + θ.

    `d` arrives as ‖x−v‖². Both forms avoid K(x,x) + K(v,v) − 2K(x,v), which cancels in float32.
    """
    if model.kernel == TANH:
        # With t = K(x,v) and s = tanh(step): tanh(xv + step) − t = s·(1 − t²) / (1 + t·s).
        kvv = tanh(vv)
        for i in range(d.size):
            a[i] = vv - xv[i]
            d[i] = tanh(model.kernel_beta * d[i] - a[i])
        for i in range(d.size):
            a[i] = tanh(a[i])
        for i in range(d.size):
            to_x = d[i]
            to_v = a[i]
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
def distances(d: Array, x: Array, at: int, center: Array) -> None:
    """‖x−v‖² for the points from `at` on."""
    xc = x[0, at:]
    v = center[0]
    for i in range(d.size):
        d[i] = (xc[i] - v) * (xc[i] - v)
    for c in range(1, center.size):
        xc = x[c, at:]
        v = center[c]
        for i in range(d.size):
            d[i] += (xc[i] - v) * (xc[i] - v)


@helper
def shaped_distances(
    d: Array, spare: Array, x: Array, at: int, center: Array, metric: Array
) -> None:
    """‖W·(x−v)‖² + c for the points from `at` on. W is lower triangular, and c lies below it."""
    channels = center.size
    fill(d, metric[channels, 0])
    for row in range(channels):
        fill(spare, ZERO)
        for c in range(row + 1):
            xc = x[c, at:]
            v = center[c]
            w = metric[row, c]
            for i in range(d.size):
                spare[i] += w * (xc[i] - v)
        for i in range(d.size):
            d[i] += spare[i] * spare[i]


@helper
def dots(x: Array, at: int, center: Array, xx: Array, xv: Array, model: Numbers) -> f32:
    """β·x·x + θ and β·x·v + θ for a chunk; returns β·v·v + θ."""
    fill(xx, model.theta)
    fill(xv, model.theta)
    vv = model.theta
    for c in range(center.size):
        xc = x[c, at:]
        v = center[c]
        vv += model.kernel_beta * v * v
        for i in range(xx.size):
            xx[i] += model.kernel_beta * xc[i] * xc[i]
            xv[i] += model.kernel_beta * xc[i] * v
    return vv


@dataclass(frozen=True)
class Extent:
    """The diagonal σ of the scaled data's bounding box, and the largest norm R of a point."""

    diameter: float
    radius: float


def complete(given: Mapping[str, Any], extent: Extent) -> tuple[Objective, list[str]]:
    """The objective with these fields and the default for each other number; and warnings."""
    sigma = extent.diameter or 1
    radius = extent.radius or 1
    if not 1e-12 < sigma < 1e15:
        raise ValueError(
            Message(f"the scaled values span {sigma:.3g}, too far from 1; use `scale=u01`")
        )
    defaults: dict[str, Any] = {"weight_beta": rounded(sigma, 5), "weight_p": 0.5}
    defaults |= {
        "linear": {},
        "rbf": {"kernel_beta": rounded(sigma**-2, 5)},
        "poly": {"kernel_beta": rounded(radius**-2, 5), "kernel_theta": 1.0},
        "tanh": {"kernel_beta": rounded(radius**-2 / 2, 5), "kernel_theta": 0.1},
    }[given["kernel"]]
    objective = Objective(**defaults | dict(given))
    warnings: list[str] = [
        Message(f"`{name}` has no effect with `{owner}={getattr(objective, owner)}`")
        for name, (owner, _) in NUMBERS.items()
        if name in given and not objective.uses(name)
    ]
    if objective.kernel == "tanh":
        _check_tanh(objective, radius)
    if objective.kernel == "poly":
        top = (objective.kernel_beta * radius**2 + objective.kernel_theta) or 1
        if abs(objective.kernel_degree * math.log10(top)) > 25:
            raise ValueError(
                Message("the poly kernel overflows; lower `kernel_beta` or `kernel_degree`")
            )
    if _favors_far_classes(objective, sigma):
        other_way = " or a larger `weight_beta`" if objective.uses("weight_beta") else ""
        warnings.append(
            Message(
                f"the {objective.weight} weight falls off so fast on this scale that far classes "
                f"become cheap; use `scale=u01`{other_way}"
            )
        )
    return objective, warnings


def trusted_distance(objective: Objective, centers: np.ndarray) -> float:
    """How far from a center a point's costs still tell which center is the nearest.

    Beyond it the RBF kernel saturates, poly and tanh fold over, and a redescending weight makes
    far classes cheap.
    """
    width = objective.kernel_beta**-0.5
    by_kernel = {"rbf": width, "poly": width / 2, "tanh": width / 2 / 2**0.5}
    by_weight = {"welsch": objective.weight_beta, "geman-mcclure": 1.0}
    return min(
        by_kernel.get(objective.kernel, math.inf),
        by_weight.get(objective.weight, math.inf),
        _FLOAT32_REACH * float(np.linalg.norm(np.ptp(centers, axis=0))),
    )


def squared_distance(objective: Objective, x: np.ndarray, z: np.ndarray) -> float:
    """D² between two scaled points."""
    beta = objective.kernel_beta
    theta = objective.kernel_theta
    squared = float(np.square(x - z).sum())
    if objective.kernel in ("linear", "rbf"):
        return squared if objective.kernel == "linear" else -2 * math.expm1(-beta * squared)
    dots = beta * np.array([x @ x, z @ z, x @ z]) + theta
    values = np.tanh(dots) if objective.kernel == "tanh" else dots**objective.kernel_degree
    return max(float(values @ (1, 1, -2)), 0)


def _check_tanh(objective: Objective, radius: float) -> None:
    """Past this bound D² is negative near a center, and the update repels."""

    def works(beta: float) -> bool:
        return 2 * beta * radius**2 * math.tanh(beta * radius**2 + objective.kernel_theta) < 1

    if not works(objective.kernel_beta):
        low = 0.0
        high = 1 / radius**2
        for _ in range(50):
            middle = (low + high) / 2
            low, high = (middle, high) if works(middle) else (low, middle)
        raise ValueError(
            Message(
                f"the tanh kernel gives no distance at `kernel_beta={objective.kernel_beta:g}` and "
                f"`kernel_theta={objective.kernel_theta:g}`; the largest beta that works here is "
                f"{low * 0.9995:.4g}"
            )
        )


def _favors_far_classes(objective: Objective, sigma: float) -> bool:
    """Whether the cost w·D² has begun to fall again well inside the data's range."""
    far = squared_distance(objective, np.zeros(1), np.full(1, sigma / 2))
    turning_point = {"geman-mcclure": 1, "welsch": objective.weight_beta**2}.get(objective.weight)
    return (
        turning_point is not None
        and objective.kernel in ("linear", "rbf")
        and far > 2 * turning_point
    )
