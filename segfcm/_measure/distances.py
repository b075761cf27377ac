"""The exact Euclidean distance map, by the method of Felzenszwalb and Huttenlocher (2012)."""

from collections.abc import Sequence

import numpy as np

from segfcm._image.image import Array
from segfcm._jit.jit import compiled
from segfcm._jit.loop import Byte2D, Double1D, Float2D, Float3D, Index1D

_FAR = 1e15  # stands for no background along a line; its square still fits float32


def distance_map(region: Array, steps: Sequence[float] | Array) -> Array:
    """From each pixel of a region to the nearest one outside it. Beyond the image there is none."""
    found = np.empty(region.shape, np.float32)
    lines = np.ascontiguousarray(region).view(np.uint8).reshape(len(region), -1)
    _along_first_axis(lines, found.reshape(lines.shape), float(steps[0]))
    for axis in range(1, region.ndim):
        size = region.shape[axis]
        rows = found.reshape(-1, size, int(np.prod(region.shape[axis + 1 :])))
        _lower_envelopes(rows, float(steps[axis]), np.empty(size, np.int64), np.empty(2 * size))
    return np.sqrt(found, out=found)


@compiled
def _along_first_axis(region: Byte2D, squares: Float2D, step: float) -> None:
    """All the columns go down and up together, which vectorizes."""
    length, width = region.shape
    for x in range(width):
        squares[0, x] = np.float32(_FAR) * region[0, x]
    for y in range(1, length):
        for x in range(width):
            squares[y, x] = (squares[y - 1, x] + np.float32(step)) * region[y, x]
    for y in range(length - 2, -1, -1):
        for x in range(width):
            squares[y, x] = min(squares[y, x], squares[y + 1, x] + np.float32(step))
    for y in range(length):
        for x in range(width):
            squares[y, x] *= squares[y, x]


@compiled
def _lower_envelopes(squares: Float3D, step: float, places: Index1D, spare: Double1D) -> None:
    """Along the middle axis. Each run between two pixels of background is done by itself."""
    length = squares.shape[1]
    weight = step * step
    heights = spare[:length]
    starts = spare[length:]
    for outer in range(squares.shape[0]):
        for inner in range(squares.shape[2]):
            line = squares[outer, :, inner]
            end = 0
            while end < length:
                first = end
                while first < length and line[first] == 0:
                    first += 1
                end = first
                while end < length and line[end] != 0:
                    end += 1
                count = 0  # parabolas in the envelope
                for at in range(max(first - 1, 0), min(end + 1, length) if first < end else 0):
                    height = line[at] + weight * at * at
                    start = -1.0
                    while count:
                        start = (height - heights[count - 1]) / (
                            2 * weight * (at - places[count - 1])
                        )
                        if start > starts[count - 1]:
                            break
                        count -= 1
                    places[count] = at
                    heights[count] = height
                    starts[count] = start if count else -1.0
                    count += 1
                lowest = 0
                for at in range(first, end):
                    while lowest + 1 < count and starts[lowest + 1] < at:
                        lowest += 1
                    line[at] = heights[lowest] + weight * at * (at - 2 * places[lowest])
