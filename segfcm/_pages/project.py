"""The folder in which `paint` keeps its work: its lock, and what is known of the classes."""

import hashlib
import json
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import msgspec
from filelock import FileLock, Timeout

from segfcm._io.writing import atomic_write, writing_to

_FILE, _LOCK = "segfcm-classes.json", ".segfcm-paint.lock"
_FORMAT, _VERSION = "segfcm classes", 3


class Entry(msgspec.Struct, omit_defaults=True):
    """What belongs to one set of images.

    Attributes:
        images: Digests of the pixels of some of them.
        names: By label. A class that was added and not named has an empty one.
        given: The last `--names`, so that the same ones do not undo what was typed since.
        model: The digest of the model file that was last saved.
        using: The preset that was chosen, or that the strokes are learned from.
        classes: The presets' k, if the user has set it.
    """

    images: list[str] = []
    names: dict[int, str] = {}
    given: list[str] = []
    model: str = ""
    using: str = ""
    classes: int = 0


class _Stored(msgspec.Struct, omit_defaults=True):
    """Version 1 has `names` alone, for images that it does not know. Until 3, names gave k."""

    format: str
    version: int
    projects: list[Entry] = []
    names: dict[int, str] = {}


class Project:
    """One server's hold on the folder, and its images' entry there.

    `digests` gives those of some of the images. With `is_heir`, an entry that knows no images is
    theirs.
    """

    def __init__(self, folder: Path, digests: Callable[[], Collection[str]], is_heir: bool) -> None:
        self.folder, self._digests = folder, digests
        self._lock: FileLock | None = None
        with suppress(OSError):  # the page says so when it has something to write
            self.claim()
        self._entries = _read(folder / _FILE)
        ours = set(digests()) if self._entries else set()
        known = (each for each in self._entries if ours & set(each.images))
        unknown = (each for each in self._entries if is_heir and not each.images)
        self.entry = next(known, None) or next(unknown, Entry())

    def claim(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.folder / _LOCK, blocking=False, thread_local=False)
        try:
            lock.acquire()
        except Timeout:
            raise ValueError(
                f"another segfcm paint keeps its strokes in {self.folder}; "
                "end that one, or name another folder with --scribbles"
            ) from None
        self._lock = lock  # one on a folder that has gone is released with its last reference

    def release(self) -> None:
        """A folder in which nothing was drawn does not stay."""
        if lock := self._lock:
            self._lock = None
            lock.release()
            with suppress(OSError):
                (self.folder / _LOCK).unlink()
                self.folder.rmdir()

    @property
    def is_lost(self) -> bool:
        """Whether the folder has gone since it was claimed."""
        return bool(self._lock) and not (self.folder / _LOCK).exists()

    def take_given(self, names: Sequence[str]) -> None:
        if names and list(names) != self.entry.given:
            self.entry.names, self.entry.given = dict(enumerate(names, 1)), list(names)
            self.entry.classes = len(names)
            with suppress(ValueError):  # as in `__init__`
                self.store()

    def rename(self, changes: Mapping[int, str]) -> None:
        merged = sorted({**self.entry.names, **changes}.items())
        names = {label: name.strip() for label, name in merged}
        if len(set(_filled(names, [*names]))) < len(names) or "," in "".join(names.values()):
            raise ValueError("each class needs a name of its own, with no comma in it")
        self.store(names=names)

    def names_of(self, labels: Sequence[int]) -> tuple[str, ...] | None:
        """For `--names`, if any of these has one."""
        names = self.entry.names
        return _filled(names, labels) if any(map(names.get, labels)) else None

    def has_saved(self, model: Path) -> bool:
        return self.entry.model == _digest(model)

    def note_saved(self, model: Path) -> None:
        self.store(model=_digest(model))

    def store(self, **changes: object) -> None:
        """The entry changes only once it is written."""
        images = sorted({*self.entry.images, *self._digests()})
        entry = msgspec.structs.replace(self.entry, images=images, **changes)
        entries = [*(each for each in self._entries if each is not self.entry), entry]
        stored = msgspec.to_builtins(_Stored(_FORMAT, _VERSION, entries))
        with writing_to(self.folder), atomic_write(self.folder / _FILE) as file:
            file.write(json.dumps(stored, indent=2).encode() + b"\n")
        self.entry, self._entries = entry, entries


def _read(path: Path) -> list[Entry]:
    if not path.is_file():
        return []
    with suppress(msgspec.DecodeError):
        stored = msgspec.json.decode(path.read_bytes(), type=_Stored)
        if stored.format == _FORMAT and stored.version in range(1, _VERSION + 1):
            entries = [Entry(names=stored.names)] if stored.version == 1 else stored.projects
            for entry in entries if stored.version < 3 else ():
                entry.classes = len(entry.names) if len(entry.names) > 1 else 0
            return entries
    raise ValueError(f"{path} is damaged, or from a later segfcm; move it away")


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:24]


def _filled(names: Mapping[int, str], labels: Sequence[int]) -> tuple[str, ...]:
    return tuple(names.get(label) or f"class {label}" for label in labels)
