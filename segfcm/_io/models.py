"""Saved models. docs/batches.md has the format; later releases must read every version."""

import json
from pathlib import Path
from typing import Any

from segfcm._io.atomic import atomic_write
from segfcm._model import Classes, Model, Notes
from segfcm._settings import Centers, Settings
from segfcm._text import require, with_flags

_FORMAT = "segfcm model"
_NEWEST = 2
_LARGEST = 1 << 26


def save(path: Path, model: Model) -> None:
    with atomic_write(path) as file:
        file.write(json.dumps(as_stored(model), indent=2).encode() + b"\n")


def as_stored(model: Model) -> dict[str, Any]:
    """A model in the oldest version that can hold it, so that earlier releases read it too."""
    settings, notes = model.as_settings().as_dict(), model.notes
    del settings["init"]
    stored = {
        "format": _FORMAT,
        "version": 2 if any(step.channels > 1 for step in model.steps) else 1,
        "centers": model.classes.centers.tolist(),
        "settings": settings,
    }
    extra = {"warnings": list(map(with_flags, notes.warnings)), "runner_up": notes.runner_up}
    return stored | {name: value for name, value in extra.items() if value}


def load(path: Path) -> Model:
    """Raises ValueError, with a message that names the file."""

    def problem(cause: str) -> ValueError:
        return ValueError(f"{path}: {cause}")

    try:
        with open(path, "rb") as file:
            text = file.read(_LARGEST)
    except OSError as error:
        raise problem(f"it cannot be read ({error.strerror}); check the path") from None
    try:
        stored = json.loads(text)
    except (ValueError, RecursionError):
        if _FORMAT.encode() in text or not text.strip(b"\0{ \r\n"):
            raise problem("it is damaged or cut short; copy it again, or fit it anew") from None
        stored = None
    if not isinstance(stored, dict) or stored.get("format") != _FORMAT:
        raise problem("it is not a segfcm model; name a file that a fit has saved")
    if type(version := stored.get("version")) is int and version > _NEWEST:
        raise problem(f"it has version {version}, but this segfcm reads {_NEWEST}; upgrade segfcm")
    try:
        return _from_stored(stored)
    except (ValueError, KeyError, TypeError) as error:
        detail = f"it lacks {error.args[0]}" if isinstance(error, KeyError) else error
        raise problem(f"it is damaged ({detail}); copy it again, or fit it anew") from None


def _from_stored(stored: dict[str, Any]) -> Model:
    if stored["version"] not in range(1, _NEWEST + 1):
        raise KeyError("a version")
    if not isinstance(stored["settings"], dict):
        raise KeyError("settings")
    try:
        Centers.of(stored["centers"])
        classes = Classes(stored["centers"], fixed=True)
        require(classes.centers.ndim == 2)
    except (ValueError, TypeError):
        raise ValueError("its centers are not rows of numbers") from None
    settings = Settings.of(**stored["settings"])
    if settings.classes != len(classes):
        raise ValueError(f"it has {len(classes)} centers for {settings.classes} classes")
    notes = Notes(tuple(map(str, stored.get("warnings", ()))), runner_up=stored.get("runner_up"))
    model = Model.from_settings(settings, classes, notes)
    counts = {len(model.scale.intervals), *(step.channels for step in model.steps)}
    if not counts <= {1, classes.channels}:
        raise ValueError("its settings and its centers differ in channels")
    return model
