"""An image with everything that is cropped and tiled together with its pixels."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from segfcm._threads import parallel_map

Array = np.ndarray
Box = tuple[slice, ...]  # along (frames, z, y, x)
_CHUNK = 1 << 19  # values that stay in the cache from one pass to the next


@dataclass(frozen=True)
class Placement:
    """Where frames were cut from a larger image: `corners` (frames, 3) in its `extent`.

    `evenly` has places (3, n) from all over that image, if the frames are not evenly spread.
    """

    corners: Array
    extent: tuple[int, ...]
    evenly: Array | None = None


@dataclass(frozen=True)
class Image:
    """Pixels as (channels, frames, z, y, x).

    Frames, such as time points, share their classes and are not neighbors. An image as it is read
    has values of any type. Its working copy has float32 values that are 0 outside the mask.

    Attributes:
        layers: Further inputs for each pixel, by name, each (..., frames, z, y, x).
        spacing: The size of a pixel along z, y and x.
        ndim: 1 for the rows of a table, 2 for a picture, 3 for a volume.
        origin, unit: For each channel, a value in the input's units is origin + unit · value.
        separate_units: Whether the channels' units have nothing to do with each other.
        logarithmic: Whether a transform has turned factors into sums.
        placement: Set if the frames are parts of a larger image.
        codes: The input's own pixels, while they are gray integers of at most 16 bits that no step
            has changed.
        remarks: Sentences on how its pixels were picked, for the result's reasons.
        name: Its file, for messages about several images.
    """

    values: Array
    layers: Mapping[str, Array] = field(default_factory=dict)
    spacing: tuple[float, ...] = (1.0, 1.0, 1.0)
    ndim: int = 2
    origin: Array = field(default_factory=lambda: np.zeros(1))
    unit: Array = field(default_factory=lambda: np.ones(1))
    separate_units: bool = False
    logarithmic: bool = False
    placement: Placement | None = None
    codes: Array | None = None
    remarks: tuple[str, ...] = ()
    name: str = ""
    most_pixels: float = math.inf  # that there is memory to work on in one piece

    @property
    def mask(self) -> Array | None:
        """True for the pixels that are to be labelled; None if all are."""
        return self.layers.get("mask")

    @cached_property
    def marks(self) -> Array:
        """The layer `scribbles` inside the mask."""
        marks = self.layers["scribbles"]
        return marks if self.mask is None else marks * self.mask

    @property
    def channels(self) -> int:
        return len(self.values)

    @property
    def shape(self) -> tuple[int, ...]:
        """(frames, z, y, x)"""
        return self.values.shape[1:]

    @property
    def extent(self) -> tuple[int, ...]:
        """(z, y, x) of the whole image, of which this may be a part."""
        return self.placement.extent if self.placement else self.shape[1:]

    @property
    def is_table(self) -> bool:
        return self.ndim == 1

    @property
    def flat(self) -> Array:
        """(channels, pixels)"""
        return self.values.reshape(self.channels, -1)

    @cached_property
    def count(self) -> int:
        """The number of pixels inside the mask."""
        return self.values[0].size if self.mask is None else int(np.count_nonzero(self.mask))

    @property
    def has_pixels(self) -> bool:
        """Whether any pixel is both inside the mask and finite."""
        if self.values.dtype.kind != "f":
            return self.count > 0
        if self.mask is None and self.values.size and np.isfinite(self.values[:, 0, 0, 0, 0]).all():
            return True
        finite = np.isfinite(self.values).all(axis=0)
        return bool(finite.any() if self.mask is None else (finite & self.mask).any())

    @property
    def relative_spacing(self) -> tuple[float, ...]:
        """The spacing in finest pixels; infinite along an axis of length 1."""
        lengths = [
            s if n > 1 else np.inf for s, n in zip(self.spacing, self.shape[1:], strict=True)
        ]
        finest = min(*lengths, max(self.spacing))
        return tuple(length / finest for length in lengths)

    @property
    def window_radii(self) -> tuple[int, ...]:
        """1 for each axis that a 3×3 window spans: neither flat nor at least twice as coarse."""
        return tuple(int(step < 2) for step in self.relative_spacing)

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """The least and greatest value of each channel of a working copy."""
        flat = self.flat
        inside = None if self.mask is None else self.mask.ravel()
        step = max(_CHUNK // self.channels, 1 << 10)

        def of_chunk(at: int) -> tuple[Array, Array]:
            part = flat[:, at : at + step]
            part = part if inside is None else part.compress(inside[at : at + step], axis=1)
            return part.min(axis=1, initial=np.inf), part.max(axis=1, initial=-np.inf)

        lows, highs = zip(*parallel_map(of_chunk, range(0, flat.shape[1], step)), strict=True)
        return np.min(lows, axis=0), np.max(highs, axis=0)

    def with_values(self, values: Array) -> "Image":
        """The same image after a step has changed its pixels."""
        return replace(self, values=values, codes=None)

    def in_new_units(self, values: Array, unit: ArrayLike = 1, origin: ArrayLike = 0) -> "Image":
        """The same image after a step has turned its pixels into other quantities."""
        unit, origin = (np.broadcast_to(np.asarray(x, float), len(values)) for x in (unit, origin))
        separate = bool(np.ptp(unit))
        return replace(self.with_values(values), origin=origin, unit=unit, separate_units=separate)

    def with_layer(self, name: str, values: Array) -> "Image":
        return replace(self, layers={**self.layers, name: values})

    def without_layer(self, name: str) -> "Image":
        return replace(self, layers={key: self.layers[key] for key in self.layers if key != name})

    def within(self, mask: Array | None) -> "Image":
        """The same image with its mask narrowed to the pixels where `mask` is true."""
        if mask is None:
            return self
        return self.with_layer("mask", mask if self.mask is None else self.mask & mask)

    def crop(self, box: Box) -> "Image":
        """A view of a box, with its layers."""
        placement = self.placement
        if placement:
            corners = placement.corners[box[0]] + [part.start for part in box[1:]]
            placement = replace(placement, corners=corners)
        return replace(
            self,
            values=self.values[:, *box],
            layers={name: crop_layer(layer, box) for name, layer in self.layers.items()},
            placement=placement,
            codes=None if self.codes is None else self.codes[box],
        )

    def placed(self) -> "Image":
        """The same image, whose crops will remember where in it they lie."""
        whole = Placement(np.zeros((self.shape[0], 3), int), self.shape[1:])
        return replace(self, placement=self.placement or whole)

    def places(self, pixels: Array) -> Array:
        """z, y and x in the whole image, of the pixels with these flat indices."""
        frame, *position = np.unravel_index(pixels, self.shape)
        return np.array(position) + (self.placement.corners[frame].T if self.placement else 0)

    def representing(self, evenly: Array) -> "Image":
        """The same blocks, which know of places (3, n) from all over their image."""
        assert self.placement
        return replace(self, placement=replace(self.placement, evenly=evenly))

    def brightness(self) -> "Image":
        """The mean of the channels in the input's units."""
        if self.channels == 1:
            return self
        unit = self.unit.mean(keepdims=True)
        values = self.values * per_channel(self.unit / unit) if self.separate_units else self.values
        mean = values[:1] + values[1]  # twice as quick as `mean`, which divides in float64
        for channel in values[2:]:
            mean += channel
        mean /= self.channels
        return replace(self, values=mean, origin=self.origin.mean(keepdims=True), unit=unit)

    def to_input(self, points: ArrayLike) -> Array:
        """Rows (..., channels) of values, in the input's units."""
        return self.origin + self.unit * np.asarray(points, float)

    def from_input(self, points: ArrayLike) -> Array:
        return (np.asarray(points, float) - self.origin) / self.unit

    def in_input_units(self) -> "Image":
        """A working copy as if it had been read: its values are in the input's units."""
        values = np.moveaxis(self.to_input(np.moveaxis(self.values, 0, -1)), -1, 0)
        return Image(values, self.layers, self.spacing, self.ndim, placement=self.placement)


def crop_layer(layer: Array, box: Box) -> Array:
    """A view of a box of (..., frames, z, y, x)."""
    return layer[(slice(None),) * (layer.ndim - len(box)) + box]


def per_channel(numbers: ArrayLike, axes: int = 5) -> Array:
    """One float32 for each channel, shaped to meet an array that has `axes` axes."""
    return np.asarray(numbers, np.float32).reshape(-1, *[1] * (axes - 1))


def as_mask(values: Array) -> Array:
    """True where a value is neither 0 nor NaN."""
    return (values != 0) & (values == values) if values.dtype.kind == "f" else values != 0


def as_labels(values: Array) -> Array | None:
    """The values in the smallest unsigned type, if they are whole numbers that a label can be."""
    if not 0 <= values.min() <= values.max() <= 65_535:
        return None
    labels = values.astype(np.min_scalar_type(int(values.max())), copy=False)
    return labels if values.dtype.kind != "f" or np.array_equal(labels, values) else None


def nonzero(values: Array) -> Array:
    """True for the pixels of (channels, ...) that are not 0 in every channel."""
    return np.asarray(as_mask(values).any(axis=0))
