"""Whether images are in the units that a model's centers are in."""

from dataclasses import dataclass

import numpy as np

from segfcm._image.image import Array, Image
from segfcm._image.sampling import sample_pixels

_TOP_QUANTILE = 0.999  # stands for the brightest pixels, without the hot ones
_FAR_SPANS = 2  # a pixel farther than this many spans of the centers from all of them is far
_UNIT_RATIO = 16  # 8 bits against 12: the least that two common units differ by
_OVERSHOOT = 1.5  # noise and ringing take float values beyond their nominal range


@dataclass(frozen=True)
class ValueRange:
    """The size of an image's large values, and a name for the units that they suggest."""

    top: float
    units: str


def value_range(image: Image) -> ValueRange:
    """Of an image as it was read."""
    seen = _finite_sample(image)
    top = float(np.quantile(np.abs(seen), _TOP_QUANTILE)) if seen.size else 0.0
    if image.values.dtype.kind in "iu" and image.values.itemsize <= 2:
        return ValueRange(top, f"{8 * image.values.itemsize}-bit")
    return ValueRange(top, _units_up_to(top))


def mixed_units_warnings(ranges: list[ValueRange]) -> list[str]:
    """A warning if images that are to share their classes seem to be in different units."""
    ranges = [found for found in ranges if found.top] or ranges
    low, high = min(ranges, key=lambda r: r.top), max(ranges, key=lambda r: r.top)
    if low.units == high.units or high.top <= _UNIT_RATIO * low.top:
        return []
    return [
        f"the images seem to mix units: some reach {low.top:.4g} ({low.units}) and some "
        f"{high.top:.4g} ({high.units}), so the classes will separate the images and not their "
        "contents; convert them to one kind"
    ]


def other_units_warnings(image: Image, centers: Array) -> list[str]:
    """A warning if an image as it was read seems not to be in the units of the centers."""
    seen, own = _finite_sample(image), value_range(image)
    seen = seen[:, seen.any(axis=0)]  # 0 is the same in all units
    if not seen.size:
        return []
    low, high = centers.min(axis=0)[:, None], centers.max(axis=0)[:, None]
    beyond = np.hypot.reduce(np.abs(seen - np.clip(seen, low, high)), axis=0)  # squares overflow
    far = np.median(beyond) > _FAR_SPANS * np.hypot.reduce((high - low).ravel())
    top = float(np.abs(centers).max())
    theirs = _units_up_to(top)
    # A dark image may just lack the bright classes, unless its very type cannot hold them.
    squeezed = own.top * _UNIT_RATIO < top and (own.units != theirs or own.top < low.max() / 2)
    if not (far or squeezed):
        return []
    cause = "its values are scaled or shifted against those that the model was fitted on"
    if own.units != theirs:
        cause = f"it seems to be {own.units}, and the model {theirs}"
    return [
        f"its values reach {own.top:.4g}, but the centers lie between {centers.min():.4g} and "
        f"{centers.max():.4g}: {cause}; convert it to the model's units, or fit another model"
    ]


def _units_up_to(top: float) -> str:
    return "0-1" if top <= _OVERSHOOT else "8-bit" if top <= _OVERSHOOT * 255 else "16-bit"


def _finite_sample(image: Image) -> Array:
    seen = sample_pixels(image, 4096).astype(float)
    return seen[:, np.isfinite(seen).all(axis=0)]
