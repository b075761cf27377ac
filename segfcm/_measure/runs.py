"""Objects as runs of pixels along x. Their geometry needs no more, and there are far fewer."""

from typing import NamedTuple

import numpy as np

from segfcm._image.image import Array


class Runs(NamedTuple):
    """In reading order.

    Attributes:
        owners: Each one's object, from 0.
        firsts: For each axis, the place of each one's first pixel.
        lengths: In pixels.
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
