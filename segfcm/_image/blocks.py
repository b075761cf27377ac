"""The sampler of blocks, which as the frames of one image stand in for a large one or for many."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from segfcm._image.image import Array, Box, Image, Placement
from segfcm._image.tiles import boxes

_POOL_PIXELS = 1 << 22  # from all the images together
_POOL_SIDES = {1: 4096, 2: 128, 3: 32}  # the longest side of a block, by the number of axes
_BLOCKS_IN_SHARE = 8  # so that even a small share of the pool sees several parts of its image


def scattered_boxes(shape: Sequence[int], budget: int, side: int) -> list[Box]:
    """Equal boxes, spread evenly over (frames, z, y, x), with about `budget` pixels in all."""
    sides = [1, *(min(size, side) for size in shape[1:])]
    room = [size // length for size, length in zip(shape, sides, strict=True)]
    counts = [1] * len(shape)
    while free := [axis for axis in range(len(shape)) if counts[axis] < room[axis]]:
        axis = max(free, key=lambda axis: room[axis] / counts[axis])
        if math.prod(counts) // counts[axis] * (counts[axis] + 1) * math.prod(sides) > budget:
            break
        counts[axis] += 1
    starts = [
        [
            (2 * i + 1) * size // (2 * count) - (length + 1) // 2 + (length == 1)
            for i in range(count)
        ]
        for size, length, count in zip(shape, sides, counts, strict=True)
    ]
    corners = np.stack(np.meshgrid(*starts, indexing="ij"), axis=-1).reshape(-1, len(shape))
    corners = np.clip(corners, 0, np.subtract(shape, sides))
    return [
        tuple(slice(at, at + length) for at, length in zip(corner, sides, strict=True))
        for corner in corners.tolist()
    ]


def mosaic(parts: Sequence[Image]) -> Image:
    """Images with the same units as the frames of one. Smaller ones are padded outside the mask."""
    sides = np.max([part.shape[1:] for part in parts], axis=0)
    names = {name for part in parts for name in part.layers}
    whole = tuple(sides.tolist())
    if any(part.shape[1:] != whole for part in parts):
        names.add("mask")

    def joined(arrays: Iterable[Array]) -> Array:
        padded = (
            a
            if a.shape[-3:] == whole
            else np.pad(a, [(0, 0)] * (a.ndim - 3) + [(0, n) for n in sides - a.shape[-3:]])
            for a in arrays
        )
        return np.concatenate(list(padded), axis=-4)

    def layer(name: str) -> Array:
        """A part without a mask is all inside; without another layer, it is all 0."""
        given = [part.layers[name] for part in parts if name in part.layers]
        leading, dtype = (given[0].shape[:-4], given[0].dtype) if given else ((), np.dtype(bool))
        return joined(
            part.layers[name]
            if name in part.layers
            else np.full((*leading, *part.shape), name == "mask", dtype)
            for part in parts
        )

    placement = None
    if all(places := [part.placement for part in parts]):
        placement = Placement(np.concatenate([p.corners for p in places if p]), parts[0].extent)
    return replace(
        parts[0].with_values(joined(part.values for part in parts)),
        layers={name: layer(name) for name in names},
        placement=placement,
    )


def survey(image: Image, budget: int, side: int) -> Image:
    """The image itself if it has at most `budget` pixels, else a mosaic of its blocks."""
    if image.values[0].size <= budget:
        return image
    ndim = sum(size > 1 for size in image.shape[1:])
    chosen = scattered_boxes(image.shape, budget, min(side, round(budget ** (1 / ndim))))
    found = mosaic(list(map(image.placed().crop, chosen)))
    return found if found.count else image


def pool_blocks(image: Image, images: int) -> list[Image]:
    """An image's blocks for a mosaic of so many `images`. Each is a copy, and has no placement."""
    share = max(_POOL_PIXELS // images, 256)
    side = round((share / _BLOCKS_IN_SHARE) ** (1 / image.ndim))
    side = max(8, min(_POOL_SIDES[image.ndim], side))
    if image.values[0].size <= share:
        chosen = list(boxes(image.shape, (1, side, side, side)))
    else:
        chosen = scattered_boxes(image.shape, share, side)
    return [mosaic([replace(image.crop(box), placement=None)]) for box in chosen]
