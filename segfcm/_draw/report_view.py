"""What the report page shows of one input: a slice, its labels and their outlines."""

import math
import zlib
from dataclasses import dataclass

import numpy as np
from PIL import Image as Picture

from segfcm._draw import panels
from segfcm._draw.composite import composite, encoded, limits_of
from segfcm._image.image import Array
from segfcm._io.source import Source

_PAGE_PIXELS, _SIDES = 200_000_000, (256, 1024)  # in all views together; the least and most of one
_THUMBNAIL, _SAMPLED_SIDE = 160, 128
_RGB = ("red", "green", "blue")


@dataclass(frozen=True)
class View:
    """`picture` is a JPEG, and `outlines` a small PNG to lay over it.

    `labels` are deflated bytes, one for each pixel: 0, or a place in `label_values` from 1.
    """

    size: tuple[int, int]
    picture: bytes
    outlines: bytes
    labels: bytes
    caption: str


def side_for(inputs: int) -> int:
    """The views of a long run are smaller, so that its page still opens quickly."""
    return int(np.clip(math.sqrt(_PAGE_PIXELS / inputs), *_SIDES))


def view_of(values: Array, ranks: Array, source: Source, side: int, place: str = "") -> View:
    """`place` names the part of the input that the arrays hold, if they are not all of it."""
    frame, z = fullest_slice(ranks)
    at, side = [frame, z, 0, 0], min(side, max(source.extent[1:]))
    planes, labels = (panels.view(each, source, side=side, at=at) for each in (values, ranks))
    channels = _telling_channels(planes, labels)
    planes, is_color = planes[channels], source.channel_names[:3] == _RGB and len(planes) == 3
    picture = composite(planes, limits_of(planes, is_color))
    words = [place, *(f"t = {frame}",) * (len(ranks) > 1), *(f"z = {z}",) * (ranks.shape[1] > 1)]
    if len(values) > len(channels):
        numbers = [1 + (source.chosen[c] if source.chosen else c) for c in channels]
        words.append("channels {}, {} and {} as red, green and blue".format(*numbers))
    if picture.width < source.size("x"):
        words.append(f"reduced from {source.size('x')} to {picture.width} pixels across")
    return View(
        picture.size,
        encoded(picture, "jpeg", quality=80 if side > 2 * _SIDES[0] else 55),
        _outlines(panels.view(ranks, source, side=_THUMBNAIL, at=at), picture),
        zlib.compress(np.where(labels > 0, (labels - 1) % 255 + 1, 0).astype(np.uint8).tobytes()),
        ", ".join(filter(None, words)),
    )


def fullest_slice(ranks: Array) -> tuple[int, int]:
    """The frame and slice that have most of the classes, a rare one counting as a common one."""
    stride = max(max(ranks.shape[2:]) // _SAMPLED_SIDE, 1)
    planes = ranks[..., ::stride, ::stride].reshape(math.prod(ranks.shape[:2]), -1)
    counts = np.array([np.bincount(plane, minlength=int(planes.max()) + 1) for plane in planes])
    fullness = np.sqrt(counts[:, 1:] / np.maximum(counts[:, 1:].max(axis=0), 1)).sum(axis=1)
    return divmod(int(fullness.argmax()), ranks.shape[1])


def _telling_channels(planes: Array, labels: Array) -> list[int]:
    """Up to three: those in which the classes explain the largest share of the variance."""
    if len(planes) <= 3:
        return list(range(len(planes)))
    inside, shares = labels > 0, []
    sizes = np.maximum(np.bincount(labels[inside]), 1)
    for plane in planes:
        centered = plane[inside] - plane[inside].mean(dtype=float)
        between = np.sum(np.bincount(labels[inside], centered) ** 2 / sizes)
        shares.append(between / (centered @ centered or 1))
    return sorted(np.argsort(shares)[-3:].tolist())


def _outlines(labels: Array, picture: Picture.Image) -> bytes:
    lines = Picture.fromarray(panels.edges_of(labels).astype(np.uint8))
    lines.putpalette([0, 0, 0, *panels.mark_color(np.asarray(picture.convert("RGB")))])
    return encoded(lines, "png", transparency=0, bits=1)
