"""From an array to a file that lines up with an input."""

from pathlib import Path
from typing import IO

import numpy as np

from segfcm._io.atomic import atomic_write
from segfcm._io.formats import split_name
from segfcm._io.source import Source

Array = np.ndarray


def write(
    target: Path | IO[bytes],
    values: Array,
    like: Source,
    record: str | None = "",
    palette: Array | None = None,
    leading: bool = False,
) -> None:
    """Write (c, t, z, y, x) in the format that a path's suffix names, or as a PNG to a stream.

    The file is stamped as segfcm's output, with the `record`, unless that is None. `leading`
    channels are a list of maps, such as memberships, and not colors.
    """
    if not isinstance(target, Path):
        return _encode(target, ".png", values, like, record, palette, leading)
    with atomic_write(target) as file:
        return _encode(file, split_name(target)[1], values, like, record, palette, leading)


def _encode(
    file: IO[bytes],
    suffix: str,
    values: Array,
    like: Source,
    record: str | None,
    palette: Array | None,
    leading: bool,
) -> None:
    tiff = suffix in (".tif", ".tiff")
    if palette is not None and not tiff and values.itemsize > 1:
        values, palette = np.moveaxis(palette[values[0]], -1, 0), None
    if suffix in (".png", ".bmp"):
        from segfcm._io import pictures

        pictures.write(file, suffix, values, like, record, palette)
    elif tiff:
        from segfcm._io import tiff_writing

        tiff_writing.write(file, values, like, record, palette, leading)
    elif suffix == ".npy":
        from segfcm._io import arrays

        arrays.write(file, values, like, leading)
    else:
        from segfcm._io import medical

        medical.write(file, suffix, values, like, record, leading)
