"""The length or area of each object's border, and its convex hull.

Objects are numbered from 1 with no gap. A `basis` has a column for each axis: one pixel's step.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from segfcm._image.image import Array
from segfcm._jit.jit import compiled, helper
from segfcm._jit.loop import Double1D, Double2D, Index1D, Label1D
from segfcm._measure.runs import Runs

_REACH = {2: 2, 3: 1}  # of the steps along which crossings are counted: 8 and 13 directions
_DIRECTIONS = 4000  # that are shared out among those steps


def border_sizes(labels: Array, basis: Array) -> Array:
    """Perimeters, or surfaces, by Crofton's formula: from how often lines cross each border.

    Counting pixels' sides would make a disk's outline over a quarter too long.
    """
    ndim = labels.ndim
    reach = _REACH[labels.ndim]
    every = itertools.product(range(-reach, reach + 1), repeat=ndim)
    steps = np.array([step for step in every if step > (0,) * ndim and math.gcd(*step) == 1])
    vectors = steps @ basis.T
    lengths = np.linalg.norm(vectors, axis=1)
    nearest = np.abs(_directions(ndim) @ (vectors.T / lengths)).argmax(axis=1)
    shares = np.bincount(nearest, None, len(steps)) / _DIRECTIONS
    weights = (np.pi if ndim == 2 else 4) * shares * abs(np.linalg.det(basis)) / lengths
    padded = np.pad(labels.astype(np.int32, copy=False), reach)
    sizes = np.zeros(int(labels.max()) + 1)
    _add_exits(padded.ravel(), steps @ np.array(padded.strides) // padded.itemsize, weights, sizes)
    return sizes[1:]


def _directions(ndim: int) -> Array:
    """Unit vectors, evenly spread over half of a circle or sphere."""
    along = (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    if ndim == 2:
        return np.c_[np.sin(np.pi * along), np.cos(np.pi * along)]
    turns = np.arange(_DIRECTIONS) * np.pi * (3 - 5**0.5)
    radii = np.sqrt(1 - along**2)
    return np.c_[along, radii * np.sin(turns), radii * np.cos(turns)]


@compiled
def _add_exits(labels: Label1D, offsets: Index1D, weights: Double1D, sizes: Double1D) -> None:
    """A line that leaves an object has entered it once, so its exits are half its crossings."""
    for at in range(labels.size):
        own = labels[at]
        if own:
            for way in range(offsets.size):
                if labels[at + offsets[way]] != own:
                    sizes[own] += weights[way]


class Hulls(NamedTuple):
    """Of the objects in a picture: their hulls' areas, and the greatest and least widths."""

    areas: Array
    longest: Array
    narrowest: Array


def hulls(runs: Runs, basis: Array, by_corners: bool) -> Hulls:
    """A hull goes around the pixels' corners, or else around the middles of their sides."""
    # Only the two ends of a run can be on a hull.
    rows, columns = np.hstack([runs.firsts, runs.lasts])
    owners = np.tile(runs.owners, 2)
    count = int(owners.max(initial=-1)) + 1
    width = int(columns.max(initial=0)) + 2
    around = (
        [(-1, -1), (-1, 1), (1, -1), (1, 1)] if by_corners else [(-1, 0), (0, -1), (0, 1), (1, 0)]
    )
    down, across = np.transpose(around)
    y = (2 * rows[:, None] + down + 1).ravel()  # in half pixels
    x = (2 * columns[:, None] + across + 1).ravel()
    own = np.repeat(owners.astype(np.int64), len(around))
    order = np.argsort((own * (int(y.max(initial=0)) + 1) + y) * 2 * width + x)
    starts = np.searchsorted(own[order], np.arange(count + 1))
    found = np.zeros((3, count))
    stack = np.empty(2 * np.diff(starts).max(initial=0) + 2, np.int64)
    _measure_hulls(y[order], x[order], starts, np.ascontiguousarray(basis / 2), stack, found)
    return Hulls(*found)


@helper
def _turn(y: Index1D, x: Index1D, first: int, second: int, third: int) -> int:
    """Twice the signed area of a triangle."""
    return (y[second] - y[first]) * (x[third] - x[first]) - (x[second] - x[first]) * (
        y[third] - y[first]
    )


@helper
def _length(y: Index1D, x: Index1D, first: int, second: int, basis: Double2D) -> float:
    down = y[second] - y[first]
    across = x[second] - x[first]
    along = basis[0, 0] * down + basis[0, 1] * across
    beside = basis[1, 0] * down + basis[1, 1] * across
    return math.sqrt(along * along + beside * beside)


@compiled
def _measure_hulls(
    y: Index1D, x: Index1D, starts: Index1D, basis: Double2D, stack: Index1D, found: Double2D
) -> None:
    """Andrew's monotone chain, on each object's sorted points."""
    unit_area = abs(basis[0, 0] * basis[1, 1] - basis[0, 1] * basis[1, 0])
    for own in range(starts.size - 1):
        first = starts[own]
        count = starts[own + 1] - starts[own]
        size = 0
        kept = 1  # corners that the way back may not take off
        for step in range(2 * count - 1):
            point = first + (step if step < count else 2 * count - 2 - step)
            if step == count:
                kept = size
            while size > kept and _turn(y, x, stack[size - 2], stack[size - 1], point) <= 0:
                size -= 1
            stack[size] = point
            size += 1
        area = 0
        longest = 0.0
        narrowest = 1e300
        for side in range(size - 1):
            start = stack[side]
            end = stack[side + 1]
            height = 0
            area += _turn(y, x, stack[0], start, end)
            for corner in stack[: size - 1]:
                height = max(height, _turn(y, x, start, end, corner))
                longest = max(longest, _length(y, x, start, corner, basis))
            if height:
                narrowest = min(narrowest, height * unit_area / _length(y, x, start, end, basis))
        found[0, own], found[1, own], found[2, own] = area * unit_area / 2, longest, narrowest
