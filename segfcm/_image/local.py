"""Masked operations on the neighborhoods in a tile: means, blurs, medians, openings, closings."""

import math
from collections.abc import Sequence

import numpy as np

from segfcm._image.image import Array
from segfcm._image.sampling import window_offsets
from segfcm._jit import compiled

Kernels = Sequence[Sequence[float]]  # along z, y and x; each runs from its middle, 1, outward
_CHUNK = 2048


def weighted_mean(values: Array, mask: Array | None, kernels: Kernels) -> Array:
    """The weighted mean of those neighbors that lie in the tile and the mask."""
    if mask is not None:
        return _convolve(values, kernels) / np.maximum(_convolve(mask, kernels), 1)
    values = _convolve(values, kernels)
    for axis, kernel in enumerate(kernels):
        if len(kernel) > 1:
            line = np.ones([size if a == axis else 1 for a, size in enumerate(values.shape[-3:])])
            values /= _convolve(line, kernels)
    return values


def local_mean(values: Array, mask: Array | None, radii: Sequence[int]) -> Array:
    """The mean over a box with these radii along z, y and x."""
    return weighted_mean(values, mask, [[1.0] * (1 + radius) for radius in radii])


def gaussian_kernels(sigma: float, spacing: Sequence[float]) -> Kernels:
    """The kernels of a blur of `sigma`, in the units of `spacing`, cut off at 3σ."""
    widths = [sigma / step for step in spacing]
    return [
        [1.0] + [math.exp(-0.5 * (i / width) ** 2) for i in range(1, int(3 * width + 0.25) + 1)]
        for width in widths
    ]


def _convolve(values: Array, kernels: Kernels) -> Array:
    """A float32 copy, convolved along the last three axes with zeros beyond the tile."""
    result, is_copy = np.ascontiguousarray(values, np.float32), False
    for axis, kernel in zip((-3, -2, -1), kernels, strict=True):
        if len(weights := np.array(kernel[: values.shape[axis]], np.float32)) > 1:
            stride = math.prod(values.shape[axis:]) // values.shape[axis]
            lines = result.reshape(-1, stride * values.shape[axis])
            result, is_copy = np.empty_like(lines), True
            _convolve_lines(lines, result, weights, stride)
    return result.reshape(values.shape) if is_copy else result.copy()


@compiled
def _convolve_lines(lines: Array, out: Array, weights: Array, stride: int) -> None:
    """Each value plus its weighted neighbors at multiples of `stride` within its line."""
    length = lines.shape[1]
    for line in range(lines.shape[0]):
        source, target = lines[line], out[line]
        for start in range(0, length, _CHUNK):
            stop = min(start + _CHUNK, length)
            total, here = target[start:stop], source[start:stop]
            for i in range(total.size):
                total[i] = here[i]
            for tap in range(1, weights.size):
                weight = weights[tap]
                for shift in (-tap * stride, tap * stride):
                    first, last = max(start, -shift), min(stop, length - shift)
                    if first < last:
                        total, there = target[first:last], source[first + shift :]
                        for i in range(total.size):
                            total[i] += weight * there[i]


def shifted_views(values: Array, mask: Array | None, radii: Sequence[int]) -> list[Array]:
    """A tile at each offset of a 3×3 window. A pixel stands in for its masked neighbors."""
    margins = [(radius, radius) for radius in radii]
    padded = np.pad(values, [(0, 0), *margins], "edge")
    present = None if mask is None else np.pad(mask, margins, "edge")
    views = []
    for corner in window_offsets(tuple(radii)) + radii:
        box = [slice(at, at + size) for at, size in zip(corner, values.shape[1:], strict=True)]
        view = padded[:, *box]
        views.append(view if present is None else np.where(present[*box], view, values))
    return views


def median_of(items: Sequence[Array]) -> Array:
    """The elementwise median of an odd number of arrays, by a sorting network."""
    rest = list(items)
    for _ in range(len(items) // 2 + 1):
        top = rest.pop()
        for i, other in enumerate(rest):
            rest[i], top = np.minimum(top, other), np.maximum(top, other)
    return top


def box_radii(window: float, spacing: Sequence[float]) -> list[int]:
    """Half a window along z, y and x. The window is in the units of `spacing`."""
    return [round(window // 2 / step) for step in spacing]


def envelope(values: Array, mask: Array | None, upper: bool, radii: Sequence[int]) -> Array:
    """A gray closing (the `upper` envelope) or opening with a box, over the last three axes."""
    passes = [(np.maximum, -np.inf), (np.minimum, np.inf)]
    for extreme, neutral in passes if upper else passes[::-1]:
        if mask is not None:
            values = np.where(mask, values, np.float32(neutral))
        for axis, radius in zip((-3, -2, -1), radii, strict=True):
            if radius := min(radius, values.shape[axis] - 1):
                values = _running_extreme(values, axis, radius, extreme, neutral)
    return values if mask is None else np.where(mask, values, 0)


def _running_extreme(
    values: Array, axis: int, radius: int, extreme: np.ufunc, neutral: float
) -> Array:
    """The extreme within `radius`, by doubling the covered length."""
    shape = list(values.shape)
    shape[axis] += 2 * radius
    line = np.full(shape, neutral, np.float32).swapaxes(axis, 0)
    line[radius:-radius] = values.swapaxes(axis, 0)
    covered = 1
    while shift := min(covered, 2 * radius + 1 - covered):
        line = extreme(line[:-shift], line[shift:])
        covered += shift
    return line.swapaxes(axis, 0)
