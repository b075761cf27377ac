"""What the solver minimizes, and when it stops. This module imports no NumPy."""

from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from segfcm._fcm.shapes import ClassShapes


WEIGHTS = ("l2", "l1-l2", "huber", "geman-mcclure", "welsch", "cauchy", "fair", "lp")
KERNELS = ("linear", "rbf", "poly", "tanh")
PENALTIES = ("none", "s1", "s2")
# The neighborhoods of tables, pictures and volumes, each with its default first.
NEIGHBORS = {1: (2,), 2: (8, 4), 3: (6, 18, 26)}
# Each number that only some weights or kernels have: which of the two it belongs to, and whose.
NUMBERS = {
    "weight_beta": ("weight", ("huber", "welsch", "cauchy", "fair", "lp")),
    "weight_p": ("weight", ("lp",)),
    "kernel_beta": ("kernel", ("rbf", "poly", "tanh")),
    "kernel_theta": ("kernel", ("poly", "tanh")),
    "kernel_degree": ("kernel", ("poly",)),
}


@dataclass(frozen=True)
class Objective:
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
    reach: int = 0  # of the guided filter after the last iteration
    shapes: "ClassShapes | None" = None

    @property
    def penalized(self) -> bool:
        return self.penalty != "none" and self.gamma > 0

    def unpenalized(self) -> "Objective":
        return replace(self, penalty="none", gamma=0.0)

    def uses(self, name: str) -> bool:
        """Whether a field has any effect with this weight, kernel and penalty."""
        if name in NUMBERS:
            owner, kinds = NUMBERS[name]
            return getattr(self, owner) in kinds
        if name == "reach":
            return self.reach > 0
        return name not in ("neighbors", "gamma") or self.penalty != "none"

    def used_fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in FIELDS if self.uses(name)}


FIELDS = tuple(f.name for f in fields(Objective) if f.name != "shapes")  # each is also a setting


@dataclass(frozen=True)
class Stopping:
    """The solver stops when no membership moves by `tol`, or after `max_iter` iterations."""

    max_iter: int = 300
    tol: float = 1e-4


def model_name(kernel: str, penalty: str) -> str:
    """The paper's name for the family with this kernel and penalty."""
    return ("p" if penalty != "none" else "") + ("k" if kernel != "linear" else "") + "mfcm"
