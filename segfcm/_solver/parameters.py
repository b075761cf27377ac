"""The numbers of an objective that follow from the scaled data, and the ones that cannot work."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from segfcm._solver.objective import NUMBERS, Objective
from segfcm._text import Message, rounded

_FLOAT32_REACH = 100  # diameters; farther off, rounding hides which center is nearest


@dataclass(frozen=True)
class Extent:
    """The diagonal σ of the scaled data's bounding box, and the largest norm R of a point."""

    diameter: float
    radius: float


def complete(given: Mapping[str, Any], extent: Extent) -> tuple[Objective, list[str]]:
    """The objective with these fields and the default for each other number; and warnings."""
    sigma, radius = extent.diameter or 1, extent.radius or 1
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
    beta, theta = objective.kernel_beta, objective.kernel_theta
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
        low, high = 0.0, 1 / radius**2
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
