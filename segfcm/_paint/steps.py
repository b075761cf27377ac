"""A change of several files in a project's folder, which happens wholly or not at all."""

import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from segfcm._io.writing import atomic_write, writing_to

_COPIES = ".segfcm-step"
_JOURNAL = "journal.json"


@contextmanager
def all_or_nothing(folder: Path, paths: Sequence[Path]) -> Iterator[None]:
    """If the block fails, or the process dies in it, the files get back what they held.

    Copies of them lie in a hidden folder meanwhile. Its journal says which is which.
    """
    roll_back(folder)
    copies = folder / _COPIES
    with writing_to(folder):
        copies.mkdir()
        for at, path in enumerate(paths):
            if path.is_file():
                shutil.copy2(path, copies / str(at))
        journal = [[os.path.relpath(path, folder), path.is_file()] for path in paths]
        with atomic_write(copies / _JOURNAL) as file:
            file.write(json.dumps(journal).encode())
    try:
        yield
        with writing_to(folder):
            (copies / _JOURNAL).unlink()
    finally:
        with suppress(ValueError):  # it is tried again before the next change
            roll_back(folder)


def is_unfinished(folder: Path) -> bool:
    return (folder / _COPIES / _JOURNAL).is_file()


def roll_back(folder: Path) -> None:
    """Undo a step that did not finish. Doing so twice does no harm."""
    copies = folder / _COPIES
    with writing_to(folder):
        journal = json.loads((copies / _JOURNAL).read_text()) if is_unfinished(folder) else []
        for at, (name, existed) in enumerate(journal):
            path = folder / name
            if Path(name).is_absolute() or ".." in Path(name).parts:
                continue
            if (copies / str(at)).exists():
                os.replace(copies / str(at), path)
            elif not existed and path.is_file():
                path.unlink()
        if copies.exists():
            (copies / _JOURNAL).unlink(missing_ok=True)
            shutil.rmtree(copies)
