"""Strokes from a paint program: on a copy of the image, a blank canvas, or a transparent layer."""

import colorsys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from segfcm._image.image import Array

# Distances between colors, in bytes.
_VISIBLE = 40  # from the canvas; JPEG's errors stay below it
_SAME_EXACT, _SAME_BLURRED = 24, 70
_SAME_HUE = 15  # degrees; paint that was thinned or compressed keeps its hue
_FRINGE_HUE = 40  # degrees by which the canvas can turn the hue at the edge of a stroke
_LEAST_SHARE = 0.02  # of the strokes' cores: less of an inexact color is where two paints meet
_FEWEST, _MOST_PAINTS = 3, 64
_HUES = {"red": 15, "orange": 45, "yellow": 70, "green": 160, "cyan": 195, "blue": 260}
_HUES |= {"purple": 290, "magenta": 345}  # each name holds up to that angle


@dataclass(frozen=True)
class Paint:
    """One color of a painting. It is `exact` if the file has kept it to the byte."""

    color: tuple[int, ...]
    exact: bool

    def matches(self, colors: Array, exact: bool = True) -> Array:
        """Which of some colors (n, 3), themselves `exact` or not, are this paint."""
        distances = self.distances(colors)
        if self.exact and exact:
            return distances < _SAME_EXACT
        own = np.array([self.color])
        turn = np.abs(np.angle(_chroma(colors) * _chroma(own).conj(), deg=True))
        vivid = np.minimum(abs(_chroma(colors)), abs(_chroma(own))) > _VISIBLE
        return np.where(vivid, turn < _SAME_HUE, distances < _SAME_BLURRED)

    def distances(self, colors: Array) -> Array:
        return np.asarray(np.linalg.norm(colors - np.array(self.color, np.float32), axis=-1))

    def __str__(self) -> str:
        hue, _, value = colorsys.rgb_to_hsv(*self.color)
        name = next((name for name, end in _HUES.items() if 360 * hue < end), "red")
        if max(self.color) - min(self.color) < _VISIBLE:
            name = "black" if value < 64 else "gray" if value < 208 else "white"
        return f"{name} (#{bytes(self.color).hex()})"


@dataclass(frozen=True)
class Painting:
    """`strokes` numbers each pixel's paint from 1. `levels` are the brightness under each."""

    paints: tuple[Paint, ...]
    strokes: Array
    levels: tuple[float, ...]

    def labels(self, key: Sequence[Paint]) -> Array:
        """The strokes, numbered by the place of their paint in `key`."""
        return np.array([0, *(_place(p, key) + 1 for p in self.paints)], np.uint8)[self.strokes]


def color_key(paintings: Iterable[Painting]) -> tuple[Paint, ...]:
    """The paints of all these paintings, each once. The one on the darkest pixels comes first."""
    key: list[Paint] = []
    levels: dict[int, list[float]] = {}
    for painting in paintings:
        for paint, level in zip(painting.paints, painting.levels, strict=True):
            if (place := _place(paint, key)) < 0:
                place = len(key)
                key = [*key, paint]
            levels.setdefault(place, []).append(level)
    return tuple(key[at] for at in sorted(levels, key=lambda at: float(np.mean(levels[at]))))


def read_painting(colors: Array, opacity: Array | None, image: Array) -> Painting:
    """From bytes (..., 3), their alpha if some are transparent, and the image (..., channels)."""
    from scipy.ndimage import maximum_filter

    if opacity is not None:
        strength = opacity * np.float32(255 / max(opacity.max(), 1))
    else:
        # The right canvas is the one that leaves the least to be explained by paint.
        departures = (np.abs(colors - canvas).max(axis=-1) for canvas in _canvases(colors, image))
        strength = min(departures, key=lambda found: np.count_nonzero(found > _VISIBLE))
    peak = maximum_filter(strength, (1,) * (strength.ndim - 2) + (5, 5))
    painted = (strength > _VISIBLE) & (strength >= peak / 2)
    paints = _paints(colors[painted & (strength >= 0.97 * peak)])
    strokes = _strokes(colors, painted, paints)
    if (kept := _without_fringes(paints, strokes)) != paints:
        paints = kept
        strokes = _strokes(colors, painted, kept)
    numbers = strokes[painted]
    under = np.nan_to_num(image[painted].mean(axis=-1))
    levels = np.bincount(numbers, under) / np.maximum(np.bincount(numbers), 1)
    return Painting(paints, strokes, tuple(np.resize(levels, len(paints) + 1)[1:].tolist()))


def _strokes(colors: Array, painted: Array, paints: Sequence[Paint]) -> Array:
    """For each pixel, the number from 1 of the nearest paint that it matches."""
    seen = colors[painted]
    strokes = np.zeros(painted.shape, np.uint8)
    numbers = np.zeros(len(seen), np.uint8)
    least = np.full(len(seen), np.inf)
    for number, paint in enumerate(paints, 1):
        distances = np.where(paint.matches(seen), paint.distances(seen), np.inf)
        numbers[distances < least] = number
        least = np.minimum(distances, least)
    strokes[painted] = numbers
    return strokes


def _without_fringes(paints: Sequence[Paint], strokes: Array) -> tuple[Paint, ...]:
    """A duller shade that clings to a paint of like hue is its soft edge, or JPEG's."""
    from scipy.ndimage import maximum_filter

    chroma = _chroma(np.reshape([paint.color for paint in paints], (-1, 3)))
    kept = []
    for at, own in enumerate(chroma):
        alike = np.abs(np.angle(chroma * own.conj(), deg=True)) < _FRINGE_HUE
        if (stronger := np.r_[False, alike & (abs(chroma) > abs(chroma)[at])]).any():
            near = maximum_filter(stronger[strokes], (1,) * (strokes.ndim - 2) + (5, 5))
            if np.count_nonzero(near & (strokes == at + 1)) >= np.sum(strokes == at + 1) / 2:
                continue
        kept.append(paints[at])
    return tuple(kept)


def _canvases(colors: Array, image: Array) -> Iterable[Array]:
    """What the picture may have been before it was painted: the image, or black or white."""
    if image.shape[-1] in (1, 3):
        if image.dtype == np.uint8:
            yield image.astype(np.float32)
        else:
            yield _as_displayed(colors, np.nan_to_num(image))
    yield from np.array([[0], [255]], np.float32)


def _as_displayed(colors: Array, image: Array) -> Array:
    """The image under whatever curve turned it into these bytes."""
    shown = colors.reshape(-1, 3)
    pixels = image.reshape(-1, image.shape[-1])
    is_gray = abs(_chroma(shown)) < _VISIBLE
    usable = np.flatnonzero(is_gray | (image.shape[-1] > 1 or not is_gray.any()))
    usable = usable[:: 1 + len(usable) // 100_000]
    curves = []
    for values, targets in zip(pixels.T, shown.T, strict=False):
        order = usable[np.argsort(values[usable])]
        parts = np.array_split(order, min(max(len(order) // 50, 1), 256))
        knots = np.array([(np.median(values[p]), np.median(targets[p])) for p in parts])
        curves.append(np.interp(values, knots[:, 0], np.maximum.accumulate(knots[:, 1])))
    return np.array(curves, np.float32).T.reshape(image.shape)


def _paints(cores: Array) -> tuple[Paint, ...]:
    """The distinct colors among those (n, 3) in the middle of the strokes, commonest first."""
    colors, counts = np.unique(cores, axis=0, return_counts=True)
    least = max(_LEAST_SHARE * len(cores), _FEWEST)
    exact = bool(counts[counts >= least].sum() >= 0.7 * len(cores))
    paints: list[Paint] = []
    while len(colors) and len(paints) < _MOST_PAINTS:
        # Inexact colors hardly repeat, so they are counted in coarse cells.
        cell = np.unique(colors // (1 if exact else 32), axis=0, return_inverse=True)[1].ravel()
        ours = cell == np.bincount(cell, counts).argmax()
        color = np.average(colors[ours], axis=0, weights=counts[ours])
        paint = Paint(tuple(color.round().astype(int).tolist()), exact)
        alike = paint.matches(colors) | ours
        if counts[ours].sum() < _FEWEST and paints:
            break
        if counts[alike].sum() >= least or (exact and _is_no_blend(paint, paints)):
            paints.append(paint)
        colors = colors[~alike]
        counts = counts[~alike]
    return tuple(paints)


def _is_no_blend(paint: Paint, others: Sequence[Paint]) -> bool:
    """Whether a rare color is far from being another one's soft end."""
    return not any(other.matches(np.array([paint.color]), exact=False)[0] for other in others)


def _place(paint: Paint, key: Sequence[Paint]) -> int:
    """Of the nearest paint in `key` that is the same; −1 if there is none."""
    color = np.array([paint.color])
    same = [at for at, other in enumerate(key) if other.matches(color, paint.exact)[0]]
    return min(same, key=lambda at: key[at].distances(color)[0], default=-1)


def _chroma(colors: Array) -> Array:
    """Complex numbers whose angle is the hue, and whose size is 255 for a pure color."""
    return np.asarray(colors @ np.exp(2j * np.pi * np.arange(3) / 3).astype(np.complex64))
