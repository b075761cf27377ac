"""The folder in which `paint` keeps its work: its lock, and what is known of the classes."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
from filelock import FileLock, Timeout

from segfcm._io.writing import atomic_write, writing_to
from segfcm._paint.steps import roll_back

_FILE = "segfcm-classes.json"
_LOCK = ".segfcm-paint.lock"
_FORMAT = "segfcm classes"
_VERSION = 4


class Entry(msgspec.Struct, omit_defaults=True, frozen=True):
    """What belongs to one set of images.

    Attributes:
        images: Digests of the pixels of some of them.
        places: A digest of the way from this folder to each of them.
        stems: A digest of the name under which each one's strokes are kept.
        names: By label. A class that was added and not named has an empty one.
        given: The last `--names`, so that the same ones do not undo what was typed since.
        model: The digest of the model file that was last saved.
        using: The preset that was chosen, or that the strokes are learned from.
        classes: The presets' k, if the user has set it.
    """

    images: list[str] = []
    places: list[str] = []
    stems: list[str] = []
    names: dict[int, str] = {}
    given: list[str] = []
    model: str = ""
    using: str = ""
    classes: int = 0

    def but(self, **changes: Any) -> "Entry":
        return msgspec.structs.replace(self, **changes)

    def names_of(self, labels: Sequence[int]) -> tuple[str, ...] | None:
        """For `--names`, if any of these has one."""
        return _filled(self.names, labels) if any(map(self.names.get, labels)) else None

    def renamed(self, changes: Mapping[int, str]) -> "Entry":
        names = {label: name.strip() for label, name in sorted({**self.names, **changes}.items())}
        every = range(1, max(names, default=0) + 1)
        if len(set(_filled(names, every))) < len(every) or "," in "".join(names.values()):
            raise ValueError("each class needs a name of its own, with no comma in it")
        return self.but(names=names)


class _Stored(msgspec.Struct, omit_defaults=True):
    """Version 1 has `names` alone, for images that it does not know. Until 3, names gave k."""

    format: str
    version: int
    projects: list[Entry] = []
    names: dict[int, str] = {}


class Project:
    """One server's hold on the folder, and its images' entry there.

    `choose` finds that entry among the folder's. `identity` gives one that has only the digests.
    """

    def __init__(
        self,
        folder: Path,
        choose: Callable[[Sequence[Entry]], Entry | None],
        identity: Callable[[], Entry],
    ) -> None:
        self.folder = folder
        self.path = folder / _FILE
        self._identity = identity
        self._lock: FileLock | None = None
        with suppress(OSError):  # the page says so when it has something to write
            self.claim()
            roll_back(folder)
        entries = entries_in(folder)
        self.entry = choose(entries) or Entry()
        self._others = [each for each in entries if each is not self.entry]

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

    def note_lost(self) -> None:
        """Writing it back has failed, so it still counts as gone."""
        with suppress(OSError):
            (self.folder / _LOCK).unlink()

    def take_given(self, names: Sequence[str]) -> None:
        if names and list(names) != self.entry.given:
            by_label = dict(enumerate(names, 1))
            self.entry = self.entry.but(names=by_label, given=list(names), classes=len(names))
            with suppress(ValueError):  # as in `__init__`
                self.store(self.entry)

    def has_saved(self, model: Path) -> bool:
        return self.entry.model == _digest(model)

    def note_saved(self, model: Path) -> None:
        self.store(self.entry.but(model=_digest(model)))

    def store(self, entry: Entry) -> None:
        """The entry changes only once it is written."""
        self.entry = self.write(entry)

    def write(self, entry: Entry) -> Entry:
        """It gives the entry as it was written: with the digests of today's images too."""
        ours = self._identity()
        for key in ("images", "places", "stems"):
            entry = entry.but(**{key: sorted({*getattr(entry, key), *getattr(ours, key)})})
        stored = msgspec.to_builtins(_Stored(_FORMAT, _VERSION, [*self._others, entry]))
        with writing_to(self.folder), atomic_write(self.path) as file:
            file.write(json.dumps(stored, indent=2).encode() + b"\n")
        return entry


def entries_in(folder: Path) -> list[Entry]:
    if not (path := folder / _FILE).is_file():
        return []
    with suppress(msgspec.DecodeError):
        stored = msgspec.json.decode(path.read_bytes(), type=_Stored)
        if stored.format == _FORMAT and stored.version in range(1, _VERSION + 1):
            entries = [Entry(names=stored.names)] if stored.version == 1 else stored.projects
            return entries if stored.version >= 3 else [*map(_with_k_of_names, entries)]
    raise ValueError(f"{path} is damaged, or from a later segfcm; move it away")


def _with_k_of_names(entry: Entry) -> Entry:
    return entry.but(classes=len(entry.names) if len(entry.names) > 1 else 0)


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:24]


def _filled(names: Mapping[int, str], labels: Sequence[int]) -> tuple[str, ...]:
    return tuple(names.get(label) or f"class {label}" for label in labels)
