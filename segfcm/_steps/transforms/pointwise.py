"""What the transforms share that map each pixel on its own."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from segfcm._image.image import Array, Image, per_channel
from segfcm._threads import parallel_map

_CHUNK_VALUES = 1 << 17


def mapped(
    image: Image, function: Callable[[Array], Array], unit: ArrayLike = 1, origin: ArrayLike = 0
) -> Image:
    """A working copy in new units, after a function of pixels (channels, n)."""
    flat, mask = image.flat, None if image.mask is None else image.mask.ravel()
    out = np.empty((len(function(flat[:, :1])), flat.shape[1]), np.float32)
    step = max(_CHUNK_VALUES // len(flat), 1 << 10)

    def fill(at: int) -> None:
        part = slice(at, at + step)
        out[:, part] = function(flat[:, part])
        if mask is not None:
            out[:, part] *= mask[part]

    parallel_map(fill, range(0, flat.shape[1], step))
    return image.in_new_units(out.reshape(-1, *image.shape), unit, origin)


def share_of(image: Image, full: ArrayLike) -> Callable[[Array], Array]:
    """A function from working values (channels, n) to shares of `full` in the input's units."""
    slope, offset = per_channel(image.unit / full, 2), per_channel(image.origin / full, 2)
    return lambda values: values * slope + offset
