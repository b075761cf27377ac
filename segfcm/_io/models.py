"""Saved models. docs/batches.md has the format; later releases must read every version."""

import json
import math
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from segfcm._classify.centers import Centers
from segfcm._classify.learned import Learned
from segfcm._io.atomic import atomic_write
from segfcm._io.learned_parts import learned_from, of_learned
from segfcm._io.model_versions import NEWEST, rows_of, upgraded
from segfcm._io.shared_parts import of_shared, shared_from
from segfcm._model import Classes, FittedModel, cleanup_for
from segfcm._prepared import Intake, Notes
from segfcm._settings import Settings, parse
from segfcm._solver.objective import FIELDS, Objective, Stopping
from segfcm._solver.shapes import ClassShapes
from segfcm._steps import corrections, filters, transforms
from segfcm._steps.step import Step, step_type, step_with
from segfcm._text import require, with_flags

Stored = dict[str, Any]
_FORMAT = "segfcm model"
_LARGEST = 1 << 26
_LARGEST_SCALED = 1e15  # in scaled units; the square of more is no float32


def save(path: Path, model: FittedModel) -> None:
    text = json.dumps(as_stored(model), indent=2)
    # Each list of numbers goes on one line.
    text = re.sub(r"\[\n[-+\d\s.,e]*\]", lambda found: json.dumps(json.loads(found[0])), text)
    with atomic_write(path) as file:
        file.write(text.encode() + b"\n")


def as_stored(model: FittedModel) -> Stored:
    classifier, notes, objective = model.classifier, model.notes, model.objective.used_fields()
    if shapes := model.objective.shapes:
        objective |= {"covariances": shapes.covariances.tolist(), "sizes": shapes.sizes.tolist()}
    settings = model.as_settings().as_dict()
    settings.pop("init", None)
    stored = {
        "format": _FORMAT,
        "version": NEWEST,
        "centers": model.classes.values.tolist(),
        "labels": model.classes.own_labels,
        "names": model.classes.names,
        "channels": model.picked_channels,
        "gray": model.intake.gray,
        "separate_units": model.intake.separate_units,
        "steps": [{"name": step.name} | step.numbers for step in model.steps],
        **(of_learned(classifier) if isinstance(classifier, Learned) else _of_centers(classifier)),
        "objective": objective,
        "stopping": asdict(model.stopping),
        "min_size": settings.get("min_size"),
        "shared": model.shared and of_shared(model.shared),
        "settings": settings,  # for people and scripts; it is not read back
        "preset": notes.preset,
        "reasons": notes.reasons,
        "warnings": list(map(with_flags, notes.warnings)),
        "runner_up": notes.runner_up,
        "stroke_accuracy": notes.stroke_accuracy,
    }
    return {key: value for key, value in stored.items() if value}


def _of_centers(classifier: Centers) -> Stored:
    return {
        "transformed_centers": classifier.centers.tolist(),
        "scale": classifier.scale,
        "priors": classifier.needs_priors,
    }


def load(path: Path) -> FittedModel:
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
    version = stored.get("version")
    if type(version) is int and version > NEWEST:
        raise problem(f"it has version {version}, but this segfcm reads {NEWEST}; upgrade segfcm")
    try:
        _check_finite(stored)
        return from_stored(stored)
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError) as error:
        detail = f"it lacks {error.args[0]}" if isinstance(error, KeyError) else error
        detail = str(detail) or "a number makes no sense"
        raise problem(f"it is damaged ({detail}); copy it again, or fit it anew") from None


def _check_finite(value: Any) -> None:
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError(f"it holds {value}, which is no finite number")
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _check_finite(item)


def from_stored(stored: Stored) -> FittedModel:
    stored = upgraded(stored)
    classes = _classes(stored)
    classifier = (
        learned_from(stored["learned"], classes)
        if "learned" in stored
        else _centers(stored, classes)
    )
    notes = Notes(
        reasons=tuple(map(str, stored.get("reasons", ()))),
        warnings=tuple(map(str, stored.get("warnings", ()))),
        preset=stored.get("preset"),
        runner_up=stored.get("runner_up"),
        stroke_accuracy=stored.get("stroke_accuracy"),
    )
    return FittedModel(
        intake=Intake(bool(stored.get("gray")), bool(stored.get("separate_units"))),
        steps=tuple(map(_step, stored.get("steps", ()))),
        classifier=classifier,
        objective=_objective(stored["objective"], classifier.centers.shape),
        stopping=Stopping(*(parse(name, stored["stopping"][name]) for name in ("max_iter", "tol"))),
        classes=classes,
        cleanup=cleanup_for(Settings.of(min_size=stored.get("min_size"))),
        notes=notes,
        picked_channels=tuple(map(str, stored.get("channels", ()))),
        shared=shared_from(stored["shared"], classes) if "shared" in stored else None,
    )


def _classes(stored: Stored) -> Classes:
    values = rows_of(stored["centers"])
    labels = tuple(map(int, stored.get("labels", ())))
    names = tuple(map(str, stored.get("names", ())))
    if len(values) < 2 or {len(labels), len(names)} - {0, len(values)}:
        raise ValueError("its labels or names do not match its centers")
    if labels != tuple(sorted({label for label in labels if 0 < label < 1 << 16})):
        raise ValueError("its labels are not rising numbers from 1 to 65,535")
    return Classes(values, labels or None, names or None)


def _step(stored: Stored) -> Step:
    numbers = dict(stored)
    name = numbers.pop("name")
    packages = [
        package for package in (filters, transforms, corrections) if name in package.MODULES
    ]
    if not packages:
        raise ValueError(f"there is no step {name}")
    step: Step = step_with(step_type(packages[0], name), numbers)
    if step.is_open:
        raise KeyError(f"the numbers of its step {name}")
    return step


def _objective(stored: Stored, shape: tuple[int, ...]) -> Objective:
    given = {name: parse(name, stored[name]) for name in FIELDS if name in stored}
    for name in Objective(**given).used_fields():
        if given[name] in ("auto", "cv"):
            raise KeyError(name)
    for name, value in given.items():
        if isinstance(value, float) and value > _LARGEST_SCALED**2:
            raise ValueError(f"its {name} of {value:g} is far too large")
    if "covariances" not in stored:
        return Objective(**given)
    shapes = ClassShapes(np.array(stored["covariances"], float), np.array(stored["sizes"], float))
    require(shapes.covariances.shape == (*shape, shape[1]) and shapes.sizes.shape == shape[:1])
    require(max(shapes.covariances.max(), shapes.sizes.max()) < _LARGEST_SCALED)
    require(shapes.sizes.min() > 0 and np.linalg.eigvalsh(shapes.covariances).min() > 0)
    return Objective(**given, shapes=shapes)


def _centers(stored: Stored, classes: Classes) -> Centers:
    centers = rows_of(stored["transformed_centers"])
    scale = tuple((float(low), float(high)) for low, high in stored["scale"])
    if len(centers) != len(classes):
        raise ValueError(f"it has {len(centers)} centers for {len(classes)} classes")
    if len(scale) not in (1, centers.shape[1]) or any(low >= high for low, high in scale):
        raise ValueError("its scale does not match its centers")
    low, high = np.transpose(scale)
    scaled = (centers - low) / (high - low)
    if (
        np.abs(scaled).max() > _LARGEST_SCALED
        or 0 < np.ptp(scaled, axis=0).max() < 1 / _LARGEST_SCALED
    ):
        raise ValueError("its centers and its scale are of different sizes")
    return Centers(centers, scale, needs_priors=bool(stored.get("priors")))
