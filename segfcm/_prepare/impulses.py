"""Replace salt, pepper and hot pixels, and leave every other pixel as it is."""

import numpy as np

from segfcm._jit import compiled
from segfcm._prepare.sampling import window

Array = np.ndarray
HALO = 4


def surroundings(reach: tuple[int, ...]) -> Array:
    """The neighbors that vouch for a pixel: 5×5 in a picture, 3×3×3 in a volume."""
    offsets = window(reach, 1 if sum(reach) == 3 else 2)
    return offsets[offsets.any(axis=1)]


def remove(
    values: Array,
    inside: Array | None,
    reach: tuple[int, ...],
    low: Array,
    high: Array,
    share: float,
) -> Array:
    """Clean a tile (channels, z, y, x).

    A value at or beyond `low` or `high` is an impulse unless it belongs to a structure: it has
    two like neighbors, and `share` of its surroundings is like it. An impulse becomes the
    weighted median of the other pixels around it.
    """
    offsets = surroundings(reach)
    margins = [(2 * spanned, 2 * spanned) for spanned in reach]
    core = tuple(slice(m, m + size) for (m, _), size in zip(margins, values.shape[1:], strict=True))
    present = np.pad(np.ones(values.shape[1:], bool) if inside is None else inside, margins)
    jumps = offsets @ np.array(present.strides)
    squared = np.square(offsets).sum(axis=1)
    weights, adjacent = 1.0 / squared**2.0, np.abs(offsets).max(axis=1) == 1
    out = np.empty_like(values)
    for channel, cleaned, least, most in zip(values, out, low, high, strict=True):
        padded = np.pad(channel, margins)
        side = ((padded >= most).view(np.int8) - (padded <= least).view(np.int8)).ravel()
        suspects = np.flatnonzero(side * present.ravel())
        trusted, spare = present.ravel().copy(), np.empty((2, len(jumps)))
        _clean(
            padded.ravel(),
            side,
            present.ravel(),
            trusted,
            suspects,
            jumps,
            adjacent,
            weights,
            share,
            spare,
        )
        cleaned[...] = padded[core]
    return out


@compiled
def _clean(
    values: Array,
    side: Array,
    present: Array,
    trusted: Array,
    suspects: Array,
    jumps: Array,
    adjacent: Array,
    weights: Array,
    share: float,
    spare: Array,
) -> None:
    for at in suspects:
        around, alike, touching = 0, 0, 0
        for j in range(jumps.size):
            other = at + jumps[j]
            same = present[other] & (side[other] == side[at])
            around += present[other]
            alike += same
            touching += same & adjacent[j]
        trusted[at] = touching >= 2 and alike >= share * around
    for at in suspects:
        if trusted[at]:
            continue
        count, total = 0, 0.0
        for j in range(jumps.size):  # an insertion sort of values, with their weights
            if trusted[at + jumps[j]]:
                value, i = values[at + jumps[j]], count
                while i > 0 and spare[0, i - 1] > value:
                    spare[0, i], spare[1, i] = spare[0, i - 1], spare[1, i - 1]
                    i -= 1
                spare[0, i], spare[1, i] = value, weights[j]
                count += 1
                total += weights[j]
        below = 0.0
        for i in range(count):
            below += spare[1, i]
            if 2 * below > total * (1 - 1e-9):
                tie = 2 * below < total * (1 + 1e-9)
                values[at] = (spare[0, i] + spare[0, i + tie]) / 2
                break
