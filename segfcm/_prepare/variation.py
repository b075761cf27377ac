"""Total-variation denoising: the u that minimizes ½‖u − f‖² + weight · Σ|∇u|.

It is solved with the accelerated primal-dual method of Chambolle and Pock (2011). Channels share
one gradient norm, so their edges stay together. No gradient crosses the mask.
"""

import numpy as np
from numpy import float32 as f32

from segfcm._jit import compiled

Array = np.ndarray
HALO = 10
ITERATIONS = 24
_CHUNK = 1024


def denoise(values: Array, inside: Array | None, steps: tuple[float, ...], weight: float) -> Array:
    """Denoise a tile (channels, z, y, x) whose axes have the step lengths `steps`."""
    shape, size = values.shape[1:], values[0].size
    axes = [axis for axis in range(3) if shape[axis] > 1 and steps[axis] < np.inf]
    if not axes:
        return values
    strides = np.array([np.prod(shape[axis + 1 :], dtype=int) for axis in axes])
    slopes = np.array([1 / steps[axis] for axis in axes], f32)
    linked = np.zeros((len(axes), *shape), np.uint8)
    for links, axis in zip(linked, axes, strict=True):
        here, ahead = (*[slice(None)] * axis, slice(-1)), (*[slice(None)] * axis, slice(1, None))
        links[here] = 1 if inside is None else inside[here] & inside[ahead]
    # In units of the weight, the dual variable lies in the unit ball.
    noisy = np.multiply(values, f32(1 / weight), order="C").reshape(len(values), size)
    margin = int(strides[0])
    leap = np.zeros((len(values), size + margin), f32)
    leap[:, :size] = noisy
    dual = np.zeros((len(axes), len(values), margin + size), f32)
    u, norm = noisy.copy(), np.empty(_CHUNK, f32)
    _descend(
        noisy, u, leap, dual, linked.reshape(len(axes), size), strides, slopes, norm, ITERATIONS
    )
    u *= f32(weight)
    return u.reshape(values.shape)


@compiled
def _descend(
    noisy: Array,
    u: Array,
    leap: Array,
    dual: Array,
    linked: Array,
    strides: Array,
    slopes: Array,
    norm: Array,
    iterations: int,
) -> None:
    """`leap` is the extrapolated u, with a margin after it; `dual` has its margin before it."""
    channels, size = noisy.shape
    margin = strides[0]
    bound = 0.0
    for a in range(slopes.size):
        bound += 4.0 * slopes[a] * slopes[a]
    tau = 1.0
    for _ in range(iterations):
        theta = 1.0 / np.sqrt(1.0 + 1.4 * tau)
        sigma, share, over = f32(1.0 / (bound * tau)), f32(tau / (1.0 + tau)), f32(theta)
        for at in range(0, size, _CHUNK):
            n = min(_CHUNK, size - at)
            for i in range(n):
                norm[i] = 0
            for a in range(slopes.size):
                links, step = linked[a, at:], sigma * slopes[a]
                for c in range(channels):
                    p, here, ahead = (
                        dual[a, c, margin + at :],
                        leap[c, at:],
                        leap[c, at + strides[a] :],
                    )
                    for i in range(n):
                        p[i] += step * f32(links[i]) * (ahead[i] - here[i])
                        norm[i] += p[i] * p[i]
            for i in range(n):
                norm[i] = f32(1) / np.sqrt(max(norm[i], f32(1)))
            for c in range(channels):
                goal, mine, given = leap[c, at:], u[c, at:], noisy[c, at:]
                for i in range(n):
                    goal[i] = given[i] - mine[i]
                for a in range(slopes.size):
                    p, slope = dual[a, c, margin + at :], slopes[a]
                    behind = dual[a, c, margin + at - strides[a] :]
                    for i in range(n):
                        p[i] *= norm[i]
                    for i in range(n):
                        goal[i] += slope * (p[i] - behind[i])
                for i in range(n):
                    change = share * goal[i]
                    mine[i] += change
                    goal[i] = mine[i] + over * change
        tau *= theta
