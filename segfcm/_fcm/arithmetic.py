"""Short float32 loops that vectorize, and a model's numbers as compiled code sees them."""

from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from segfcm._image.image import Array
from segfcm._jit.jit import formula, helper

ZERO, HALF, ONE, TWO = f32(0), f32(0.5), f32(1), f32(2)
LOG2_E = f32(1.442695041)
ROUNDER = f32(3 << 22)  # adding it leaves a whole number in the last bits of a float32
TINY = f32(1e-30)  # the least cost: a point on a center is then wholly that class


class Numbers(NamedTuple):
    """A model as the compiled code sees it."""

    weight: int
    kernel: int
    penalty: int
    degree: int
    weight_beta: f32
    weight_p: f32
    kernel_beta: f32
    theta: f32
    m: f32
    tol: f32


@formula
def _exp2_parts(t: f32) -> tuple[f32, f32]:
    """s and p with 2^t = s·(1 + p), for t ≤ 0. NumPy's `exp` would not vectorize.

    This polynomial and the logarithm's are Chebyshev interpolants, good to 5e-7.
    """
    t = max(t, f32(-90))
    shifted = f32(t + ROUNDER)
    r = t - (shifted - ROUNDER)
    q = r * r
    p = (f32(0.693147181) + r * f32(0.24022349)) + q * (
        f32(0.0555038101) + r * f32(0.00966636852) + q * f32(0.00133813025)
    )
    return np.int32(np.int32(shifted.view(np.int32) << 23) + 0x3F800000).view(f32), r * p


@formula
def exp2(t: f32) -> f32:
    s, p = _exp2_parts(t)
    return s + s * p


@formula
def exp2_and_fall(t: f32) -> tuple[f32, f32]:
    """2^t, and 2·(1 − 2^t) without cancellation."""
    s, p = _exp2_parts(t)
    return s + s * p, TWO * ((ONE - s) - s * p)


@formula
def log2(value: f32) -> f32:
    """For a value of 0 it gives −127."""
    bits = f32(abs(value)).view(np.int32)
    e = np.int32(np.int32(bits - 0x3F3504F3) >> 23)
    z = np.int32(bits - (e << 23)).view(f32) - ONE  # between √½ − 1 and √2 − 1
    q = z * z
    low = (f32(1.44269499) - z * f32(0.721352931)) + q * (f32(0.480916708) - z * f32(0.360225182))
    high = (f32(0.287288882) - z * f32(0.249271822)) + q * (f32(0.232652579) - z * f32(0.142759734))
    return f32(e) + z * (low + q * q * high)


@formula
def tanh(t: f32) -> f32:
    """Lambert's continued fraction, cut off after nine terms."""
    t = min(max(t, f32(-6.3)), f32(6.3))
    q = t * t
    above = (f32(34459425) + q * f32(4729725)) + q * q * (f32(135135) + q * (f32(990) + q))
    below = f32(945945) + q * (f32(13860) + q * f32(45))
    return t * above / ((f32(34459425) + q * f32(16216200)) + q * q * below)


@helper
def power(out: Array, bases: Array, exponent: f32, flip: bool) -> None:
    """base^exponent, or (1 − base)^exponent, for bases from 0 to 1.

    Two short loops overlap in the processor far better than one long one.
    """
    start, sign = (ONE, -ONE) if flip else (ZERO, ONE)
    for i in range(out.size):
        out[i] = exponent * log2(start + sign * bases[i])
    for i in range(out.size):
        out[i] = exp2(out[i])


@helper
def fill(out: Array, value: f32) -> None:
    for i in range(out.size):
        out[i] = value


@helper
def all_below(values: Array, limit: f32) -> bool:
    """For values that are not negative. Their bits keep their order, and integers vectorize."""
    top = np.int32(0)
    for i in range(values.size):
        top = max(top, f32(values[i]).view(np.int32))
    return bool(top <= f32(limit).view(np.int32))
