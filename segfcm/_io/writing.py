"""Files that appear whole or not at all, and tables in which users' text stays text."""

import csv
import io
import json
import math
import os
import re
import socket
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import IO, Any

_PREFIX = f".segfcm-{zlib.crc32(socket.gethostname().encode()):08x}-"
_serial = count()


_HARMLESS = re.compile(r"[-+]?[\d.,' \xa0]*([eE][-+]?\d+)?%?")


class CannotWrite(ValueError):
    """An output could not be written. The message names it."""


@contextmanager
def atomic_write(path: Path) -> Iterator[IO[bytes]]:
    """Write to a hidden file beside `path`, which takes its name only once it is complete."""
    with writing_to(path):
        if path.exists() and not path.is_file():  # a pipe or a device; a folder fails at once
            with open(path, "wb") as file:
                yield file
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f"{_PREFIX}{os.getpid()}-{next(_serial)}.part")
        try:
            with open(partial, "wb") as file:
                yield file
            os.replace(partial, path)
        finally:
            with suppress(OSError):
                partial.unlink()


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Turn the system's errors into a `CannotWrite`."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        cause = (
            "a file stands in its path" if isinstance(error, FileExistsError) else error.strerror
        )
        raise CannotWrite(
            f"cannot write {path} ({str(cause or error).lower()}); "
            "name a place that is writable and has room"
        ) from None


def remove_stale_parts(folder: Path) -> None:
    """Remove the hidden parts that killed runs on this machine left in a folder."""
    with suppress(OSError):
        for name in os.listdir(folder):
            found = re.fullmatch(rf"{re.escape(_PREFIX)}(\d+)-\d+\.part", name)
            if found and not _is_running(int(found[1])):
                (folder / name).unlink()


def _is_running(process: int) -> bool:
    """A killed run's workers can stay listed as zombies for long, above all in a container."""
    import psutil

    try:
        return bool(psutil.Process(process).status() != psutil.STATUS_ZOMBIE)
    except psutil.Error as error:
        return not isinstance(error, psutil.NoSuchProcess)


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula; an apostrophe keeps it text."""
    risky = cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    return "'" + cell if risky and not _HARMLESS.fullmatch(cell.strip(" ")) else cell


def cell(value: Any) -> str:
    """Text as it is, nothing for None, and JSON for the rest."""
    if value is None:
        return ""
    if type(value) is int or (type(value) is float and math.isfinite(value)):
        return repr(value)  # as in JSON, and several times as fast
    return as_text(value) if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


@contextmanager
def rows_to(
    file: IO[bytes], delimiter: str = ",", encoding: str = "utf-8"
) -> Iterator[Callable[[Iterable[str]], object]]:
    """A function that writes one row. The file stays open."""
    text = io.TextIOWrapper(file, encoding, errors="backslashreplace", newline="")
    try:
        yield csv.writer(text, delimiter=delimiter).writerow
    finally:
        text.detach()


def write_table(file: IO[bytes], columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    with rows_to(file) as put:
        put(map(as_text, columns))
        for row in rows:
            put([cell(row.get(name)) for name in columns])


def header_pattern(first: Sequence[str], further: Sequence[str]) -> str:
    """For a header that starts with these columns, and has only such `further` ones."""
    return ",".join(first) + f"(,({'|'.join(further)}))*"
