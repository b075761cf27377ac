"""Whether an image has salt and pepper, a few hot and dead pixels, or other specks."""

import math

import numpy as np

from segfcm._auto.noise import Windows, grain
from segfcm._prepare.grid import Grid
from segfcm._prepare.impulses import surroundings
from segfcm._prepare.sampling import sample
from segfcm._settings import Step, rounded

_LEAST_SHARE = 0.0015  # of the pixels; fewer lone extremes are not salt and pepper
_LEAST_STRUCTURE = 2.5  # like pixels around an extreme one; a one-pixel line has more


def salt_and_pepper(grid: Grid, windows: Windows) -> tuple[Step, bool]:
    """The filter for impulses at the image's extremes, and whether the image needs it."""
    least, most = grid.limits
    low, high = grid.to_input(least).min(), grid.to_input(most).max()
    sides = (
        windows.values <= grid.from_input(low).astype(np.float32)[:, None, None],
        windows.values >= grid.from_input(high).astype(np.float32)[:, None, None],
    )
    middle, density, lone = len(windows.offsets) // 2, 0.0, 0.0
    if max(side[:, middle].mean() for side in sides) * 2 > _LEAST_SHARE:
        noise = windows.deviation(~(sides[0] | sides[1]).any(axis=(0, 1)))
        far = windows.departures > max(4.5 * noise, 0.1 * (high - low) / grid.unit)
        for side in sides:
            like = side.sum(axis=1)
            lone += np.mean(side[:, middle] & far & (like == 1))
            if (sparse := like - side[:, middle] < middle).any():
                density = max(density, side[:, middle][sparse].mean())
    needed = lone > _LEAST_SHARE and lone * windows.middle.size > 4.5
    return _impulse(grid, low, high if high > low else np.nextafter(low, np.inf), density), needed


def hot_pixels(grid: Grid) -> list[Step]:
    """Filters for the few pixels that lie far outside the range of all the others."""
    least, most = grid.to_input(np.array(grid.limits))
    seen = grid.flat[:, sample(grid)]
    skip = seen.shape[1] // 400
    ends = np.partition(seen, (skip, -1 - skip), axis=1)[:, (skip, -1 - skip)]
    low, high = grid.to_input(ends[:, 0]).min(), grid.to_input(ends[:, 1]).max()
    if high - low >= 0.5 * (most.max() - least.min()) or not skip:
        return []
    # The tail may be a small class. A class has pixels that two neighbors support.
    ranked = np.sort(Windows.of(grid, 16_384).values, axis=1)
    rank = min(2, ranked.shape[1] // 2)
    lows, highs = np.sort(ranked[:, rank].min(axis=0)), np.sort(ranked[:, -1 - rank].max(axis=0))
    skip = len(lows) // 1000
    low = min(low, grid.origin.min() + grid.unit * float(lows[skip]))
    high = max(high, grid.origin.max() + grid.unit * float(highs[-1 - skip]))
    margin = (high - low) / 2
    if not margin or (least.min() >= low - margin and most.max() <= high + margin):
        return []
    digits = 2 - math.floor(math.log10(margin))
    low, high = round(float(low - margin), digits), round(float(high + margin), digits)
    return [_impulse(grid, low, high, 0.0), Step("clip", (low, high))]


def stray_specks(grid: Grid, windows: Windows) -> tuple[Step, bool]:
    """The filter for lone pixels of any value, and whether there are more than noise explains."""
    (low, high), white = grid.limits, windows.deviation()
    others = np.delete(windows.values, len(windows.offsets) // 2, axis=1)
    floor, needed = 0.1 * float((high - low).max()) or 1.0, False
    if others.size:
        above, below = windows.middle - others.max(axis=1), others.min(axis=1) - windows.middle
        beyond = np.maximum(above, below).max(axis=0)

        def common(step: float) -> bool:
            return bool(np.count_nonzero(beyond > step) > max(0.004 * len(beyond), 6))

        needed = common(max(3 * white, floor)) and common(2.5 * grain(grid, white))
    if needed:  # the specks have inflated the noise, so measure it where there are none
        white = windows.deviation(np.ptp(windows.values, axis=1).max(axis=0) < 3.5 * white) or white
    return Step("specks", (rounded(max(2.5 * white, floor) * grid.unit),)), needed


def _impulse(grid: Grid, low: float, high: float, density: float) -> Step:
    """Ask of a structure more like pixels than impulses of this density gather by chance."""
    around = len(surroundings(grid.reach))
    count, tail = 0, 1.0
    while tail > 0.004 and count < around / 2:
        tail -= math.comb(around, count) * density**count * (1 - density) ** (around - count)
        count += 1
    share = max(count - 0.5, _LEAST_STRUCTURE) / max(around, 4)
    return Step("impulse", (float(low), float(high), round(share, 2)))
