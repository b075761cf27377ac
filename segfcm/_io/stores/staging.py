"""The hidden folder in which stores are filled, by one run at a time, until they are whole."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from segfcm._io.atomic import atomic_write, writing_to
from segfcm._io.source import FileProblem
from segfcm._io.stores import writer

_LOCK, _TOKEN = "lock", "token"


@contextmanager
def claimed(target: Path) -> Iterator[Path]:
    """The folder for a store. The system lifts its lock when the process ends, however it ends."""
    folder = target.absolute().with_name(f".{target.name}.partial")
    lock = FileLock(folder / _LOCK, blocking=False)
    with writing_to(target):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except Timeout:
            raise FileProblem(
                f"another run is writing {target}; wait until it ends, or choose another -o"
            ) from None
    try:
        yield folder
    finally:
        lock.release()
        if not (folder / _TOKEN).exists():  # there is nothing to resume
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def unless_resumed(folder: Path, token: str) -> Iterator[bool]:
    """False if an interrupted run with this token left its stores; else an empty folder to fill."""
    mark = folder / _TOKEN
    if mark.is_file() and mark.read_text() == token and (folder / "labels").exists():
        yield False
        return
    mark.unlink(missing_ok=True)
    for path in folder.iterdir():
        shutil.rmtree(path, ignore_errors=True)
    with atomic_write(mark) as file:
        yield True
        file.write(token.encode())


def publish(folder: Path, targets: dict[str, Path], record: str) -> None:
    """Move the finished stores to their places, the label map last."""
    with writing_to(targets["labels"]):
        for name, path in reversed(targets.items()):
            if (folder / name).exists():
                writer.finish(folder / name, record)
                if path.exists():
                    shutil.rmtree(folder / "replaced", ignore_errors=True)
                    path.rename(folder / "replaced")
                (folder / name).rename(path)
        writer.register(targets["labels"])
    with suppress(OSError):
        (folder / _TOKEN).unlink()
