"""What `segment`, `cluster` and `Model.predict` return."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A segmentation. Results are made by this package, not by its callers.

    Attributes:
        labels: The input's spatial shape. 1 to k, darkest in the input first; 0 where left out.
            With scribbles or priors, the numbers are theirs.
        label_values: The label of each class, in the order of `centers` and `counts`.
        names: Their names, if any were given.
        centers: (k, channels), in the input's units.
        counts: The number of pixels with each label.
        iterations: How many the solver ran.
        converged: Whether it stopped because no membership moved by the tolerance.
        objective: Its final value, in scaled units.
        settings: Every setting as resolved. Given back as keywords, they repeat the labels.
        warnings: What the caller should know, as sentences.
        reliability: From 0 to 100; below 50 the labels may well be wrong. None above 256 classes.
        preset: The one that was named or chosen; None for a named model without one.
        reasons: A sentence for each automatic choice.
        stroke_accuracy: With scribbles, the percent that is right on strokes left out in turn.
        runner_up: The second choice of k, if k was chosen from the data.
        gamma_curve: Pairs of γ and the validation error, if `gamma="cv"`.
    """

    labels: np.ndarray = field(repr=False)
    label_values: list[int]
    names: list[str] | None
    centers: np.ndarray
    counts: list[int]
    iterations: int
    converged: bool
    objective: float
    settings: dict[str, Any]
    warnings: list[str]
    reliability: float | None
    preset: str | None
    reasons: list[str]
    stroke_accuracy: float | None
    runner_up: int | None
    gamma_curve: list[tuple[float, float]] | None = field(repr=False)
    _memberships: Callable[[], np.ndarray] = field(repr=False)

    @property
    def shares(self) -> list[float]:
        """Each class's percent of the labelled pixels."""
        return [100 * count / sum(self.counts) for count in self.counts]

    @cached_property
    def memberships(self) -> np.ndarray:
        """(k, *shape), float32. They sum to 1 wherever the label is not 0."""
        return self._memberships()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"memberships": self.memberships, "_memberships": None}


def ranks_of(result: Result) -> np.ndarray:
    """Its labels, renumbered from 1 to k."""
    labels = result.label_values
    if labels[-1] == len(labels):
        return result.labels
    table = np.zeros(labels[-1] + 1, np.min_scalar_type(len(labels)))
    table[labels] = range(1, len(labels) + 1)
    return table[result.labels]
