"""Masked operations on the neighborhoods in a tile: means, blurs, medians, openings, closings."""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy import float32 as f32

from segfcm._image.image import Array
from segfcm._jit.jit import compiled
from segfcm._jit.loop import Float1D, Float2D

Kernels = Sequence[Sequence[float]]  # along z, y and x; each runs from its middle, 1, outward


def weighted_mean(values: Array, mask: Array | None, kernels: Kernels) -> Array:
    """The weighted mean of those neighbors that lie in the tile and the mask."""
    if mask is None:
        return _convolve(values, kernels, normalize=True)
    return _convolve(values, kernels) / np.maximum(_convolve(mask, kernels), 1)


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


def _convolve(values: Array, kernels: Kernels, normalize: bool = False) -> Array:
    """A float32 copy, convolved along the last three axes with zeros beyond the tile."""
    result = np.ascontiguousarray(values, f32)
    is_copy = False
    for axis, kernel in zip((-3, -2, -1), kernels, strict=True):
        if len(kernel) > 1 and values.shape[axis] > 1:
            weights, scales = _weights(tuple(kernel), values.shape[axis], normalize)
            lines = _as_lines(result, axis)
            result = np.empty(values.shape, f32)
            is_copy = True
            padded = np.zeros(
                max(len(scales) + 2 * len(weights), lines.shape[1] // len(scales)), f32
            )
            _convolve_lines(lines, _as_lines(result, axis), weights, scales, padded)
    return result if is_copy else result.copy()


def _as_lines(values: Array, axis: int) -> Array:
    """A row for each index before an axis."""
    return values.reshape(math.prod(values.shape[:axis]), -1)


@lru_cache(maxsize=256)
def _weights(kernel: tuple[float, ...], length: int, normalize: bool) -> tuple[Array, Array]:
    """An odd number of weights; and for each place, a factor that makes up for those it lacks."""
    weights = np.zeros(min(len(kernel), length) | 1, f32)
    weights[: min(len(kernel), length)] = kernel[:length]
    reached = np.cumsum(weights, dtype=float)[np.arange(length).clip(max=len(weights) - 1)]
    totals = reached + reached[::-1] - weights[0]
    return weights, (1 / totals if normalize else np.ones(length)).astype(f32)


@compiled
def _convolve_lines(
    lines: Float2D, out: Float2D, weights: Float1D, scales: Float1D, padded: Float1D
) -> None:
    """Four neighbors at a time, along lines that have a place for each scale.

    `padded` arrives as zeros.
    """
    length = scales.size
    reach = weights.size - 1
    width = lines.shape[1] // length
    is_last_axis = width == 1
    for line in range(lines.shape[0]):
        source = lines[line]
        target = out[line]
        if is_last_axis:
            middle = padded[reach:]
            for i in range(length):
                middle[i] = source[i]
        for at in range(1 if is_last_axis else length):
            total = target if is_last_axis else target[at * width : (at + 1) * width]
            here = source[at * width :]
            scale = f32(1) if is_last_axis else scales[at]
            for tap in range(1, reach, 2):
                if is_last_axis:
                    a = padded[reach - tap :]
                    b = padded[reach + tap :]
                    c = padded[reach - tap - 1 :]
                    d = padded[reach + tap + 1 :]
                else:
                    a = source[(at - tap) * width :] if at >= tap else padded
                    b = source[(at + tap) * width :] if at + tap < length else padded
                    c = source[(at - tap - 1) * width :] if at > tap else padded
                    d = source[(at + tap + 1) * width :] if at + tap + 1 < length else padded
                near = weights[tap] * scale
                far = weights[tap + 1] * scale
                if tap == 1:
                    for i in range(total.size):
                        total[i] = scale * here[i] + near * (a[i] + b[i]) + far * (c[i] + d[i])
                else:
                    for i in range(total.size):
                        total[i] += near * (a[i] + b[i]) + far * (c[i] + d[i])
            if is_last_axis:
                for i in range(length):
                    total[i] *= scales[i]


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
            rest[i] = np.minimum(top, other)
            top = np.maximum(top, other)
    return top


def box_radii(window: float, spacing: Sequence[float]) -> list[int]:
    """Half a window along z, y and x. The window is in the units of `spacing`."""
    return [round(window // 2 / step) for step in spacing]


def envelope(values: Array, mask: Array | None, upper: bool, radii: Sequence[int]) -> Array:
    """A gray closing (the `upper` envelope) or opening with a box, over the last three axes."""
    return extreme(extreme(values, mask, upper, radii), mask, not upper, radii)


def extreme(values: Array, mask: Array | None, upper: bool, radii: Sequence[int]) -> Array:
    """A gray dilation (the `upper` extreme) or erosion with a box. It is 0 outside the mask."""
    sign = f32(1 if upper else -1)
    if mask is not None:
        values = np.where(mask, values, -sign * f32(np.inf))
    for axis, radius in zip((-3, -2, -1), radii, strict=True):
        length = values.shape[axis]
        if radius := min(radius, length - 1):
            lines = _as_lines(np.ascontiguousarray(values, f32), axis)
            values = np.empty(values.shape, f32)
            width = lines.shape[1] // length
            extremes = _extremes_along if width == 1 else _extremes_across
            spare = np.empty((2, max(length + 2 * radius, width)), f32)
            extremes(lines, _as_lines(values, axis), length, radius, sign, spare)
    return values if mask is None else np.where(mask, values, 0)


@compiled
def _extremes_along(
    rows: Float2D, out: Float2D, length: int, radius: int, sign: f32, spare: Float2D
) -> None:
    """The greatest within `radius` in each row, or with a `sign` of −1 the least.

    Each pass makes the length that a value covers up to four times as long.
    """
    window = 2 * radius + 1
    for row in range(rows.shape[0]):
        now = spare[0]
        source = rows[row]
        middle = now[radius:]
        after = now[radius + length :]
        for i in range(radius):
            now[i] = after[i] = -np.inf
        for i in range(length):
            middle[i] = sign * source[i]
        covered = 1
        turn = 1
        while covered < window:
            now = spare[1 - turn]
            later = spare[turn]
            last = min(3 * covered, window - covered)
            a = now[min(covered, last) :]
            b = now[min(2 * covered, last) :]
            c = now[last:]
            covered += last
            for i in range(length + window - covered):
                later[i] = max(max(now[i], a[i]), max(b[i], c[i]))
            turn = 1 - turn
        source = spare[1 - turn]
        target = out[row]
        for i in range(length):
            target[i] = sign * source[i]


@compiled
def _extremes_across(
    lines: Float2D, out: Float2D, length: int, radius: int, sign: f32, spare: Float2D
) -> None:
    """The same across `length` whole rows, by the method of van Herk, Gil and Werman.

    The windows of a block of rows all hold one row. An extreme runs up from it, and one down.
    """
    width = lines.shape[1] // length
    window = 2 * radius + 1
    now = spare[0]
    later = spare[1]
    for line in range(lines.shape[0]):
        for first in range(0, length, window):
            for i in range(width):
                now[i] = -np.inf
            for at in range(first + window - 1, first - 1, -1):
                source = lines[line, min(max(at - radius, 0), length - 1) * width :]
                target = out[line, min(at, length - 1) * width :]
                for i in range(width):
                    later[i] = top = max(now[i], sign * source[i])
                    target[i] = sign * top
                now, later = later, now
            for i in range(width):
                now[i] = -np.inf
            for at in range(first + 1, min(first + window, length)):
                source = lines[line, min(at + radius, length - 1) * width :]
                target = out[line, at * width :]
                for i in range(width):
                    later[i] = top = max(now[i], sign * source[i])
                    target[i] = sign * max(sign * target[i], top)
                now, later = later, now


def window_offsets(radii: tuple[int, ...], radius: int = 1) -> np.ndarray:
    """The offsets (n, 3) of a full window. The middle row is the pixel itself."""
    spans = [range(-radius * spanned, radius * spanned + 1) for spanned in radii]
    return np.array(list(itertools.product(*spans)))
