"""Files of a format that is not in the table: imageio may have a plugin for them."""

from typing import IO

import numpy as np

from segfcm._io import format_table
from segfcm._io.source import FileProblem, Source, guess_axes, path_of


def read(file: IO[bytes], suffix: str) -> Source:
    if suffix in format_table.RAW:
        raise FileProblem(
            "it is not an image that segfcm reads; if it holds bare numbers, give their shape "
            "and type, as in --raw 300x512x512,uint16"
        )
    if suffix in format_table.READABLE or not suffix:
        raise FileProblem("it is not an image that segfcm reads; save it as PNG, TIFF or NIfTI")
    import imageio.v3 as iio
    from imageio.config import known_extensions

    def load() -> np.ndarray:
        file.seek(0)
        return iio.imread(path_of(file) or file.read(), extension=suffix)

    try:
        if suffix not in known_extensions:
            raise OSError
        header = iio.improps(path_of(file) or file.read(), extension=suffix)
    except (OSError, ImportError, RuntimeError, ValueError):
        raise FileProblem(
            f"it is not an image that segfcm reads, and no plugin of imageio opens this {suffix} "
            "file; install one that does, or export it as TIFF or OME-TIFF"
        ) from None
    axes, guess = guess_axes(header.shape)
    if axes == "yxc" and header.shape[-1] > 2:
        alphas = (3,) * (header.shape[-1] == 4)
        return Source(header.shape, np.dtype(header.dtype), axes, load, alphas=alphas)
    return Source(header.shape, np.dtype(header.dtype), axes, load, guess=guess)
