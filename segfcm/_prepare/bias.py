"""The corrections of `--bias`."""

from dataclasses import dataclass

import numpy as np

from segfcm._prepare import background
from segfcm._prepare.grid import Grid
from segfcm._prepare.sampling import sample
from segfcm._prepare.shading import Fitter, Shading
from segfcm._settings import Step, rounded

_LEAST_BACKGROUND = 0.05  # of its usual level; dividing by less would only magnify noise


@dataclass(frozen=True)
class Correction:
    """A correction with all its numbers and, for `gain` and `offset`, its fitted polynomial."""

    step: Step
    shading: Shading | None = None

    def apply(self, grid: Grid, threads: int) -> tuple[Grid, np.ndarray]:
        """The corrected grid, and the field: a gain, or an offset in the input's units."""
        if self.shading:
            field, divide = self.shading.field(grid), self.shading.kind == "gain"
        else:
            window, level = self.step.numbers
            field = background.estimate(grid, self.step.name, window, threads)
            field -= np.float32((level - grid.origin.mean()) / grid.unit)
            field *= np.float32(grid.unit)
            if divide := self.step.name == "dark" and level > 0:
                field = np.maximum(1 + field / np.float32(level), np.float32(_LEAST_BACKGROUND))
        values = undo(grid.values, field, divide, grid)
        if grid.inside is not None:
            values *= grid.inside
        return grid.holding(values), field

    def reach(self, grid: Grid) -> list[int]:
        """How far it looks along z, y and x."""
        if self.shading:
            return [0, 0, 0]
        return [2 * radius + 1 for radius in background.radii(grid, self.step.numbers[0])]


def undo(values: np.ndarray, field: np.ndarray, divide: bool, grid: Grid) -> np.ndarray:
    """Working values (channels, ...) of a grid, divided by a gain or less an offset."""
    if not divide:
        return values - field / np.float32(grid.unit)
    zero = grid.from_input(0).astype(np.float32).reshape(-1, *[1] * (values.ndim - 1))
    return (values + zero * (field - 1) if zero.any() else values) / field


def fit(grid: Grid, step: Step, classes: int, threads: int) -> Correction:
    """Complete a correction whose degree or window is given."""
    if step.name in ("gain", "offset"):
        return Correction(
            step, Fitter(grid, step.name, classes).of_degree(int(step.numbers[0])).shading
        )
    if len(step.numbers) == 2:
        return Correction(step)
    field = background.estimate(grid, step.name, step.numbers[0], threads)
    level = grid.origin.mean() + grid.unit * float(np.median(field.ravel()[sample(grid)]))
    return Correction(Step(step.name, (step.numbers[0], rounded(level, 6))))
