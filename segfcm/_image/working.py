"""From an image of any type and range to its float32 working copy, and the scalings of that."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from segfcm._image.image import Array, Box, Image, crop_layer, per_channel
from segfcm._image.pixels import neighborhoods
from segfcm._image.tiles import map_rows
from segfcm._text import Message

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # ITU-R BT.601
_LARGEST_VALUE = 1e9  # in units of the typical spread; squares of squares must fit float32
_LARGEST_OFFSET = 64  # spreads; a larger offset is taken out, since it would cost precision
UNLIKE_UNITS = 4  # a ratio of two channels' units that the colors of one camera do not reach
_RANGE_AS_NOISE = 0.05  # of a channel's range: its unit where it has no noise


Intervals = tuple[tuple[float, float], ...]


class NothingInside(ValueError):
    """No pixel is both inside the mask and a number."""


@dataclass(frozen=True)
class Crop:
    """The `box` that a working copy fills in an image of `shape` (frames, z, y, x)."""

    box: Box
    shape: tuple[int, ...]

    def undone(self, values: Array) -> Array:
        """Put (..., frames, z, y, x) back in its place, with zeros around it."""
        if values.shape[-4:] == self.shape:
            return values
        whole = np.zeros((*values.shape[:-4], *self.shape), values.dtype)
        crop_layer(whole, self.box)[...] = values
        return whole


def crop_to_mask(image: Image) -> tuple[Image, Crop]:
    """The box around the pixels that are masked in and finite. The rest take one's value."""
    values = image.values
    if values.dtype.kind == "f" and not (np.isfinite(values.min()) and np.isfinite(values.max())):
        finite = np.isfinite(values).all(axis=0)
        if not finite.any():
            raise NothingInside("no pixel is a finite number; check how the image was made")
        image = image.within(finite)
    whole = tuple(slice(0, size) for size in image.shape)
    crop = Crop(whole if image.mask is None else bounds(image.mask), image.shape)
    image = image.crop(crop.box)
    values = image.values
    layers = dict(image.layers)
    if values.dtype == bool:
        values = values.astype(np.uint8)
    if (mask := layers.pop("mask", None)) is not None and not mask.all():
        layers["mask"] = mask = np.ascontiguousarray(mask)
        first = [slice(at, at + 1) for at in np.unravel_index(mask.argmax(), mask.shape)]
        values = np.where(mask, values, values[:, *first])
    return replace(image, values=values, layers=layers), crop


def bounds(mask: Array) -> Box:
    box = []
    for axis in range(mask.ndim):
        filled = np.flatnonzero(mask.any(axis=tuple(a for a in range(mask.ndim) if a != axis)))
        if not filled.size:
            raise NothingInside("the mask leaves no pixel; give a mask that covers the image")
        box.append(slice(int(filled[0]), int(filled[-1]) + 1))
    return tuple(box)


def is_gray_as_rgb(image: Image) -> bool:
    """Whether an image has three channels that are all the same."""

    def same(values: Array) -> bool:
        floats = values.dtype.kind == "f"
        return all(np.array_equal(values[0], other, floats) for other in values[1:])

    return image.channels == 3 and same(image.values[..., ::8, ::8]) and same(image.values)


def to_gray(image: Image) -> Image:
    """Brightness alone: the luma of three channels, else their mean."""
    if image.channels == 1 or is_gray_as_rgb(image):
        return image.with_values(image.values[:1])
    count = image.channels
    weights = _LUMA if count == 3 else np.full(count, 1 / count, np.float32)
    return image.with_values(np.tensordot(weights, image.values, 1)[None])


def with_channels(image: Image, channels: int) -> Image:
    """A gray image with so many equal channels."""
    if image.channels > 1 or channels == 1:
        return image
    return image.with_values(np.broadcast_to(image.values, (channels, *image.shape)))


def working_copy(image: Image, separate_units: bool = False) -> Image:
    """A float32 copy of finite values, near 1 so that no range loses precision.

    With `separate_units`, each channel is measured in its `channel_units`, so that whatever is
    estimated on the copy does not depend on the channels' units.
    """
    stored = image.values
    separate_units = separate_units and image.channels > 1
    small_integers = stored.dtype.kind in "iu" and stored.itemsize <= 2
    if small_integers and not separate_units:
        origin = np.zeros(image.channels)
        unit = np.ones(image.channels)
    else:
        origin, unit = _origin_and_unit(stored, separate_units)
        if separate_units:
            unit = np.where((own := channel_units(image)) > 0, own, unit)
    values = np.empty(stored.shape, np.float32)

    def convert(box: Box) -> None:
        out = values[:, *box]
        if small_integers and not separate_units:
            out[...] = stored[:, *box]
        else:
            _as_float32(stored[:, *box], origin, unit, not separate_units, out)
        if image.mask is not None:
            out *= image.mask[box]

    map_rows(convert, image.shape, image.channels)
    codes = stored[0] if small_integers and image.channels == 1 else None
    return replace(
        image, values=values, origin=origin, unit=unit, separate_units=separate_units, codes=codes
    )


def channel_units(image: Image) -> Array:
    """For each channel, a length that scales with it: its noise, or a small share of its range.

    Measured so, a channel that holds only noise counts for little. A constant one gets 0.
    """
    pairs = neighborhoods(image, np.array([(0, 0, 0), (0, 0, 1)]), 4096)[0]
    pairs = pairs.astype(float)[:, :, np.isfinite(pairs).all(axis=(0, 1))]
    if not pairs.size:
        return np.zeros(image.channels)
    low, high = np.quantile(pairs[:, 0], (0.005, 0.995), axis=1)
    noise = np.median(np.abs(pairs[:, 1] - pairs[:, 0]), axis=1)  # about σ
    return np.hypot(noise, _RANGE_AS_NOISE * (high - low))


def _origin_and_unit(stored: Array, separate_units: bool) -> tuple[Array, Array]:
    stride = tuple(slice(None, None, 1 + size // 96) for size in stored.shape[1:])
    seen = stored[:, *stride].reshape(len(stored), -1).astype(float)
    low, middle, high = np.quantile(seen, (0.02, 0.5, 0.98), axis=1, method="nearest")
    flat = high <= low
    if flat.all() or (separate_units and flat.any()):
        least, most = (limit(stored, axis=(1, 2, 3, 4)) for limit in (np.min, np.max))
        low = np.where(flat, least, low)
        high = np.where(flat, most, high)
    spreads = high / 2 - low / 2
    origin = np.where(np.abs(middle) > _LARGEST_OFFSET * spreads, middle, 0)
    if separate_units:
        return origin, np.where(spreads > 0, spreads, 1)
    spread = float(spreads.max())
    unit = 2.0 ** max(math.frexp(spread)[1] - 1, -1000) if spread else 1.0
    return origin, np.full(len(stored), unit)


def _as_float32(stored: Array, origin: Array, unit: Array, power_of_two: bool, out: Array) -> None:
    """Rounded as `Image.from_input` is, so that a limit in the input's units meets its pixels."""
    narrow = stored.dtype == np.float32 and power_of_two and 1e-30 < unit[0] < 1e30
    exact = np.float32 if narrow else np.float64
    zero, size = (numbers.astype(exact).reshape(-1, 1, 1, 1, 1) for numbers in (origin, unit))
    with np.errstate(over="ignore"):
        shifted = np.subtract(stored, zero, dtype=exact) if origin.any() else stored
        np.divide(shifted, size, out=out, dtype=exact, casting="same_kind")
    np.clip(out, -_LARGEST_VALUE, _LARGEST_VALUE, out=out)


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
        low = low - start * width / (end - start)
        width = width / (end - start)
    start, end = image.to_input([low, low + width])
    return tuple(zip(start.tolist(), np.maximum(end, np.nextafter(start, np.inf)).tolist()))  # noqa: B905


def scale_in_place(image: Image, intervals: Intervals) -> Image:
    """A working copy in scaled units. It takes over the buffer, which spoils the one given."""
    start, end = np.broadcast_to(np.array(intervals).T, (2, image.channels))
    shift = per_channel(image.from_input(start))
    factor = per_channel(image.unit / (end - start))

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


def add_noise(
    values: np.ndarray,
    noises: Iterable[tuple[str, float]],
    seed: int,
    mask: np.ndarray | None = None,
) -> np.ndarray:
    """A float copy of (channels, ...) with each (kind, percent) of noise added in turn.

    Both kinds are relative to the clean image's range. p% Gaussian noise has the variance
    p/100 · range² and is not clipped. p% salt and pepper sets p/2 % of the pixels to the minimum
    and as many to the maximum.
    """
    kept = values if mask is None else values[:, mask]
    low = float(kept.min())
    high = float(kept.max())
    noisy = values.astype(np.result_type(values.dtype, np.float32), order="C")
    flat = noisy.reshape(len(noisy), -1)
    random = np.random.default_rng(seed)
    for kind, percent in noises:
        if kind == "gaussian":
            deviation = noisy.dtype.type((percent / 100) ** 0.5 * (high - low))
            flat += deviation * random.standard_normal(flat.shape, np.float32)
        else:
            each = round(flat.shape[1] * percent / 200)
            hit = random.choice(flat.shape[1], min(2 * each, flat.shape[1]), replace=False)
            flat[:, hit[:each]], flat[:, hit[each:]] = low, high
    return noisy
