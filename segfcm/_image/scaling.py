"""The scalings of `--scale`. Each names, for each channel, the input values that become 0 and 1."""

from dataclasses import replace

import numpy as np

from segfcm._image.image import Box, Image, per_channel
from segfcm._image.tiles import map_rows
from segfcm._text import Message

Intervals = tuple[tuple[float, float], ...]


def fit_intervals(image: Image, kind: str, given: Intervals) -> Intervals:
    """The intervals of a scaling on a working copy. A constant channel is not stretched."""
    if kind == "from":
        if len(given) not in (1, image.channels):
            raise ValueError(
                Message(
                    f"`scale` has intervals for {len(given)} channels, but there are "
                    f"{image.channels}; give one, or one for each channel"
                )
            )
        return given
    if kind == "none":
        return ((0.0, 1.0),) * image.channels
    if kind == "n01":
        inside = slice(None) if image.mask is None else image.mask.ravel()
        moments = [(c[inside].mean(dtype=float), c[inside].std(dtype=float)) for c in image.flat]
        low, width = np.array(moments).T
    else:
        together = kind in ("joint", "balanced")  # they differ in the working copy's units
        low, high = (limit.astype(float) for limit in image.limits)
        width = np.full(image.channels, (high - low).max()) if together else high - low
    width = np.where(width > 0, width, 1)
    if kind == "to":
        ((start, end),) = given
        low, width = low - start * width / (end - start), width / (end - start)
    start, end = image.to_input([low, low + width])
    return tuple(zip(start.tolist(), np.maximum(end, np.nextafter(start, np.inf)).tolist()))  # noqa: B905


def scale_in_place(image: Image, intervals: Intervals) -> Image:
    """A working copy in scaled units. It takes over the buffer, which spoils the one given."""
    start, end = np.broadcast_to(np.array(intervals).T, (2, image.channels))
    shift, factor = per_channel(image.from_input(start)), per_channel(image.unit / (end - start))

    def scale(box: Box) -> None:
        values = image.values[:, *box]
        values -= shift
        values *= factor
        if image.mask is not None:
            values *= image.mask[box]

    map_rows(scale, image.shape, image.channels)
    scaled = replace(image, origin=start, unit=end - start)
    if known := vars(image).get("limits"):  # they need no second pass
        vars(scaled)["limits"] = tuple((each - shift.ravel()) * factor.ravel() for each in known)
    return scaled
