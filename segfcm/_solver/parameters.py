"""The numbers of a model that follow from the scaled data, and the ones that cannot work."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from segfcm._settings import Settings, flag, rounded
from segfcm._solver.solve import Model

_WITH_BETA = ("huber", "welsch", "cauchy", "fair", "lp")


@dataclass(frozen=True)
class Extent:
    """The diagonal σ of the scaled data's bounding box, and the largest norm R of a point."""

    diameter: float
    radius: float


def resolve(settings: Settings, extent: Extent) -> tuple[Settings, list[str]]:
    """Give each number of the weight and kernel its default, and drop those that have no use."""
    weight, kernel = settings.weight, settings.kernel
    sigma, radius = extent.diameter or 1, extent.radius or 1
    if not 1e-12 < sigma < 1e15:
        raise ValueError(f"the scaled values span {sigma:.3g}, too far from 1; use --scale u01")
    defaults: dict[str, float] = {}
    if weight in _WITH_BETA:
        defaults["weight_beta"] = rounded(sigma, 5)
    if weight == "lp":
        defaults["weight_p"] = 0.5
    if kernel == "rbf":
        defaults["kernel_beta"] = rounded(sigma**-2, 5)
    elif kernel == "poly":
        defaults |= {"kernel_beta": rounded(radius**-2, 5), "kernel_theta": 1, "kernel_degree": 2}
    elif kernel == "tanh":
        defaults |= {"kernel_beta": rounded(radius**-2 / 2, 5), "kernel_theta": 0.1}
    names = ("weight_beta", "weight_p", "kernel_beta", "kernel_theta", "kernel_degree")
    idle = [name for name in names if name not in defaults and getattr(settings, name) is not None]
    warnings = [
        f"{flag(name)} has no effect with --{name[:6]} {getattr(settings, name[:6])}"
        for name in idle
    ]
    unset: dict[str, Any] = dict.fromkeys(idle)
    settings = replace(settings, **unset).filled(**defaults)
    model = model_of(settings)
    if kernel == "tanh":
        _check_tanh(model, radius)
    if kernel == "poly":
        top = (model.kernel_beta * radius**2 + model.kernel_theta) or 1
        if abs(model.kernel_degree * math.log10(top)) > 25:
            raise ValueError("the poly kernel overflows; lower --kernel-beta or --kernel-degree")
    if _favors_far_classes(model, sigma):
        warnings.append(
            f"the {weight} weight falls off so fast on this scale that far classes become cheap; "
            "use --scale u01" + (" or a larger --weight-beta" if weight in _WITH_BETA else "")
        )
    return settings, warnings


def model_of(settings: Settings) -> Model:
    """The solver's view of resolved settings. A γ that is still to be chosen counts as 0."""
    given = {name: getattr(settings, name) for name in Model.__dataclass_fields__}
    return Model(**{k: v for k, v in given.items() if v not in (None, "auto", "cv")})


def squared_distance(model: Model, x: np.ndarray, z: np.ndarray) -> float:
    """D² between two scaled points."""
    beta, theta = model.kernel_beta, model.kernel_theta
    squared = float(np.square(x - z).sum())
    if model.kernel in ("linear", "rbf"):
        return squared if model.kernel == "linear" else -2 * math.expm1(-beta * squared)
    dots = beta * np.array([x @ x, z @ z, x @ z]) + theta
    values = np.tanh(dots) if model.kernel == "tanh" else dots**model.kernel_degree
    return max(float(values @ (1, 1, -2)), 0)


def _check_tanh(model: Model, radius: float) -> None:
    """Past this bound D² is negative near a center, and the update repels."""

    def works(beta: float) -> bool:
        return 2 * beta * radius**2 * math.tanh(beta * radius**2 + model.kernel_theta) < 1

    if not works(model.kernel_beta):
        low, high = 0.0, 1 / radius**2
        for _ in range(50):
            middle = (low + high) / 2
            low, high = (middle, high) if works(middle) else (low, middle)
        raise ValueError(
            f"the tanh kernel gives no distance at --kernel-beta {model.kernel_beta:g} and "
            f"--kernel-theta {model.kernel_theta:g}; the largest beta that works here is "
            f"{low * 0.9995:.4g}"
        )


def _favors_far_classes(model: Model, sigma: float) -> bool:
    """Whether the cost w·D² has begun to fall again well inside the data's range."""
    far = squared_distance(model, np.zeros(1), np.full(1, sigma / 2))
    turning_point = {"geman-mcclure": 1, "welsch": model.weight_beta**2}.get(model.weight)
    return (
        turning_point is not None and model.kernel in ("linear", "rbf") and far > 2 * turning_point
    )
