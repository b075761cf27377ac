"""Files that appear whole or not at all."""

import os
import re
import socket
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import IO

_PREFIX = f".segfcm-{zlib.crc32(socket.gethostname().encode()):08x}-"
_serial = count()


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
