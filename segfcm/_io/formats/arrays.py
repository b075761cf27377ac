"""NumPy's `.npy` files, and raw volumes. Pickles are never loaded."""

import math
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from segfcm._io.options import RawLayout
from segfcm._io.source import (
    STAMP,
    FileProblem,
    Format,
    Output,
    Source,
    from_canonical,
    guess_axes,
    path_of,
)

_TRAILER = f"\n{STAMP}: ".encode()  # the header has no room for a stamp; NumPy ignores what follows


def read(file: IO[bytes]) -> Source:
    first = npy.read_magic(file) == (1, 0)
    shape, by_columns, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
        file
    )
    if dtype.hasobject:
        raise FileProblem("it holds pickled objects, which are unsafe to load; save plain numbers")
    lazy = mapped(path_of(file), dtype, file.tell(), shape, "F" if by_columns else "C")
    file.seek(math.prod(shape) * dtype.itemsize, os.SEEK_CUR)
    record = file.read().decode() if file.read(len(_TRAILER)) == _TRAILER else None

    def load() -> np.ndarray:
        file.seek(0)
        return np.load(file, allow_pickle=False)

    axes, guess = guess_axes(shape)
    return Source(shape, dtype, axes, load, lazy, guess=guess, record=record)


def read_raw(file: IO[bytes], layout: RawLayout) -> Source:
    shape = layout.shape
    dtype = np.dtype(layout.dtype)
    offset = layout.offset
    wanted = offset + math.prod(shape) * dtype.itemsize
    size = file.seek(0, os.SEEK_END)
    if size != wanted:
        raise FileProblem(
            f"it has {size:,} bytes, but --raw describes {wanted:,}; check the shape and the type"
        )

    def load() -> np.ndarray:
        file.seek(offset)
        return np.frombuffer(file.read(), dtype).reshape(shape)

    lazy = mapped(path_of(file), dtype, offset, shape)
    axes, guess = ("zyx", None) if len(shape) == 3 and shape[2] > 4 else guess_axes(shape)
    return Source(shape, dtype, axes, load, lazy, guess=guess)


def mapped(
    path: Path | None, dtype: np.dtype, offset: int, shape: tuple[int, ...], order: Any = "C"
) -> Callable[[], Any] | None:
    """A `Source.lazy` for bare numbers in a file; None for a pipe."""
    if not path:
        return None
    return partial(_Remapped, partial(np.memmap, path, dtype, "r", offset, shape, order))


class _Remapped:
    """Slices of a file on disk. A lasting memory map would come to hold every page that it read."""

    def __init__(self, mapped: Callable[[], np.ndarray]) -> None:
        self._mapped = mapped

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return np.array(self._mapped()[index])


def write(file: IO[bytes], output: Output) -> None:
    """Write in the input's order of axes, with `leading` channels first."""
    values = output.in_colors().values
    like = output.like
    if output.leading:
        axes = "c" + like.label_axes
        shape = (len(values), *like.label_shape)
    elif len(values) > 1:
        axes = like.label_axes + "c"
        shape = (*like.label_shape, len(values))
        if like.size("c") == len(values):
            axes = like.axes
            shape = like.shape
    else:
        axes = like.label_axes
        shape = like.label_shape
    np.save(file, from_canonical(values, axes, shape), allow_pickle=False)
    if output.record is not None:
        file.write(_TRAILER + output.record.encode())


FORMATS = (Format("NumPy", rb"\x93NUMPY", (".npy",), read, ".npy", {".npy": write}),)
