"""Whose a file is: segfcm's if it has the stamp, or is a table with exactly segfcm's columns."""

import os
import re
from pathlib import Path

from segfcm._io import format_table
from segfcm._io.reading import Input, opened
from segfcm._io.source import STAMP, FileProblem
from segfcm._text import SettingsError

_MODEL = re.compile(rb'\{\s*"format": "segfcm model"')
_LONGEST_HEADER = 1 << 20


def is_own_output(path: Path, head: bytes | None = None) -> bool:
    head = format_table.head_of(path) if head is None else head
    if STAMP.encode() in (format_table.unzipped(head) or head) or _MODEL.match(head):
        return True
    if os.path.isdir(path):
        notes = (path / name for name in ("zarr.json", ".zattrs"))
        return any(STAMP.encode() in f.read_bytes() for f in notes if format_table.head_of(f))
    if not (known := format_table.recognize(head)) or known.name not in ("TIFF", "NumPy", "NRRD"):
        return False
    try:
        with opened(Input(path)) as source:
            return source.record is not None
    except FileProblem:
        return False


def is_free(path: Path, header: str | None = None) -> bool:
    """Whether nothing of the user's is lost if it is written.

    For a table, `header` is a pattern for the first line that segfcm would write there.
    """
    if os.path.isdir(path):
        return not os.listdir(path) or is_own_output(path)
    if not os.path.isfile(path) or not os.path.getsize(path):  # a pipe or a device loses nothing
        return True
    if header is None:
        return is_own_output(path)
    with open(path, encoding="utf-8-sig", errors="replace") as file:
        return bool(re.fullmatch(header, file.readline(_LONGEST_HEADER).rstrip("\n")))


def require_free(path: Path, what: str, header: str | None = None) -> None:
    """For a file of the whole run, such as a report. A folder in its place fails later."""
    if not (os.path.isdir(path) or is_free(path, header)):
        raise SettingsError(
            f"{what} {path} would replace a file that segfcm did not write; "
            "name another, or add --overwrite"
        )


def foreign(path: Path) -> FileProblem:
    return FileProblem(
        f"its output {path} would replace a file that segfcm did not write; "
        "choose another -o, or add --overwrite"
    )
