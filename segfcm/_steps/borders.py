"""Each border at its own object's edge.

One cut that finds dim objects lies low on the slopes of bright ones, and high on those of the
dimmest. So a pixel near a border looks up its own slope to the object's plateau, and belongs to the
object if it lies high enough between that and the background nearby.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy import float32 as f32

from segfcm._image.image import Array, Image
from segfcm._image.local import (
    Kernels,
    box_radii,
    extreme,
    gaussian_kernels,
    weighted_mean,
    window_offsets,
)
from segfcm._image.tiles import Tile, tiles
from segfcm._jit.jit import compiled, helper
from segfcm._jit.loop import Byte1D, Float1D, Index1D
from segfcm._steps.step import Cleanup, FitContext, number
from segfcm._threads import parallel_map

_GROWTH = 3  # pixels; with more, specks would become objects
_RUN = 32
_GENTLE = f32(0.2)  # of the steepest place: there the slope has ended
_OUTSIDE, _BACKGROUND, _OBJECT, _SETTLED = 0, 1, 2, 4  # the states of a pixel; the last is added
_USUAL: dict[str, Any] = {"reach": 8, "sigma": 0.7, "height": 0.5}
_HEIGHTS = (3.5, 15), (0.5, 0.36)  # by radius
_TILE_SIDES = {2: (1, 1, 640, 1280), 3: (1, 96, 128, 128)}


@dataclass(frozen=True)
class Borders(Cleanup):
    """REACH is how far a border may move, and SIGMA the blur under which slopes are measured.

    The border lies at the share HEIGHT of the way from the background to the plateau.
    """

    takes_first_numbers = True
    sign: ClassVar[int]
    reach: int = number(int)
    sigma: float = number()
    height: float = number()

    def is_valid(self) -> bool:
        numbers = _USUAL | self.numbers
        return 1 <= self.reach <= 100 and 0 < numbers["sigma"] <= 50 and 0 < numbers["height"] < 1

    def fit(self, image: Image, context: FitContext) -> Self:
        return replace(self, **_USUAL | self.numbers)

    @classmethod
    def at_scale(cls, radius: float) -> Self:
        """For objects of about this radius. Large ones are round, and so fade toward their rims."""
        height = float(np.interp(radius, *_HEIGHTS))
        reach = int(np.clip(round(radius), _USUAL["reach"], 2 * _USUAL["reach"]))
        return cls(
            reach, round(float(np.clip(radius / 10, _USUAL["sigma"], 3)), 1), round(height, 2)
        )

    def halo(self, image: Image) -> list[int]:
        spans = zip(self._blur(image), image.window_radii, strict=True)
        return [2 * len(blur) + (2 * self.reach + _GROWTH) * spanned for blur, spanned in spans]

    def _blur(self, image: Image) -> Kernels:
        return gaussian_kernels(self.sigma, image.relative_spacing)

    def relabel(self, ranks: Array, image: Image, brightness: Array) -> Array:
        if len(brightness) < 2:
            return ranks
        order = 1 + np.argsort(self.sign * brightness)
        moved = ranks.copy()

        def move(tile: Tile) -> None:
            found = self._of_tile(ranks[tile.outer][0], image.crop(tile.outer), *order[:2])
            moved[tile.box] = found[tile.inner[1:]]

        parallel_map(move, tiles(ranks.shape, _TILE_SIDES[image.ndim], self.halo(image)))
        return moved

    def _of_tile(self, ranks: Array, image: Image, background: int, faintest: int) -> Array:
        """What is gained joins the `faintest` class above the `background`."""
        is_inside = ranks > 0
        was_object = is_inside & (ranks != background)
        if not 0 < np.count_nonzero(was_object) < np.count_nonzero(is_inside):
            return ranks
        mask = None if is_inside.all() else is_inside
        blur = self._blur(image)
        gray = image.values[:, 0].sum(axis=0, dtype=np.result_type(image.values.dtype, f32))
        gray = self.sign * (gray - gray.flat[is_inside.argmax()])
        if gray.dtype != f32:  # its range may be beyond float32's
            gray /= np.abs(gray[is_inside]).max() or 1
        gray = weighted_mean(gray if mask is None else np.where(mask, gray, 0), mask, blur)
        lowest = extreme(gray, mask, False, box_radii(2 * self.reach, image.relative_spacing))

        margins = [(radius, radius) for radius in image.window_radii]
        states = np.pad(is_inside.view(np.uint8) + was_object, margins)
        offsets = window_offsets(image.window_radii)
        offsets = np.array(sorted(offsets[: len(offsets) // 2], key=np.count_nonzero), int).reshape(
            -1, 3
        )
        lengths = np.linalg.norm(offsets * np.nan_to_num(image.relative_spacing, posinf=1), axis=1)
        _move(
            np.pad(gray, margins, "edge").ravel(),
            np.pad(lowest, margins).ravel(),
            states.ravel(),
            offsets @ np.array(states.strides),
            (1 / lengths).astype(f32),
            sum(image.window_radii),
            self.reach,
            f32(self.height),
            np.empty(states.size, np.int64),
        )
        inner = (slice(radius, -radius or None) for radius in image.window_radii)
        is_object = states[*inner] & _OBJECT > 0
        # Rays are noisy, so a pixel changes only if most of its neighbors agree.
        is_changed = (is_object != was_object) & (
            is_object == (weighted_mean(is_object, mask, blur) > 0.5)
        )
        ranks = ranks.copy()
        changed = np.flatnonzero(is_changed)
        ranks.ravel()[changed] = np.where(is_object.ravel()[changed], faintest, background)
        return ranks


class BrightBorders(Borders):
    """`bright:REACH:SIGMA:HEIGHT`: the borders of the darkest class."""

    name = "bright"
    sign = 1


class DarkBorders(Borders):
    """`dark:REACH:SIGMA:HEIGHT`: the borders of the lightest class."""

    name = "dark"
    sign = -1


@compiled
def _move(
    gray: Float1D,
    lowest: Float1D,
    states: Byte1D,
    steps: Index1D,
    slopes: Float1D,
    axes: int,
    reach: int,
    height: f32,
    queue: Index1D,
) -> None:
    """First the objects shrink, and then what is left of them grows, a layer at a time.

    `steps` lead to half of a pixel's neighbors, those along the `axes` first.
    """
    for turn in range(2):
        old, new = (_OBJECT, _BACKGROUND) if turn == 0 else (_BACKGROUND, _OBJECT)
        first = last = 0
        for axis in range(axes):
            step = -steps[axis]
            for start in range(0, states.size - step, _RUN):
                end = min(start + _RUN, states.size - step)
                for at in range(
                    start, end if _differ(states[start:end], states[start + step :]) else start
                ):
                    if (states[at] ^ states[at + step]) & 3 == 3:
                        own = at if states[at] & old else at + step
                        if states[own] == old:
                            states[own] = old + _SETTLED
                            queue[last] = own
                            last += 1
        for _ in range(reach if turn == 0 else _GROWTH):
            layer = first
            first = last
            for at in queue[layer:first]:
                top = _plateau(gray, states, at, steps, slopes, reach)
                level = lowest[at] + height * (gray[top] - lowest[at])
                if gray[at] < level if turn == 0 else (gray[at] > level and states[top] & _OBJECT):
                    states[at] = new + _SETTLED
                    for axis in range(axes):
                        for near in (at - steps[axis], at + steps[axis]):
                            if states[near] == old:
                                states[near] = old + _SETTLED
                                queue[last] = near
                                last += 1


@helper
def _differ(states: Byte1D, others: Byte1D) -> bool:
    """A quick look at a run of pixels, most of which have no border."""
    found = np.uint8(0)
    for at in range(states.size):
        found = np.uint8(found | (states[at] ^ others[at]))
    return bool(found & 3 == 3)


@helper
def _plateau(
    gray: Float1D, states: Byte1D, at: int, steps: Index1D, slopes: Float1D, reach: int
) -> int:
    """Where the slope ends, straight uphill from a pixel."""
    steepest = f32(0)
    uphill = 0
    for way in range(steps.size):
        rise = (gray[at + steps[way]] - gray[at - steps[way]]) * slopes[way]
        if abs(rise) > steepest:
            steepest = abs(rise)
            uphill = steps[way] if rise > 0 else -steps[way]
    steepest = max(gray[at] - gray[at - uphill], f32(0))
    for _ in range(reach):
        rise = gray[at + uphill] - gray[at]
        if not states[at + uphill] or rise <= _GENTLE * steepest:
            break
        at = at + uphill
        steepest = max(steepest, rise)
    return at
