"""Background subtraction, and how wide a window has to be to pass over the objects.

With one level, all channels share the background of their mean. With several, each has its own.
"""

import dataclasses
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import ClassVar, Self

import numpy as np

from segfcm._image.blocks import survey
from segfcm._image.image import Array, Image, per_channel
from segfcm._image.local import box_radii, envelope, local_mean
from segfcm._image.pixels import sample_indices, sample_pixels
from segfcm._image.tiles import map_tiles
from segfcm._image.working import UNLIKE_UNITS
from segfcm._steps.shading import remove_field
from segfcm._steps.step import Correction, FitContext, PerChannel, number
from segfcm._text import rounded
from segfcm._threads import parallel_map, thread_count

SURVEY_PIXELS, SURVEY_SIDE = 1 << 20, 512
_WINDOWS = (7, 11, 15, 23, 31, 47, 63, 95, 127)
_WINDOWS_IN_IMAGE = 3  # objects wider than a third of the image are not small
_STEEPEST = 0.995  # the quantile of gradients that stands for a full edge; an edge has half of it
_FULL_EDGE = 0.7  # of that gradient: an edge that the background has kept whole
_MOST_FULL_EDGES = 0.004  # of the edges; more mean that the background still holds an object
_LASTING_EDGES, _EDGE_SLACK = 0.06, 0.02  # the rim of a stain stays at every window
_ERASED_EDGES = 0.15  # of the edges: a background that keeps more has objects in it
_SAFETY = 1.5  # the sample may have missed the widest object


_LEVEL_PIXELS, _LEVEL_SIDE, _WINDOWS_IN_SIDE = 1 << 19, 240, 3
_LEAST_BACKGROUND = 0.05  # of its usual level; dividing by less would only magnify noise


class _Edges:
    """The steep places of an image. An object wider than a window keeps them in the background."""

    def __init__(self, image: Image, dark_objects: bool, pixels: int = SURVEY_PIXELS) -> None:
        self._seen = survey(image, pixels, SURVEY_SIDE).brightness()
        self._dark_objects = dark_objects
        self._values = local_mean(self._seen.values[0], self._seen.mask, self._seen.window_radii)
        chosen = sample_indices(self._seen, pixels // 16)
        heights = _gradient_size(self._seen, self._values, chosen)
        self._steepest = np.quantile(heights, _STEEPEST)
        self.places = chosen[heights > self._steepest / 2]
        self._heights = heights[heights > self._steepest / 2]
        sides = zip(self._seen.shape[1:], self._seen.relative_spacing, strict=True)
        self.longest_side = max((size * step for size, step in sides if size > 1), default=1)

    def shares_kept(self, window: int) -> tuple[float, float]:
        """The shares of the edges that a window's background keeps: in part, and whole."""
        radii = box_radii(window, self._seen.relative_spacing)
        background = envelope(self._values, self._seen.mask, self._dark_objects, radii)
        left = _gradient_size(self._seen, background, self.places)
        return np.mean(left > self._heights / 2), np.mean(left > _FULL_EDGE * self._steepest)


def object_window(image: Image, dark_objects: bool) -> int | None:
    """A window half as wide again as the objects, or None if they are not small."""
    edges = _Edges(image, dark_objects)
    windows = [window for window in _WINDOWS if window <= edges.longest_side / _WINDOWS_IN_IMAGE]
    if not (windows and len(edges.places)):
        return None
    order = [windows[-1], *windows[:-1]]
    batch = thread_count()
    batches = (
        parallel_map(edges.shares_kept, order[at : at + batch])
        for at in range(0, len(order), batch)
    )
    kept = chain.from_iterable(batches)  # lazy, since a narrow window often does
    widest = next(kept)
    for window, (share, whole) in zip(windows, chain(kept, [widest]), strict=True):
        if share < min(widest[0], _LASTING_EDGES) + _EDGE_SLACK and whole < _MOST_FULL_EDGES:
            return int(_SAFETY * window) | 1
    return None


def widened(image: Image, dark_objects: bool, window: int) -> int:
    """The window, or a wider one if it would take the objects themselves for background."""
    edges = _Edges(image, dark_objects, SURVEY_PIXELS // 4)
    wider = window
    while len(edges.places) and edges.shares_kept(wider)[0] > _ERASED_EDGES:
        if wider > 2 * edges.longest_side:
            return window
        wider = int(_SAFETY * wider) | 1
    return window if wider == window else int(_SAFETY * wider) | 1


def _gradient_size(image: Image, values: Array, chosen: Array) -> Array:
    """The size of the gradient at the chosen pixels, over two pixels to either side."""
    flat = values.ravel()
    total = np.zeros(len(chosen))
    stride = 1
    for length, spanned in zip(image.shape[:0:-1], image.window_radii[::-1], strict=True):
        if spanned:
            at = chosen // stride % length
            ahead = chosen + stride * np.minimum(2, length - 1 - at)
            behind = chosen - stride * np.minimum(2, at)
            both = 1 if image.mask is None else image.mask.ravel()[[ahead, behind],].all(axis=0)
            total += np.square(flat[ahead] - flat[behind]) * both
        stride *= length
    return np.sqrt(total)


@dataclass(frozen=True)
class BackgroundCorrection(Correction):
    """An open WINDOW is measured; failing that it is `spare_window`, or half the image.

    With a `least_window`, it is that one, unless some objects are wider.
    """

    dark_objects: ClassVar[bool]
    window: int = number(int)
    level: PerChannel = number(tuple)
    spare_window: int | None = dataclasses.field(default=None, compare=False)
    least_window: int | None = dataclasses.field(default=None, compare=False)

    def is_valid(self) -> bool:
        return 3 <= self.window <= 100_000

    def fit(self, image: Image, context: FitContext) -> Self:
        if not self.is_open:
            return self
        spare = self.spare_window or max(image.shape[1:]) // 2 | 3
        if self.least_window and not self.window:
            window = widened(image, self.dark_objects, self.least_window)
        else:
            window = self.window or object_window(image, self.dark_objects) or spare
        shared = image.unit.max() <= UNLIKE_UNITS * image.unit.min()
        # A few blocks give its level as well as the whole image does.
        side = max(_LEVEL_SIDE, _WINDOWS_IN_SIDE * window)
        seen = survey(image, max(_LEVEL_PIXELS, side**image.ndim), side)
        seen = seen.brightness() if shared else seen
        step = replace(self, window=window)
        background = seen.with_values(
            map_tiles(seen, partial(step._background, seen), step.halo(seen))
        )
        levels = background.to_input(np.median(sample_pixels(background), axis=1))
        return replace(step, level=tuple(rounded(level, 6) for level in levels))

    def for_trial(self) -> Self:
        return replace(self, window=self.window or self.least_window or self.spare_window)  # type: ignore[arg-type]

    def field(self, image: Image) -> Array:
        departure = partial(self._departure, image)
        field = map_tiles(image, departure, self.halo(image), len(self.level))
        unit = self._unit(image)
        return field + np.float32(1) if unit is None else field * per_channel(unit)

    def apply(self, image: Image) -> Image:
        level = partial(remove_field, image, unit=self._unit(image))
        departure = partial(self._departure, image)
        return image.with_values(map_tiles(image, departure, self.halo(image), combine=level))

    def halo(self, image: Image) -> list[int]:
        return [2 * radius + 1 for radius in box_radii(self.window, image.relative_spacing)]

    @property
    def knows_halo(self) -> bool:
        return bool(self.window)

    def _departure(self, image: Image, values: Array, mask: Array | None) -> Array:
        """How far a tile's background is from its level: as a share of that, if it divides."""
        tile = image.with_values(values[:, None])
        tile = tile.brightness() if len(self.level) == 1 else tile
        departure = self._background(image, tile.values[:, 0], mask)
        departure -= per_channel(tile.from_input(self.level), 4)
        if not self._divides(image):
            return departure
        departure *= per_channel(tile.unit / self.level, 4)
        return np.maximum(departure, _LEAST_BACKGROUND - 1, out=departure)

    def _unit(self, image: Image) -> Array | None:
        """That of the departure, in the input's; None if the background divides."""
        if self._divides(image):
            return None
        return image.unit.mean(keepdims=True) if len(self.level) == 1 else image.unit

    def _divides(self, image: Image) -> bool:
        """Ink and stain take a share of the light that falls on them; emitted light adds."""
        return self.dark_objects and min(self.level) > 0 and not image.logarithmic

    def _background(self, image: Image, values: Array, mask: Array | None) -> Array:
        smooth = local_mean(values, mask, image.window_radii)
        radii = box_radii(self.window, image.relative_spacing)
        return envelope(smooth, mask, self.dark_objects, radii)


class Dark(BackgroundCorrection):
    """`dark:WINDOW:LEVEL`: divide by the background behind dark objects, a gray closing."""

    name = "dark"
    dark_objects = True


class Bright(BackgroundCorrection):
    """`bright:WINDOW:LEVEL`: subtract the background behind bright objects, a gray opening."""

    name = "bright"
    dark_objects = False
