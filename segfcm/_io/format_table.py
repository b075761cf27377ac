"""The table of formats, gathered from the files in `formats/`, and what file names say."""

import re
import zlib
from importlib.util import find_spec
from pathlib import Path, PurePath

from segfcm import _plugins
from segfcm._io import formats
from segfcm._io.source import FileProblem, Format

# A format whose mark is weak comes after those that it could be mistaken for.
FORMATS: list[Format] = sorted(
    (
        row
        for name in _plugins.module_names(formats)
        for row in _plugins.load(formats, name).FORMATS
    ),
    key=lambda row: row.precedence,
)
# Images that cannot be read. In a folder they fail by name, and are not passed over in silence.
UNREAD = (
    ".heic",
    ".heif",
    ".avif",
    ".jxl",
    ".jp2",
    ".czi",
    ".nd2",
    ".lif",
    ".nrrd",
    ".mha",
    ".mhd",
)
READABLE = tuple(dict.fromkeys(suffix for row in FORMATS for suffix in row.suffixes))
WRITERS = {suffix: write for row in FORMATS for suffix, write in row.writers.items()}
WRITABLE = (*sorted(WRITERS), ".zarr")
HEAD = 1024


def recognize(head: bytes) -> Format | None:
    """The format of a file that starts with these `HEAD` bytes, whatever its name."""
    zipped = head.startswith(b"\x1f\x8b")
    if zipped:
        head = unzipped(head)
    for known in FORMATS:
        if (known.zipped or not zipped) and re.match(known.magic, head, re.DOTALL):
            return known
    return None


def unzipped(head: bytes) -> bytes:
    try:
        return zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(head, HEAD)
    except zlib.error:
        return b""


def split_name(path: PurePath) -> tuple[str, str]:
    """The stem, and the suffix in lower case. Digits after a dot stay in the stem."""
    for suffix in (*READABLE, *WRITABLE, *UNREAD):
        if path.name.lower().endswith(suffix) and len(path.name) > len(suffix):
            return path.name[: -len(suffix)], suffix
    if re.fullmatch(r"\.[A-Za-z]{1,4}", path.suffix):
        return path.stem, path.suffix.lower()
    return path.name, ""


def is_zarr(path: Path) -> bool:
    markers = ("zarr.json", ".zarray", ".zgroup")
    return path.suffix.lower() == ".zarr" or any((path / name).is_file() for name in markers)


def require_large_extra(*modules: str) -> None:
    """Refuse in one line where a library of the extra `large` is missing."""
    for name in modules:
        if not find_spec(name):
            raise FileProblem(
                f"Zarr needs {name}; install segfcm with its extra: pip install '.[large]'"
            )
