"""From an array of any type and range to the working copy."""

import math
from dataclasses import dataclass

import numpy as np

from segfcm._prepare.grid import Box, Grid
from segfcm._prepare.noise import add_noise
from segfcm._settings import Settings

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # ITU-R BT.601
_HUGE = 1e9  # in units of the typical spread; squares of squares must fit float32


class NothingInside(ValueError):
    """No pixel is both inside the mask and a number."""


@dataclass(frozen=True)
class Scene:
    """An input as (channels, frames, z, y, x), with a mask (frames, z, y, x).

    The `rank` is 1 for a table, 2 for a picture and 3 for a volume. For `corners` and `extent`,
    see `Grid`.
    """

    values: np.ndarray
    mask: np.ndarray | None = None
    spacing: tuple[float, ...] = (1.0, 1.0, 1.0)
    rank: int = 2
    corners: np.ndarray | None = None
    extent: tuple[int, ...] | None = None

    @property
    def has_pixels(self) -> bool:
        """Whether any pixel is both inside the mask and finite."""
        finite = np.isfinite(self.values).all(axis=0)
        return bool(finite.any() if self.mask is None else (finite & self.mask).any())


@dataclass(frozen=True)
class Crop:
    """The `box` that a grid fills in an image of `shape` (frames, z, y, x)."""

    box: Box
    shape: tuple[int, ...]

    def undone(self, values: np.ndarray) -> np.ndarray:
        """Put (..., frames, z, y, x) back in its place."""
        if values.shape[-4:] == self.shape:
            return values
        whole = np.zeros((*values.shape[:-4], *self.shape), values.dtype)
        whole[(slice(None),) * (values.ndim - 4) + self.box] = values
        return whole


def as_mask(values: np.ndarray) -> np.ndarray:
    """True where a value is neither 0 nor NaN."""
    return (values != 0) & (values == values) if values.dtype.kind == "f" else values != 0


def nonzero(values: np.ndarray) -> np.ndarray:
    """True for the pixels of (channels, ...) that are not 0 in every channel."""
    return np.asarray(as_mask(values).any(axis=0))


def lift(scene: Scene, settings: Settings) -> tuple[Grid, Crop]:
    """The working copy, cropped to the pixels that are masked in and finite."""
    image, mask = scene.values, scene.mask
    shape = image.shape[1:]
    if image.dtype.kind == "f" and not (np.isfinite(image.min()) and np.isfinite(image.max())):
        finite = np.isfinite(image).all(axis=0)
        if not finite.any():
            raise NothingInside("no pixel is a finite number; check how the image was made")
        mask = finite if mask is None else mask & finite
    box = _bounds(mask) if mask is not None else tuple(slice(0, size) for size in shape)
    image = image[:, *box]
    inside = None if mask is None or mask[box].all() else np.ascontiguousarray(mask[box])
    if image.dtype == bool:
        image = image.astype(np.uint8)
    if inside is not None:
        first = [slice(at, at + 1) for at in np.unravel_index(inside.argmax(), inside.shape)]
        image = np.where(inside, image, image[:, *first])
    if settings.gray and len(image) > 1:
        weights = _LUMA if len(image) == 3 else np.full(len(image), 1 / len(image), np.float32)
        image = np.tensordot(weights, image, 1)[None]
    if settings.noise:
        image = add_noise(image, settings.noise, settings.seed, inside)
    values, origin, unit = _as_float32(image)
    if inside is not None:
        values *= inside
    small = len(image) == 1 and image.dtype.kind in "iu" and image.itemsize <= 2
    corners = scene.corners
    if corners is not None:
        corners = corners[box[0]] + [part.start for part in box[1:]]
    codes = image[0] if small else None
    grid = Grid(values, origin, unit, inside, scene.spacing, corners, scene.extent, codes)
    return grid, Crop(box, shape)


def _bounds(mask: np.ndarray) -> Box:
    box = []
    for axis in range(mask.ndim):
        filled = np.flatnonzero(mask.any(axis=tuple(a for a in range(mask.ndim) if a != axis)))
        if not filled.size:
            raise NothingInside("the mask leaves no pixel; give a mask that covers the image")
        box.append(slice(int(filled[0]), int(filled[-1]) + 1))
    return tuple(box)


def _as_float32(image: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Values near 1, with the origin and unit that undo it, so that no range loses precision."""
    channels = len(image)
    if image.dtype.kind in "iu" and image.itemsize <= 2:
        return image.astype(np.float32, order="C"), np.zeros(channels), 1.0
    stride = tuple(slice(None, None, 1 + size // 96) for size in image.shape[1:])
    seen = image[:, *stride].reshape(channels, -1).astype(float)
    low, middle, high = np.quantile(seen, (0.02, 0.5, 0.98), axis=1, method="nearest")
    if not np.any(high > low):
        low, high = (limit(image, axis=(1, 2, 3, 4)).astype(float) for limit in (np.min, np.max))
    spread = float((high / 2 - low / 2).max())
    origin = np.where(np.abs(middle) > 64 * (high / 2 - low / 2), middle, 0)
    unit = 2.0 ** max(math.frexp(spread)[1] - 1, -1000) if spread else 1.0
    values = np.empty(image.shape, np.float32)
    exact = np.float32 if image.dtype == np.float32 and 1e-30 < unit < 1e30 else np.float64
    with np.errstate(over="ignore"):
        for out, channel, zero in zip(values, image, origin, strict=True):
            shifted = np.subtract(channel, zero, dtype=exact) if zero else channel
            np.multiply(shifted, 1 / unit, out=out, dtype=exact, casting="same_kind")
    return np.clip(values, -_HUGE, _HUGE, out=values), origin, unit
