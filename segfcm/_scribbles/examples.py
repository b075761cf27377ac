"""What is gathered from marked images: their normalization, and the features of some pixels."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass, fields, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from segfcm._auto.sample import WIDE_PIXELS, even_sample
from segfcm._image.image import Array, Box, Image
from segfcm._image.pixels import sample_pixels, values_at
from segfcm._image.reader import Reader
from segfcm._image.tiles import Tile, boxes
from segfcm._scribbles.context import ContextFeatures, Window
from segfcm._scribbles.exposure import Exposure
from segfcm._scribbles.features import (
    TILE_SIDES,
    FeatureCache,
    Multiscale,
    in_one_unit,
    to_logarithms,
)
from segfcm._text import rounded
from segfcm._threads import parallel_map, thread_count

_MARKS, _UNMARKED = 8000, 6000  # pixels that are learned from, and that stand for all the others
_CONTEXT_MARKS = 1200  # neighbors share their cells, so fewer serve
_FEWEST_OF_CLASS = 50  # from each image, however many images there are
_MOST_TILES = 12  # of one image
_NEARBY = 8  # the σ, in pixels, of the way from a mark to its pixel `nearby`


_MOST_COLOR_AXES = 6
_SPAN_SIGMAS = 2.3, 3.1  # below and above a class's mean: the quantiles of `Exposure`


_STEP = 2  # pixels to either side of a mark's outline
_FEWEST_PAIRS, _MOST_PAIRS = 100, 20_000
_EDGE = 1.5  # deviations of the same difference within the marks


@dataclass(frozen=True)
class Examples:
    """Features (n, features) of `marked` pixels, of one `nearby` each, and of `unmarked` ones.

    Attributes:
        labels, strokes: Each mark's label, and a number for its stroke.
        places: (n, 4), along frames, z, y and x.
    """

    marked: Array
    nearby: Array
    labels: Array
    strokes: Array
    places: Array
    unmarked: Array

    @classmethod
    def joined(cls, parts: Sequence["Examples"]) -> "Examples":
        """The strokes of different parts get different numbers."""
        parts = [replace(p, strokes=p.strokes * len(parts) + at) for at, p in enumerate(parts)]
        names = (field.name for field in fields(cls))
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


class ContextExamples(NamedTuple):
    """The context features of those marks that are `chosen`, and their variances in the image."""

    chosen: Array
    marked: Array
    variances: Array


def examples_of(image: Image, features: Multiscale, images: int, classes: int) -> Examples:
    """One image's share among so many. Only the tiles that have marks are looked at."""
    marks = image.marks
    side = TILE_SIDES[image.ndim]
    chosen = covering_tiles(boxes(image.shape, (1, side, side, side)), marks.__getitem__)
    seen = np.concatenate([marks[box][marks[box] > 0] for box in chosen])
    wanted = max(_MARKS / (images * classes), _FEWEST_OF_CLASS)
    strides = {
        label: max(1, math.floor(count / wanted))
        for label, count in zip(*np.unique(seen, return_counts=True), strict=True)
    }
    seeds = np.random.default_rng(0).integers(1 << 30, size=len(chosen))

    def of_tile(number: int) -> Examples:
        box, outer, inner = Tile.around(chosen[number], features.halo(image), image.shape)
        tile = image.crop(outer)
        own = marks[box][0]
        random = np.random.default_rng(seeds[number])
        mask = None if tile.mask is None or tile.mask.all() else tile.mask[0]
        places = []
        strokes = []
        for label in np.unique(own[own > 0]):
            is_own = own == label
            places.append(np.flatnonzero(is_own)[:: strides[label]])
            strokes.append(_stroke_numbers(is_own, places[-1]))
        flat = np.concatenate(places)
        inside = np.arange(own.size) if mask is None else np.flatnonzero(mask[inner[1:]])
        others = random.choice(inside, max(_UNMARKED // images // len(chosen), _FEWEST_OF_CLASS))
        marked, unmarked = (
            np.add(np.unravel_index(each, own.shape), [[part.start] for part in inner[1:]])
            for each in (flat, others)
        )
        ways = random.normal(0, _NEARBY, marked.shape).T / image.relative_spacing
        nearby = (marked.T + ways.round().astype(int)).clip(0, np.subtract(tile.shape[1:], 1)).T
        nearby = nearby if mask is None else np.where(mask[*nearby], nearby, marked)
        at = np.c_[marked, nearby, unmarked]
        flat_at = np.ravel_multi_index(tuple(at), tile.shape[1:])

        def sampled(group: Iterable[Array]) -> list[Array]:
            return [f.ravel().take(flat_at) if f.flags.c_contiguous else f[*at] for f in group]

        groups = features.of_tile(image, tile.values[:, 0], mask)
        rows = np.transpose([*chain(*parallel_map(sampled, groups))])
        count = len(flat)
        corner = [part.start for part in outer]
        return Examples(
            marked=rows[:count],
            nearby=rows[count : 2 * count],
            labels=own.ravel()[flat],
            strokes=np.concatenate(strokes),
            places=np.c_[np.zeros(count, int), marked.T] + corner,
            unmarked=rows[2 * count :],
        )

    return Examples.joined(parallel_map(of_tile, range(len(chosen))))


def _stroke_numbers(is_marked: Array, places: Array) -> Array:
    """A number for the piece at each flat index. Rows that are far from any mark are left out."""
    from scipy import ndimage

    rows = np.asarray(is_marked.any(axis=(0, 2)))
    rows[1:] |= rows[:-1].copy()
    pieces = ndimage.label(is_marked[:, rows], np.ones((3, 3, 3)))[0]
    z, y, x = np.unravel_index(places, is_marked.shape)
    return np.asarray(pieces[z, np.cumsum(rows)[y] - 1, x], np.int64)


def context_examples(
    image: Image, fine: Multiscale, context: ContextFeatures, examples: Examples, images: int
) -> ContextExamples:
    """For some of an image's `examples`, from a few windows."""
    places = examples.places
    labels = examples.labels

    def are_in(box: Box) -> Array:
        starts, stops = ([getattr(part, end) for part in box] for end in ("start", "stop"))
        return np.all((places >= starts) & (places < stops), axis=1)

    windows = context.windows(image)
    cores = covering_tiles((window.core for window in windows), lambda box: labels[are_in(box)])
    is_covered = np.any([*map(are_in, cores)], axis=0)
    chosen = np.zeros(len(labels), bool)
    wanted = max(_CONTEXT_MARKS // (images * len(np.unique(labels))), _FEWEST_OF_CLASS)
    for label in np.unique(labels):
        own = np.flatnonzero(is_covered & (labels == label))
        chosen[np.random.default_rng(0).permutation(own)[:wanted]] = True
    marked = np.empty((len(labels), context.count(fine)), np.float32)
    placed = image.placed()

    def of_window(window: Window) -> Array:
        maps = context.maps(fine, placed.crop(window.outer))
        own = chosen & are_in(window.core)
        marked[own] = maps.at((places[own] - [part.start for part in window.outer]).T[1:])
        return maps.variances()

    used = [window for window in windows if window.core in cores]
    # Threads that would be idle work ahead on other windows, which labelling then finds kept.
    idle = -len(used) % thread_count() if fine.cache.limit and image.mask is None else 0
    ahead = [window for window in windows if window.core not in cores][:idle]
    variances = parallel_map(of_window, used + ahead)[: len(used)]
    return ContextExamples(chosen, marked[chosen], np.mean(variances, axis=0))


def marked_sample(reader: Reader, marks: Callable[[Box], Array]) -> Image:
    """Blocks from all over a store, and some that have marks of each label."""
    side = TILE_SIDES[reader.ndim]
    if math.prod(reader.shape) <= WIDE_PIXELS:
        return reader.whole()
    every = map(reader.placed, boxes(reader.shape, (1, side, side, side)))
    return even_sample(reader, WIDE_PIXELS, side, covering_tiles(every, marks))


def covering_tiles(
    every: Iterable[Box], marks: Callable[[Box], Array], most: int = _MOST_TILES
) -> list[Box]:
    """A few marked tiles from all over the image, and one more for each label that they miss."""
    tiles = []
    labels = []
    for box in every:
        if (inside := marks(box)).any():
            tiles.append(box)
            labels.append(set(np.unique(inside[inside > 0]).tolist()))
    if len(tiles) <= most:
        return tiles
    chosen = set(np.linspace(0, len(tiles) - 1, most).astype(int).tolist())
    for at, own in enumerate(labels):
        if not own <= set().union(*(labels[i] for i in chosen)):
            chosen.add(at)
    return [tiles[at] for at in sorted(chosen)]


class ImageStatistics:
    """Of one marked image, in the input's units.

    `levels` has, for each label, its marks' mean brightness and their spread without the noise.
    """

    def __init__(self, image: Image, cache: FeatureCache) -> None:
        unit = image.unit if image.separate_units else np.ones(image.channels)
        self.ndim = image.ndim
        self.channel_weights = unit.min() / unit
        self.pixels = image.to_input(sample_pixels(image, 1024).T).T
        image = in_one_unit(image, self.channel_weights)
        gray = image.brightness()
        marks = image.marks.ravel()
        inputs = gray.values, gray.mask, gray.unit, gray.origin
        (numbers,) = cache.get(gray.spacing, inputs, lambda: [np.array(astuple(Exposure.of(gray)))])
        self.exposure = Exposure(*numbers.tolist())
        marked = np.flatnonzero(marks > 0)
        values = gray.flat[0, marked].astype(float)
        unit = gray.unit[0]
        noise = self.exposure.noise / unit
        self.levels: dict[int, tuple[float, float]] = {}
        for label in np.unique(marks[marked]).tolist():
            own = values[marks[marked] == label]
            spread = max(own.var() - 0.85 * noise**2, 0) ** 0.5
            self.levels[label] = gray.origin[0] + unit * own.mean(), unit * spread


def normalization_for(seen: Sequence[ImageStatistics], labels: Sequence[int]) -> Multiscale:
    """The images that show the most classes say what the exposure should be."""
    if len({(each.ndim, len(each.pixels)) for each in seen}) > 1:
        raise ValueError("the images differ in channels or dimensions; train a model for each kind")
    most = max(len(each.levels) for each in seen)
    full = [each for each in seen if len(each.levels) == most]
    usual = Exposure(*np.median([astuple(each.exposure) for each in full], axis=0).tolist())
    spans = np.array([_span(label, full, seen, usual) for label in labels])
    weights = shortened(seen[0].channel_weights)
    return Multiscale(seen[0].ndim, weights, _color_axes(seen, weights), usual, shortened(spans))


def _color_axes(seen: Sequence[ImageStatistics], weights: Array) -> Array:
    """The principal axes of the images' chromaticity."""
    shares = [
        (each.pixels * weights[:, None] - min(each.exposure.black, 0)) / each.exposure.range
        for each in seen
    ]
    colors = to_logarithms(np.hstack(shares).astype(np.float32)).astype(float)
    colors -= colors.mean(axis=0)
    colors -= colors.mean(axis=1, keepdims=True)
    axes = np.linalg.eigh(colors @ colors.T)[1].T[::-1]
    return shortened(axes[: min(len(weights) - 1, _MOST_COLOR_AXES)])


def _span(
    label: int, full: Sequence[ImageStatistics], seen: Sequence[ImageStatistics], usual: Exposure
) -> Array:
    """A class's lowest and highest brightness, from black (0) to white (1)."""
    pairs = [(each.levels[label], each.exposure) for each in full if label in each.levels]
    pairs = pairs or [(each.levels[label], usual) for each in seen if label in each.levels]
    spans = [
        (mean + np.multiply((-1, 1), _SPAN_SIGMAS) * spread - exposure.black) / exposure.range
        for (mean, spread), exposure in pairs
    ]
    return np.asarray(np.median(spans, axis=0))


def shortened(values: Array) -> Array:
    """Numbers cut to six digits, so that a stored model is small and is the very one that ran."""
    return np.reshape([rounded(value, 6) for value in values.ravel()], values.shape)


def outlines_follow_edges(image: Image) -> bool:
    """Whether the image changes wherever the marks end. Beside a stroke it mostly does not."""
    marks = image.marks.ravel()
    width = image.shape[-1]
    steps = []
    marked = np.flatnonzero(marks > 0)
    marked = marked[:: 1 + len(marked) // (50 * _MOST_PAIRS)]
    for label in np.unique(marks[marked]):
        own = marked[marks[marked] == label]
        ways = np.repeat([1, -1, width, -width], len(own))
        first = np.tile(own, 4)
        second = np.tile(own, 4) + _STEP * ways
        first, second = (np.clip(each, 0, marks.size - 1) for each in (first - ways, second))
        first = np.where(marks[first] == label, first, np.tile(own, 4))
        is_inside = image.mask is None or image.mask.ravel()[second]
        outline, within = (is_inside & (marks[second] == other) for other in (0, label))
        if min(outline.sum(), within.sum()) < _FEWEST_PAIRS:
            if not within.any():
                return False
            continue
        across, usual = (_differences(image, first[k], second[k]) for k in (outline, within))
        noise = np.sqrt(np.square(usual).mean(axis=1)) + 1e-9
        steps.append(np.linalg.norm(np.median(across, axis=1)) / np.linalg.norm(noise))
    return bool(steps and min(steps) > _EDGE)


def _differences(image: Image, first: Array, second: Array) -> Array:
    some = slice(None, None, 1 + len(first) // _MOST_PAIRS)
    return np.asarray(values_at(image.values, first[some]) - values_at(image.values, second[some]))
