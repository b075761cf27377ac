"""NumPy's `.npy` files. Pickles are never loaded."""

import os
from typing import IO

import numpy as np
from numpy.lib import format as npy

from segfcm._io.source import FileProblem, Format, Output, Source, from_canonical, guess_axes


def read(file: IO[bytes]) -> Source:
    first = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise FileProblem("it holds pickled objects, which are unsafe to load; save plain numbers")

    def load() -> np.ndarray:
        file.seek(0)
        return np.load(file, allow_pickle=False)

    axes, guess = guess_axes(shape)
    path = getattr(file, "name", None)
    lazy = (lambda: _Remapped(path)) if isinstance(path, str) and os.path.isfile(path) else None
    return Source(shape, dtype, axes, load, lazy, guess=guess)


class _Remapped:
    """Slices of a file on disk. A lasting memory map would come to hold every page that it read."""

    def __init__(self, path: str) -> None:
        self._path = path

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return np.array(np.load(self._path, mmap_mode="r", allow_pickle=False)[index])


def write(file: IO[bytes], output: Output) -> None:
    """Write in the input's order of axes, with `leading` channels first."""
    values, like = output.in_colors().values, output.like
    if output.leading:
        axes, shape = "c" + like.label_axes, (len(values), *like.label_shape)
    elif len(values) > 1:
        axes, shape = like.label_axes + "c", (*like.label_shape, len(values))
        if like.size("c") == len(values):
            axes, shape = like.axes, like.shape
    else:
        axes, shape = like.label_axes, like.label_shape
    np.save(file, from_canonical(values, axes, shape), allow_pickle=False)


FORMATS = (Format("NumPy", rb"\x93NUMPY", (".npy",), read, ".npy", {".npy": write}),)
