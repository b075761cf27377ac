"""Saved models. docs/batches.md has the format; later releases must read every version."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from segfcm._io.atomic import atomic_write
from segfcm._learning.step import Learned
from segfcm._model import Classes, Model, Notes
from segfcm._settings import Rows, Scale, Settings
from segfcm._steps.step import Correction
from segfcm._text import require, with_flags

_FORMAT = "segfcm model"
_NEWEST = 3
_LARGEST = 1 << 26
_STEPS_OF_VERSION_1 = (
    *("mean", "median", "impulse", "clip", "specks", "gaussian", "tv"),
    *("gain", "offset", "dark", "bright"),
)


def save(path: Path, model: Model) -> None:
    with atomic_write(path) as file:
        file.write(_compact(json.dumps(as_stored(model), indent=2)).encode() + b"\n")


def _compact(text: str) -> str:
    """JSON with each list of numbers on one line."""
    return re.sub(r"\[\n[-+\d\s.,e]*\]", lambda found: json.dumps(json.loads(found[0])), text)


def as_stored(model: Model) -> dict[str, Any]:
    """A model in the oldest version that can hold it, so that earlier releases read it too."""
    settings, notes = model.as_settings().as_dict(), model.notes
    settings.pop("init", None)
    stored = {
        "format": _FORMAT,
        "version": _oldest_version(model),
        "centers": model.classes.centers.tolist(),
        "settings": settings,
    }
    extra: dict[str, Any] = {
        "warnings": list(map(with_flags, notes.warnings)),
        "runner_up": notes.runner_up,
    }
    extra |= {"preset": notes.preset, "reasons": list(notes.reasons)}
    extra |= {"stroke_accuracy": notes.stroke_accuracy, "names": model.classes.names}
    extra |= {"labels": model.classes.labels, "priors": model.needs_priors}
    extra |= {"learned": model.learned and model.learned.as_stored()}
    if model.learned:
        stored |= {"centers": model.classes.in_input.tolist()}
    elif model.transforms:
        stored |= {"centers": model.classes.in_input.tolist()}
        stored |= {"transformed_centers": model.classes.centers.tolist()}
    return stored | {name: value for name, value in extra.items() if value}


def _oldest_version(model: Model) -> int:
    if model.classes.labels:
        return 3
    fits = all(step.name in _STEPS_OF_VERSION_1 and step.channels == 1 for step in model.steps)
    corrections = sum(isinstance(step, Correction) for step in model.steps)
    return 1 if fits and corrections < 2 and not model.objective.shapes else 2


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
    settings = Settings.of(**stored["settings"])
    classes = Classes(centers := _rows(stored["centers"]), fixed=True)
    learned = None
    if "learned" in stored:
        try:
            learned = Learned.from_stored(stored["learned"], len(centers))
        except (ValueError, TypeError):
            raise ValueError("what it learned is incomplete") from None
        settings = replace(settings, scale=Scale("from", ((0.0, 1.0),)))
        classes = Classes(np.eye(len(centers)), True, centers)
    elif settings.transform:
        classes = Classes(_rows(stored["transformed_centers"]), True, centers)
    if not settings.classes == len(centers) == len(classes):
        raise ValueError(f"it has {len(centers)} centers for {settings.classes} classes")
    warnings, reasons = (tuple(map(str, stored.get(key, ()))) for key in ("warnings", "reasons"))
    notes = Notes(stored.get("preset"), warnings, reasons, stored.get("runner_up"))
    notes = replace(notes, stroke_accuracy=stored.get("stroke_accuracy"))
    labels = tuple(map(int, stored["labels"] if learned else stored.get("labels", ()))) or None
    names = tuple(map(str, stored.get("names", ()))) or None
    if any(each and len(each) != len(centers) for each in (labels, names)):
        raise ValueError("its labels or names do not match its centers")
    if labels and not (
        labels == tuple(sorted(set(labels))) and 0 < labels[0] <= labels[-1] < 1 << 16
    ):
        raise ValueError("its labels are not rising numbers from 1 to 65,535")
    classes = replace(classes, labels=labels, names=names)
    if settings.scale and len(settings.scale.intervals) not in (0, 1, classes.centers.shape[1]):
        raise ValueError("its scale and its centers differ in channels")
    model = replace(
        Model.from_settings(settings, classes, notes), needs_priors=bool(stored.get("priors"))
    )
    return replace(model, steps=(*model.steps, learned)) if learned else model


def _rows(stored: Any) -> np.ndarray:
    try:
        Rows.of(stored)
        require(np.ndim(stored) == 2)
    except (ValueError, TypeError):
        raise ValueError("its centers are not rows of numbers") from None
    return np.array(stored, float)
