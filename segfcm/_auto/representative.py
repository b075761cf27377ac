"""A few blocks that represent a large image: its histogram, and its extremes however rare."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from segfcm._image.cells import CELL, cells_of
from segfcm._image.image import Array, Box, Image
from segfcm._image.reader import Reader
from segfcm._threads import parallel_map

_MOST_READ = 1 << 32  # pixels; a larger store is read in part
_THINNEST = 4 * CELL  # pixels of a tile at the image's edge
_STRIP = 16  # blocks side by side that are read at once
_KEPT = 256  # cells of a block
_LEVELS = 32  # bins of a channel's histogram
_MOST_CONTRASTING = 4  # blocks
_CONTRASTING = 2.5  # times the contrast of most blocks


@dataclass(frozen=True)
class Block:
    """What one pass keeps of a block. Values are (channels, n), of the means of its cells.

    Attributes:
        filled: The share of its pixels that are inside the mask.
        some: A sample of its cells.
        extremes: The least and the greatest value of each channel.
    """

    box: Box
    filled: float
    some: Array
    extremes: Array


def look_at_blocks(reader: Reader, sides: Sequence[int]) -> list[Block]:
    """The tiles of a grid that have pixels inside the mask.

    A tile that the image's edge cuts short still gets a box of the full size, which ends there.
    """
    lengths = np.minimum((1, *sides), reader.shape).tolist()
    spans = [
        [
            slice(min(at, size - min(length, _THINNEST)), min(at + length, size))
            for at in range(0, size, length)
        ]
        for size, length in zip(reader.shape, lengths, strict=True)
    ]
    across = [spans[3][at : at + _STRIP] for at in range(0, len(spans[3]), _STRIP)]
    strips = list(itertools.product(*spans[:3], across))
    strips = strips[:: math.ceil(math.prod(reader.shape) / _MOST_READ)]

    def block_of(tile: Box, cells: Image) -> Block | None:
        values = cells.flat if cells.mask is None else cells.flat[:, cells.mask.ravel()]
        if not values.size:
            return None
        share = math.prod(part.stop - part.start for part in tile) / math.prod(lengths)
        stride = round(cells.values[0].size / share / _KEPT) | 1
        box = tuple(slice(p.stop - n, p.stop) for p, n in zip(tile, lengths, strict=True))
        extremes = np.c_[values.min(axis=1), values.max(axis=1)]
        filled = share * cells.count / cells.values[0].size
        some = values[:, ::stride] * cells.unit
        return Block(reader.placed(box), filled, some, extremes * cells.unit)

    def of_strip(strip: tuple) -> list[Block | None]:
        *rows, columns = strip
        first = columns[0].start
        cells = cells_of(reader.read(reader.placed((*rows, slice(first, columns[-1].stop)))))
        side = CELL if cells.shape[3] < columns[-1].stop - first else 1
        own = (slice((c.start - first) // side, (c.stop - first) // side) for c in columns)
        parts = (cells.crop((*[slice(None)] * 3, part)) for part in own)
        return [block_of((*rows, c), part) for c, part in zip(columns, parts, strict=True)]

    return [block for found in parallel_map(of_strip, strips) for block in found if block]


def unusual_blocks(blocks: Sequence[Block]) -> list[int]:
    """Those with the darkest and the brightest cell, and some with far more contrast than most."""
    extremes = np.array([block.extremes for block in blocks]) / 4
    middles = np.array([block.some.mean(axis=1, keepdims=True) for block in blocks]) / 4
    beyond = np.abs(extremes - np.median(middles, axis=0)).max(axis=1)
    contrast = np.abs(extremes - middles).max(axis=(1, 2))
    ranked = np.argsort(-contrast, kind="stable")
    ranked = ranked[contrast[ranked] > _CONTRASTING * np.quantile(contrast, 0.75)]
    some = ranked[:: math.ceil(len(ranked) / _MOST_CONTRASTING) or 1]
    return sorted({*beyond.argmax(axis=0).tolist(), *some.tolist()})


def typical_blocks(blocks: Sequence[Block], count: int) -> list[int]:
    """The unusual ones, and one from each region, such that together they have the histogram.

    Where a mask leaves blocks partly empty, there are more than `count`.
    """
    unusual = unusual_blocks(blocks)
    filled = max(float(np.median([block.filled for block in blocks])), 1 / count)
    corners = np.array([[part.start for part in block.box] for block in blocks], float)
    corners /= [part.stop - part.start for part in blocks[0].box]
    regions = _regions(corners, np.arange(len(blocks)), max(round(count / filled) - 2, 1))
    regions = [own for each in regions if (own := np.setdiff1d(each, unusual)).size]
    counts = _histograms(blocks)
    chosen = [*unusual, *(each[len(each) // 2] for each in regions)]
    whole = np.sqrt(counts.sum(axis=0))
    for at, region in [*enumerate(regions, len(unusual))] * 2:
        pooled = counts[chosen].sum(axis=0) - counts[chosen[at]] + counts[region]
        likeness = np.sqrt(pooled / pooled.sum(axis=1, keepdims=True)) @ whole  # Bhattacharyya's
        chosen[at] = region[likeness.argmax()]
    return sorted(chosen)


def _regions(corners: Array, members: Array, count: int) -> list[Array]:
    """So many compact groups of about one size, by cutting across the longest axis."""
    if count == 1 or len(members) == 1:
        return [members]
    places = np.ceil(corners[members])
    ordered = members[np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable")]
    half = count // 2
    cut = max(len(members) * half // count, 1)
    return _regions(corners, ordered[:cut], half) + _regions(corners, ordered[cut:], count - half)


def _histograms(blocks: Sequence[Block]) -> Array:
    """For each block, those of its channels side by side."""
    values = np.hstack([block.some for block in blocks]) / 4
    sizes = [block.some.shape[1] for block in blocks]
    owners = np.repeat(np.arange(len(blocks)), sizes)
    low, high = np.quantile(values, (0.0005, 0.9995), axis=1, keepdims=True)
    levels = (values.clip(low, high) - low) / np.where(high > low, high - low, 1) * (_LEVELS - 1)
    size = len(blocks) * _LEVELS
    each = (np.bincount(owners * _LEVELS + row, None, size) for row in levels.astype(int))
    return np.hstack([counts.reshape(len(blocks), _LEVELS) for counts in each])
