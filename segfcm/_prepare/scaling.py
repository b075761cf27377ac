"""The scalings of `--scale`: for each channel, scaled = (working − low) / width."""

from dataclasses import dataclass

import numpy as np

from segfcm._prepare.grid import Grid
from segfcm._settings import intervals, shortest

Array = np.ndarray


@dataclass(frozen=True)
class Scaling:
    low: Array
    width: Array

    def scaled(self, points: Array) -> Array:
        """Rows (n, channels) of working values, scaled."""
        return (points - self.low) / self.width

    def unscaled(self, points: Array) -> Array:
        return self.low + points * self.width

    def columns(self, values: Array) -> Array:
        """A scaled float32 copy of (channels, n)."""
        out = np.subtract(values, self.low.astype(np.float32)[:, None], order="C")
        out *= (1 / self.width).astype(np.float32)[:, None]
        return out

    def as_setting(self, grid: Grid) -> str:
        """The `from:` setting that scales any other image in the same way."""
        ends = grid.to_input(np.array([self.low, self.low + self.width])).T
        return "from:" + "/".join(f"{shortest(low)}:{shortest(high)}" for low, high in ends)


def scaling(grid: Grid, scale: str) -> Scaling:
    """A constant channel is not stretched."""
    channels = len(grid.values)
    if scale == "none":
        return Scaling(grid.from_input(0), np.full(channels, 1 / grid.unit))
    if scale == "n01":
        inside = slice(None) if grid.inside is None else grid.inside.ravel()
        moments = [(c[inside].mean(dtype=float), c[inside].std(dtype=float)) for c in grid.flat]
        low, width = np.array(moments).T
        return Scaling(low, np.where(width > 0, width, 1))
    if scale.startswith("from:"):
        ends = np.array(intervals(scale)).T
        if ends.shape[1] not in (1, channels):
            raise ValueError(
                f"the scale is for {ends.shape[1]} channels, but there are {channels}; "
                "use inputs of one kind, or --gray"
            )
        low, high = grid.from_input(ends[0]), grid.from_input(ends[1])
        return Scaling(low, high - low)
    low, high = (limit.astype(float) for limit in grid.limits)
    width = np.full(channels, (high - low).max()) if scale == "joint" else high - low
    width = np.where(width > 0, width, 1)
    if scale in ("u01", "joint"):
        return Scaling(low, width)
    start, end = intervals(scale)[0]
    return Scaling(low - start * width / (end - start), width / (end - start))
