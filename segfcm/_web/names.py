"""The classes' names, which are kept beside the scribbles."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path

from segfcm._io.atomic import atomic_write
from segfcm._settings import MAX_TRAINED_CLASSES

_FILE, _FORMAT, _VERSION = "segfcm-classes.json", "segfcm classes", 1


class Names:
    """`by_label` has an empty name for a class that was added and not named."""

    def __init__(self, folder: Path, given: Sequence[str]) -> None:
        self._path = folder / _FILE
        self.by_label = dict(enumerate(given, 1)) or self._stored()

    def _stored(self) -> dict[int, str]:
        if not self._path.is_file():
            return {}
        try:
            stored = json.loads(self._path.read_bytes())
            if (stored["format"], stored["version"]) == (_FORMAT, _VERSION):
                return {int(label): str(name) for label, name in stored["names"].items()}
        except (ValueError, LookupError, TypeError, AttributeError):
            pass
        raise ValueError(f"{self._path} is damaged, or from a later segfcm; move it away")

    def change(self, changes: Mapping[int, str | None]) -> None:
        """None removes a class."""
        merged = sorted({**self.by_label, **changes}.items())
        names = {label: name.strip() for label, name in merged if name is not None}
        if len(set(_filled(names, [*names]))) < len(names) or "," in "".join(names.values()):
            raise ValueError("each class needs a name of its own, with no comma in it")
        if len(names) > MAX_TRAINED_CLASSES:
            raise ValueError(f"at most {MAX_TRAINED_CLASSES} classes can be learned")
        with atomic_write(self._path) as file:
            stored = {"format": _FORMAT, "version": _VERSION, "names": names}
            file.write(json.dumps(stored, indent=2).encode() + b"\n")
        self.by_label = names

    def of(self, labels: Sequence[int]) -> tuple[str, ...] | None:
        """For `--names`, if any of these has one."""
        return _filled(self.by_label, labels) if any(map(self.by_label.get, labels)) else None


def _filled(names: Mapping[int, str], labels: Sequence[int]) -> tuple[str, ...]:
    return tuple(names.get(label) or f"class {label}" for label in labels)
