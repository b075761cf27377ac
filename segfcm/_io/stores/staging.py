"""The hidden folder in which stores are filled, by one run at a time, until they are whole."""

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from segfcm._io.atomic import atomic_write, writing_to
from segfcm._io.source import FileProblem
from segfcm._io.stores import writer

_LOCK, _TOKEN = "lock", "token"


@contextmanager
def claimed(target: Path) -> Iterator[Path]:
    """The folder for a store. The system lifts its lock when the process ends, however it ends."""
    folder = target.absolute().with_name(f".{target.name}.partial")
    with ExitStack() as stack:
        with writing_to(target):
            folder.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context(open(folder / _LOCK, "ab"))
        try:
            _lock(lock.fileno())
            # The run that held it may have removed it just now.
            if not os.path.samestat(os.fstat(lock.fileno()), os.stat(folder / _LOCK)):
                raise BlockingIOError
        except (BlockingIOError, FileNotFoundError, PermissionError):
            raise FileProblem(
                f"another run is writing {target}; wait until it ends, or choose another -o"
            ) from None
        except OSError:
            pass  # some network disks have no locks
        try:
            yield folder
        finally:
            if not (folder / _TOKEN).exists():  # there is nothing to resume
                if sys.platform == "win32":  # which removes no file that is open
                    lock.close()
                shutil.rmtree(folder, ignore_errors=True)


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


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
