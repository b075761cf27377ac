"""Objects as runs. A run is an unbroken line of one object's pixels along x.

Runs are far fewer than pixels, so measuring a shape from them is faster.
"""

from typing import NamedTuple

import numpy as np

from segfcm._image.image import Array


class Runs(NamedTuple):
    """The runs of a map of objects, in reading order.

    Attributes:
        owners: The index of each run's object, which is its number minus 1.
        firsts: For each axis, the coordinate of each run's first pixel.
        lengths: The number of pixels in each run.
    """

    owners: Array
    firsts: tuple[Array, ...]
    lengths: Array

    @classmethod
    def of(cls, labels: Array) -> "Runs":
        begins = np.ones(labels.shape, bool)
        np.not_equal(labels[..., 1:], labels[..., :-1], out=begins[..., 1:])
        starts = np.flatnonzero(begins)
        lengths = np.diff(starts, append=labels.size)
        numbers = labels.ravel()[starts].astype(np.intp)
        is_object = numbers > 0
        firsts = np.unravel_index(starts[is_object], labels.shape)
        return cls(numbers[is_object] - 1, firsts, lengths[is_object])

    @property
    def lasts(self) -> tuple[Array, ...]:
        return *self.firsts[:-1], self.firsts[-1] + self.lengths - 1

    @property
    def middles(self) -> tuple[Array, ...]:
        return *self.firsts[:-1], self.firsts[-1] + (self.lengths - 1) / 2
