"""The table of formats, and what file names say."""

import os
import re
import zlib
from importlib.util import find_spec
from pathlib import Path, PurePath
from typing import IO

import numpy as np

from segfcm._io.formats import (
    arrays,
    dicom,
    hdf5,
    medical,
    metaimage,
    microscopes,
    mrc,
    nrrd,
    pictures,
    tiff,
)
from segfcm._io.source import FileProblem, Format, Output, Source, guess_axes, path_of
from segfcm._io.writing import atomic_write

_FAMILIES = (arrays, dicom, hdf5, medical, metaimage, microscopes, mrc, nrrd, pictures, tiff)
FORMATS: list[Format] = [row for family in _FAMILIES for row in family.FORMATS]
# Images that at most a plugin of imageio reads. In a folder they are not passed over in silence.
UNREAD = (".heic", ".heif", ".avif", ".jxl", ".jp2")
POINTS = (".csv", ".tsv", ".txt")  # of scribbles
RAW = (".raw", ".bin", ".vol", ".dat", ".img")
READABLE = tuple(dict.fromkeys(suffix for row in FORMATS for suffix in row.suffixes))
WRITERS = {suffix: write for row in FORMATS for suffix, write in row.writers.items()}
WRITABLE = (*sorted(WRITERS), ".zarr")
HEAD = 1024


def head_of(path: Path) -> bytes:
    """Nothing for what is no file, such as a named pipe, or may not be read."""
    try:
        if not path.is_file():
            return b""
        with open(path, "rb") as file:
            return file.read(HEAD)
    except OSError:
        return b""


def recognize(head: bytes, suffix: str = "") -> Format | None:
    """The format of a file that starts with these `HEAD` bytes. Its suffix only breaks a tie."""
    zipped = head.startswith(b"\x1f\x8b")
    if zipped:
        head = unzipped(head)
    found = [f for f in FORMATS if (f.zipped or not zipped) and re.match(f.magic, head, re.DOTALL)]
    return min(found, key=lambda f: (f.precedence, suffix not in f.suffixes), default=None)


def unzipped(head: bytes) -> bytes:
    try:
        return zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(head, HEAD)
    except zlib.error:
        return b""


def split_name(path: PurePath) -> tuple[str, str]:
    """The stem, and the suffix in lower case. Digits after a dot stay in the stem."""
    lower = path.name.lower()
    for suffix in (*READABLE, *WRITABLE, *UNREAD):
        if lower.endswith(suffix) and len(path.name) > len(suffix):
            return path.name[: -len(suffix)], suffix
    if re.fullmatch(r"\.[A-Za-z]{1,4}", path.suffix):
        return path.stem, path.suffix.lower()
    return path.name, ""


def is_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr" or holds_zarr(path)


def holds_zarr(folder: Path) -> bool:
    return any(os.path.isfile(folder / name) for name in ("zarr.json", ".zarray", ".zgroup"))


def labelled_store(path: Path) -> Path | None:
    """For `IMAGE.zarr/labels/NAME`, where viewers look for labels: that image."""
    return (
        path.parent.parent if path.parent.name == "labels" and is_zarr(path.parent.parent) else None
    )


def require_large_extra(*modules: str, needed_by: str = "Zarr") -> None:
    """Refuse in one line where a library of the extra `large` is missing."""
    for name in modules:
        if not find_spec(name):
            raise FileProblem(
                f"{needed_by} needs {name}; install segfcm with its extra: pip install '.[large]'"
            )


def read_by_plugin(file: IO[bytes], suffix: str) -> Source:
    if suffix in RAW:
        raise FileProblem(
            "it is not an image that segfcm reads; if it holds bare numbers, give their shape "
            "and type, as in --raw 300x512x512,uint16"
        )
    if suffix in READABLE or not suffix:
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


def write(path: Path, output: Output) -> None:
    """Write in the format that the path's suffix names."""
    with atomic_write(path) as file:
        WRITERS[split_name(path)[1]](file, output)
