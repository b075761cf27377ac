"""Channels of any range as a picture for a browser, with stretched contrast."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image as Picture

from segfcm._image.image import Array

_TAILS, _SAMPLE = (0.002, 0.998), 1 << 16
_GRAY, _GREEN_AND_MAGENTA = [(1, 1, 1)], [(0, 1, 0), (1, 0, 1)]
_TINTS = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 1, 1), (1, 0, 1), (1, 1, 0)]


def limits_of(values: Array, is_color: bool) -> Array:
    """Black and white (channels, 2) for (channels, ...). Those of a color picture are shared."""
    rank = sum(size > 1 for size in values.shape[1:]) or 1
    stride = int((values[0].size / _SAMPLE) ** (1 / rank)) or 1
    strides = (slice(None, None, min(stride, -(-size // 4))) for size in values.shape[1:])
    sample, found = values[:, *strides].reshape(len(values), -1).astype(float), []
    for seen in [sample] * len(sample) if is_color else sample:
        finite = seen[np.isfinite(seen)]
        low, high = np.quantile(finite, _TAILS) if finite.size else (0, 1)
        if low == high:  # nearly all is background
            low, high = finite.min(), finite.max()
        found.append((low, high if high > low else low + max(abs(low), 1)))
    return np.array(found)


def composite(planes: Sequence[Array] | Array, limits: Array) -> Picture.Image:
    """One channel is gray, two are green and magenta, and more are red, green, blue and so on."""
    tints = {1: _GRAY, 2: _GREEN_AND_MAGENTA}.get(len(planes), _TINTS * len(planes))
    colors = np.zeros((3, *planes[0].shape), np.uint8)
    for plane, (black, white), tint in zip(planes, limits, tints, strict=False):
        levels = np.nan_to_num((plane - black) * (255 / (white - black))).clip(0, 255)
        for color in np.flatnonzero(tint):
            np.maximum(colors[color], levels.astype(np.uint8), out=colors[color])
    return Picture.fromarray(colors[0] if len(planes) == 1 else np.dstack(list(colors)))


def encoded(picture: Picture.Image, format: str, **options: Any) -> bytes:
    picture.save(file := io.BytesIO(), format, **options)
    return file.getvalue()
