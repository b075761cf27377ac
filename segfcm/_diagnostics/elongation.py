"""How long and thin the connected pieces of a class are."""

import numpy as np

from segfcm._compile.jit import compiled
from segfcm._image.image import Array


def elongation(region: Array) -> float:
    """log(length / width) of the piece that a pixel of (frames, 1, y, x) lies in, on average.

    A disk has about 0.65. This is not SciPy's `label`, whose import takes longer than a small run.
    """
    padded = np.pad(region, [(0, 0), (0, 0), (1, 1), (1, 1)]).view(np.uint8)
    count = int(np.count_nonzero(padded))
    return _summed(padded.ravel(), padded.shape[3], np.empty(count, np.intp)) / max(count, 1)


@compiled
def _summed(unseen: Array, width: int, queue: Array) -> float:
    """Flood each piece in turn, and add up its area times the log of its elongation."""
    total = 0.0
    for seed in range(unseen.size):
        if not unseen[seed]:
            continue
        unseen[seed], queue[0] = 0, seed
        done, area, ys, xs, squares = 0, 1, 0.0, 0.0, 0.0
        while done < area:
            at = queue[done]
            done += 1
            y, x = at // width - seed // width, at % width - seed % width
            ys, xs, squares = ys + y, xs + x, squares + y * y + x * x
            for neighbor in range(9):
                other = at + (neighbor // 3 - 1) * width + neighbor % 3 - 1
                if unseen[other]:
                    unseen[other], queue[area] = 0, other
                    area += 1
        variance = (squares - (ys * ys + xs * xs) / area) / area + 1 / 6
        total += area * np.log(12 * variance / area)
    return total
