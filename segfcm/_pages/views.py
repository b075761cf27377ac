"""The picture that a report page shows of each input."""

import io
import math
import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from PIL import Image as Picture

from segfcm._image.image import Array, Box
from segfcm._io.source import Source
from segfcm._pages.drawing import (
    composite,
    edges_of,
    encoded,
    informative_channels,
    is_true_color,
    limits_for,
    mark_color,
    view_of_plane,
)
from segfcm._pages.object_pictures import Table, fullest_place, middles_of

_PAGE_PIXELS = 200_000_000  # in all the views of a page together
_LEAST_SIDE = 256  # pixels of one view
_MOST_SIDE = 1024
_THUMBNAIL_SIDE = 160
_SAMPLED_SIDE = 128  # of a slice, in which its classes are counted
_SHADES = 100  # bytes that objects take in turn, so that two that touch have an outline between
_BANDS = {1: [0], 2: [1, 0, 1], 3: [0, 1, 2]}  # which channel each color of a composite shows


@dataclass(frozen=True)
class View:
    """One slice of an input with its labels.

    Attributes:
        picture: A JPEG.
        outlines: A small PNG to lay over it.
        labels: Deflated bytes, one for each pixel: 0, or a place in `values` from 1.
        values: The label of each byte. Without them, those are the result's own labels.
        channels: Those that it shows, if their contrast was stretched.
        limits: The values (channels, 2) that are black and white.
        numbers: Each object's number, x and y.
    """

    size: tuple[int, int]
    picture: bytes
    outlines: bytes
    labels: bytes
    caption: str
    channels: tuple[int, ...]
    limits: Array
    is_volume: bool
    values: tuple[int, ...] = ()
    numbers: tuple[tuple[int, int, int], ...] = ()


def side_for(inputs: int) -> int:
    """The views of a long run are smaller, so that its page still opens quickly."""
    return int(np.clip(math.sqrt(_PAGE_PIXELS / inputs), _LEAST_SIDE, _MOST_SIDE))


def view_of(
    values: Array, ranks: Array, source: Source, side: int, box: Box | None = None, place: str = ""
) -> View:
    """Of a `box` of the arrays. `place` names the part of the input that they hold."""
    corner = [part.start for part in box] if box else [0] * 4
    if box:
        values = values[:, *box]
        ranks = ranks[box]
        place = "the crop y = {0.start}:{0.stop}, x = {1.start}:{1.stop}".format(*box[2:])
    at = [*fullest_slice(ranks), 0, 0]
    shades = np.where(ranks[at[0], at[1]] > 0, (ranks[at[0], at[1]] - 1) % 255 + 1, 0)
    return _view(values, shades, source, side, at, place, corner)[0]


def view_of_objects(values: Array, numbers: Array, source: Source, table: Table, side: int) -> View:
    """An object has the label 1, or 2 if it is positive."""
    at = fullest_place(numbers)[0]
    plane = numbers[at[0], at[1]]
    shades = np.where(plane > 0, 1 + plane % _SHADES, 0)
    if "positive" in table:
        shades[np.isin(plane, table["object"][table["positive"]])] += _SHADES
    view, side = _view(values, shades, source, side, at, "", [0] * 4)
    middles = middles_of(view_of_plane(numbers, source, side=side, at=at))
    rounded = tuple((number, round(x), round(y)) for number, x, y in middles)
    return replace(view, values=(1,) * _SHADES + (2,) * _SHADES, numbers=rounded)


def _view(
    values: Array,
    shades: Array,
    source: Source,
    side: int,
    at: list[int],
    place: str,
    corner: Sequence[int],
) -> tuple[View, int]:
    """`shades` are the bytes of the slice `at`. It also gives the side that the view has."""
    is_color = is_true_color(values, source)
    part = replace(source, shape=values.shape[1:], axes="tzyx")
    side = min(side, max(part.extent[1:]))
    every = np.broadcast_to(shades.astype(np.uint8), part.extent)
    planes = view_of_plane(values, part, side=side, at=at)
    labels = view_of_plane(every, part, side=side, at=at)
    channels = informative_channels(planes, labels)
    limits = limits_for(planes[channels], source)
    picture = composite(planes[channels], limits)
    words = [place]
    words += [f"{axis} = {corner[i] + at[i]}" for i, axis in enumerate("tz") if part.extent[i] > 1]
    if len(values) > len(channels):
        numbers = [1 + (source.chosen[c] if source.chosen else c) for c in channels]
        words.append("channels {}, {} and {} as red, green and blue".format(*numbers))
    if picture.width < part.size("x"):
        words.append(f"reduced from {part.size('x')} to {picture.width} pixels across")
    view = View(
        size=picture.size,
        picture=_as_jpeg(picture),
        outlines=_outlines(view_of_plane(every, part, side=_THUMBNAIL_SIDE, at=at), picture),
        labels=zlib.compress(labels.tobytes()),
        caption=", ".join(filter(None, words)),
        channels=() if is_color else tuple(channels),
        limits=limits,
        is_volume=source.ndim == 3,
    )
    return view, side


def _as_jpeg(picture: Picture.Image) -> bytes:
    return encoded(picture, "jpeg", quality=80 if max(picture.size) > 2 * _LEAST_SIDE else 65)


def fullest_slice(ranks: Array) -> tuple[int, int]:
    """The frame and slice that have most of the classes, a rare one counting as a common one."""
    stride = max(max(ranks.shape[2:]) // _SAMPLED_SIDE, 1)
    planes = ranks[..., ::stride, ::stride].reshape(math.prod(ranks.shape[:2]), -1)
    counts = np.array([np.bincount(plane, minlength=int(planes.max()) + 1) for plane in planes])
    fullness = np.sqrt(counts[:, 1:] / np.maximum(counts[:, 1:].max(axis=0), 1)).sum(axis=1)
    return divmod(int(fullness.argmax()), ranks.shape[1])


def _outlines(labels: Array, picture: Picture.Image) -> bytes:
    lines = Picture.fromarray(edges_of(labels).astype(np.uint8))
    lines.putpalette([0, 0, 0, *mark_color(np.asarray(picture.convert("RGB")))])
    return encoded(lines, "png", transparency=0, bits=1)


def in_one_range(views: Sequence[View], are_typical: Sequence[bool]) -> list[View]:
    """The views with the same black and white, which those that `are_typical` have between them.

    So a control looks as empty as it is.
    """
    groups = defaultdict[tuple[int, ...], list[int]](list)
    for at, view in enumerate(views):
        groups[view.channels].append(at)
    groups.pop((), None)
    found = list(views)
    for members in groups.values():
        typical = [at for at in members if are_typical[at]] or members
        blacks, whites = np.transpose([views[at].limits for at in typical])
        limits = np.c_[np.quantile(blacks, 0.25, axis=1), np.quantile(whites, 0.75, axis=1)]
        for at in members if len(members) > 1 else ():
            found[at] = _with_limits(views[at], limits)
    return found


def _with_limits(view: View, limits: Array) -> View:
    values = np.linspace(view.limits[:, 0], view.limits[:, 1], 256).T
    levels = (255 * (values - limits[:, :1]) / np.diff(limits)).clip(0, 255).round().astype(int)
    table = levels[_BANDS[len(levels)]].ravel().tolist()
    picture = Picture.open(io.BytesIO(view.picture)).point(table)
    return replace(view, picture=_as_jpeg(picture), limits=limits)
