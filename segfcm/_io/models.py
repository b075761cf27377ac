"""Saved models. docs/stored.md has the format; later releases must read every version."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta

from segfcm._auto.class_model import ClassModel
from segfcm._batch.modes import Shared
from segfcm._batch.reference import BatchReference
from segfcm._chain import Messages, Preprocessing
from segfcm._fcm.labelling import Centers
from segfcm._fcm.objective import FIELDS, Objective, Stopping
from segfcm._fcm.shapes import ClassShapes
from segfcm._image.image import Array
from segfcm._image.thumbnail import Scales
from segfcm._io.writing import atomic_write
from segfcm._model import Classes, FittedModel, shapes_from_numbers
from segfcm._settings import ClassNumbers, Settings, parse
from segfcm._steps.step import (
    STEPS,
    Cleanup,
    Correction,
    Filter,
    Step,
    Transform,
    step_type,
    step_with,
)
from segfcm._text import require, with_flags

if TYPE_CHECKING:
    from segfcm._scribbles.classifier import Learned

NEWEST = 6
_FORMAT = "segfcm model"
_LARGEST_FILE = 1 << 26
_LARGEST_SCALED = 1e15  # in scaled units; the square of more is no float32
_TOLERANCE_OF_VERSION_4 = 1.15

Number = Annotated[float, Meta(ge=-1e308, le=1e308)]
Level = Annotated[float, Meta(ge=-1e300, le=1e300)]  # so that a difference of two is finite
Scaled = Annotated[float, Meta(ge=-_LARGEST_SCALED, le=_LARGEST_SCALED)]
Size = Annotated[float, Meta(gt=0, le=_LARGEST_SCALED)]
Rows = list[list[Number]]


class _Part(msgspec.Struct, omit_defaults=True, kw_only=True):
    """What has its default is left out of the file."""


class _ClassModel(_Part):
    low: Level
    high: Level
    means: list[list[Scaled]]
    covariances: list[list[list[Scaled]]]
    shares: list[Size]
    usual_cost: Number


class _Context(_Part, kw_only=True):
    features: Literal["basic", "deep"]
    networks: dict[str, str] = {}
    weights: Rows
    bias: list[Number]
    strength: Number


class _Smoothing(_Part):
    reach: Annotated[int, Meta(ge=0, le=50)]
    axis: list[Number]


class _Learned(_Part, kw_only=True):
    ndim: Literal[2, 3] = msgspec.field(name="rank")
    exposure: dict[Literal["black", "white", "noise"], Level]
    profile: _ClassModel | None = None
    tolerance: Number
    appearances: list[tuple[Number, ...]] = []
    channel_weights: Annotated[list[Annotated[float, Meta(ge=1e-30, le=1e30)]], Meta(min_length=1)]
    colors: Rows
    spans: list[tuple[Number, Number]]
    knots: Rows
    weights: list[Rows]
    bias: list[Number]
    context: _Context | None = None
    smoothing: _Smoothing | None = None


class _Scales(_Part):
    objects: Annotated[float, Meta(gt=0, lt=1e5)]
    lines: Annotated[float, Meta(gt=0, lt=1e5)]
    skew: Number


class _Reference(_Part):
    settings: dict[str, Any]
    asked: dict[str, Any]
    form: tuple[int, int]
    scales: _Scales
    appearance: tuple[Number, ...]
    profile: _ClassModel
    shares_centers: bool = False


class _Model(_Part, kw_only=True):
    format: str
    version: int
    centers: Annotated[Rows, Meta(min_length=2)]
    labels: tuple[Annotated[int, Meta(gt=0, lt=1 << 16)], ...] = ()
    names: tuple[str, ...] = ()
    channels: tuple[str, ...] = ()
    gray: bool = False
    separate_units: bool = False
    steps: list[dict[str, Any]] = []
    transformed_centers: Rows = []
    scale: tuple[tuple[Number, Number], ...] = ()
    priors: bool = False
    learned: _Learned | None = None
    objective: dict[str, Any]
    stopping: dict[Literal["max_iter", "tol"], Any]
    borders: list[dict[str, Any]] = []
    min_size: int | None = None
    shared: _Reference | None = None
    settings: dict[str, Any] = {}  # for people and scripts; it is not read back
    preset: str | None = None
    reasons: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    runner_up: int | None = None
    stroke_accuracy: Number | None = None


def save(path: Path, shared: Shared) -> None:
    text = json.dumps(as_stored(shared), indent=2)
    # Each list of numbers goes on one line.
    text = re.sub(r"\[\n[-+\d\s.,e]*\]", lambda found: json.dumps(json.loads(found[0])), text)
    with atomic_write(path) as file:
        file.write(text.encode() + b"\n")


def as_stored(shared: Shared) -> dict[str, Any]:
    model, reference = shared
    assert model
    classifier = model.classifier
    messages = model.messages
    objective = model.objective.used_fields()
    settings = model.as_settings().as_dict()
    if shapes := model.objective.shapes:
        objective |= {"covariances": shapes.covariances, "sizes": shapes.sizes}
    settings.pop("init", None)
    stored = {
        "format": _FORMAT,
        "version": NEWEST,
        "centers": model.classes.values,
        "labels": model.classes.own_labels or (),
        "names": model.classes.names or (),
        "channels": model.picked_channels,
        "gray": model.preprocessing.gray,
        "separate_units": bool(model.preprocessing.separate_units),
        "steps": [{"name": step.name} | step.numbers for step in model.steps],
        "borders": [{"name": step.name} | step.numbers for step in model.borders],
        "objective": objective,
        "stopping": model.stopping,
        "min_size": settings.get("min_size"),
        "settings": settings,
        "preset": messages.preset,
        "reasons": messages.reasons,
        "warnings": list(map(with_flags, messages.warnings)),
        "runner_up": messages.runner_up,
        "stroke_accuracy": messages.stroke_accuracy,
    }
    if isinstance(classifier, Centers):
        stored |= {"transformed_centers": classifier.centers, "scale": classifier.scale}
        stored["priors"] = classifier.needs_priors
    else:
        stored["learned"] = _of_learned(classifier)
    if reference:
        texts = {"settings": reference.settings.as_dict(), "asked": reference.asked.as_dict()}
        stored["shared"] = vars(reference) | texts
    plain = msgspec.to_builtins(stored, enc_hook=lambda array: array.tolist())
    return dict(msgspec.to_builtins(msgspec.convert(plain, _Model)))


def _of_learned(learned: Any) -> dict[str, Any]:
    """Nearness to the marks is never stored."""
    features = learned.features
    context = learned.context
    stored = {"rank": features.ndim, "exposure": features.usual, "smoothing": learned.smoothing}
    for name in ("profile", "tolerance", "appearances", "channel_weights", "colors", "spans"):
        stored[name] = getattr(features, name)
    if context:
        stored["context"] = {
            "features": context.features.name,
            "networks": {each.name: each.sha256 for each in context.features.networks},
            "weights": context.weights.T,
            "bias": context.bias,
            "strength": context.strength,
        }
    return stored | vars(learned.additive)


def load(path: Path) -> Shared:
    """Raises ValueError, with a message that names the file."""

    def problem(cause: str) -> ValueError:
        return ValueError(f"{path}: {cause}")

    try:
        with open(path, "rb") as file:
            text = file.read(_LARGEST_FILE)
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
        return from_stored(stored)
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
        detail = f"it lacks {error.args[0]}" if isinstance(error, KeyError) else error
        detail = str(detail) or "its numbers do not fit each other"
        raise problem(f"it is damaged ({detail}); copy it again, or fit it anew") from None


def _migrated(stored: dict[str, Any]) -> dict[str, Any]:
    """From any version to the newest."""
    version = stored["version"]
    stored = dict(stored)
    if version not in range(1, NEWEST + 1):
        raise KeyError("a version")
    if version <= 3:
        stored |= _parts_from_settings(stored)
    if version <= 5:
        if "learned" in stored:
            stored["learned"] = {"tolerance": _TOLERANCE_OF_VERSION_4} | stored["learned"]
        # The presets left borders where they were cut, unless they had the filter `halo` for that.
        if "shared" in stored and all(step["name"] != "halo" for step in stored.get("steps", ())):
            stored["shared"] = dict(stored["shared"])
            for name in ("settings", "asked"):
                stored["shared"][name] = stored["shared"][name] | {"borders": "none"}
        # A warning about a mark had its place, and its image's name.
        warnings = stored.get("warnings", ())
        stored["warnings"] = [said for said in warnings if not said.startswith("the mark of")]
    return stored


def _parts_from_settings(stored: dict[str, Any]) -> dict[str, Any]:
    """Versions 1 to 3 hold their steps, scale and objective as the text of settings."""
    settings = Settings.of(**stored["settings"])
    if settings.classes != len(stored["centers"]):
        raise ValueError(f"it has {len(stored['centers'])} centers for {settings.classes} classes")
    for name in ("weight", "filter", "bias"):
        if getattr(settings, name) in (None, "auto"):
            raise KeyError(name)
    parts: dict[str, Any] = {
        "gray": bool(settings.gray),
        "steps": [{"name": step.name} | step.numbers for step in settings.steps],
        "objective": settings.given(*FIELDS),
        "stopping": settings.given("max_iter", "tol"),
    }
    if "learned" in stored:  # these versions forgot whether the channels have separate units
        return parts
    centers = stored["transformed_centers" if settings.transform else "centers"]
    scale = settings.scale
    spread = settings.class_spread
    size = settings.class_size
    if not scale or scale.kind != "from":
        raise KeyError("the numbers of its scale")
    if spread or size:
        if not (isinstance(spread, ClassNumbers) and isinstance(size, ClassNumbers)):
            raise KeyError("the numbers of its classes' spreads and sizes")
        widths = np.broadcast_to(np.diff(scale.intervals).ravel(), len(centers[0]))
        shapes = shapes_from_numbers(spread, size, len(centers), widths)
        parts["objective"] |= {
            "covariances": shapes.covariances.tolist(),
            "sizes": shapes.sizes.tolist(),
        }
    parts |= {"scale": scale.intervals, "separate_units": scale.separates_units}
    return parts | {"transformed_centers": centers}


def from_stored(given: dict[str, Any]) -> Shared:
    stored = msgspec.convert(_migrated(given), _Model)
    classes = Classes(np.array(stored.centers), stored.labels or None, stored.names or None)
    require(classes.channels and {len(stored.labels), len(stored.names)} <= {0, len(classes)})
    require(stored.labels == tuple(sorted(set(stored.labels))))
    classifier = _learned(stored.learned, stored.labels) if stored.learned else _centers(stored)
    require(len(classifier.centers) == len(classes))
    steps = tuple(map(_step, stored.steps))
    if all(step.keeps_units for step in steps):
        seen = stored.learned.channel_weights if stored.learned else classifier.centers[0]
        require(len(seen) == classes.channels)
    model = FittedModel(
        preprocessing=Preprocessing(stored.gray, stored.separate_units),
        steps=steps,
        classifier=classifier,
        objective=_objective(stored.objective, classifier.centers.shape),
        stopping=Stopping(
            parse("max_iter", stored.stopping["max_iter"]), parse("tol", stored.stopping["tol"])
        ),
        classes=classes,
        messages=Messages(
            stored.reasons,
            stored.warnings,
            stored.preset,
            stored.runner_up,
            None,
            stored.stroke_accuracy,
        ),
        cleanup=tuple(_step(each, [Cleanup]) for each in stored.borders),
        picked_channels=stored.channels,
    ).with_settings(Settings.of(min_size=stored.min_size))
    return Shared(model, _reference(stored.shared, classes) if stored.shared else None)


def _shaped(numbers: Any, *shape: int) -> Array:
    found = np.array(numbers, float)
    require(found.shape == shape)
    return found


def _step(
    stored: dict[str, Any], families: Sequence[type[Step]] = (Filter, Transform, Correction)
) -> Any:
    numbers = dict(stored)
    name = numbers.pop("name")
    if not (family := next((family for family in families if name in STEPS[family]), None)):
        raise ValueError(f"there is no step {name}")
    step: Step = step_with(step_type(family, name), numbers)
    if step.is_open:
        raise KeyError(f"the numbers of its step {name}")
    return step


def _objective(stored: dict[str, Any], shape: tuple[int, ...]) -> Objective:
    given = {name: parse(name, stored[name]) for name in FIELDS if name in stored}
    for name in Objective(**given).used_fields():
        value = given[name]
        require(
            value not in ("auto", "cv") and (isinstance(value, str) or value <= _LARGEST_SCALED**2)
        )
    if "covariances" not in stored:
        return Objective(**given)
    covariances = _shaped(
        msgspec.convert(stored["covariances"], list[list[list[Scaled]]]), *shape, shape[1]
    )
    sizes = _shaped(msgspec.convert(stored["sizes"], list[Size]), shape[0])
    require(np.linalg.eigvalsh(covariances).min() > 0)
    return Objective(**given, shapes=ClassShapes(covariances, sizes))


def _centers(stored: _Model) -> Centers:
    centers = np.array(stored.transformed_centers)
    (low, high) = np.reshape(stored.scale, (-1, 2)).T
    require(
        centers.ndim == 2
        and centers.size
        and len(low) in (1, centers.shape[1])
        and np.all(low < high)
    )
    scaled = (centers - low) / (high - low)
    spread = np.ptp(scaled, axis=0).max()
    require(np.abs(scaled).max() <= _LARGEST_SCALED and not 0 < spread < 1 / _LARGEST_SCALED)
    return Centers(centers, stored.scale, needs_priors=stored.priors)


def _class_model(stored: _ClassModel, count: int, channels: int) -> ClassModel:
    size = ClassModel.size_for(channels)
    means = _shaped(stored.means, count, size)
    covariances = _shaped(stored.covariances, count, size, size)
    require(stored.low < stored.high and np.linalg.eigvalsh(covariances).min() > 0)
    shares = _shaped(stored.shares, count)
    return ClassModel(stored.low, stored.high, means, covariances, shares, stored.usual_cost)


def _reference(stored: _Reference, classes: Classes) -> BatchReference:
    settings = Settings.of(**stored.settings, names=classes.names)
    require(settings.classes == len(classes))
    return BatchReference(
        settings,
        Settings.of(**stored.asked, names=classes.names),
        stored.form,
        Scales(*msgspec.structs.astuple(stored.scales)),
        stored.appearance,
        _class_model(stored.profile, len(classes), stored.form[1]),
        stored.shares_centers,
    )


def _learned(stored: _Learned, labels: tuple[int, ...]) -> "Learned":
    from segfcm._scribbles.classifier import Learned, Smoothing
    from segfcm._scribbles.context import Context, context_features
    from segfcm._scribbles.exposure import Exposure
    from segfcm._scribbles.features import Multiscale
    from segfcm._scribbles.regression import Additive

    count = len(labels)
    channels = len(stored.channel_weights)
    exposure = stored.exposure
    features = Multiscale(
        stored.ndim,
        np.array(stored.channel_weights),
        np.reshape(stored.colors, (-1, channels)),
        Exposure(exposure["black"], exposure["white"], exposure["noise"]),
        _shaped(stored.spans, count, 2),
        profile=_class_model(stored.profile, count, 1) if stored.profile else None,
        appearances=tuple(stored.appearances),
        tolerance=stored.tolerance,
    )
    require(features.usual.range > 1e-300)
    size = len(features.reaches)
    context = None
    smoothing = None
    additive = Additive(
        _shaped(stored.knots, size, 2),
        _shaped(stored.weights, size, 3, count),
        _shaped(stored.bias, count),
    )
    if part := stored.context:
        source = context_features(part.features, part.networks)
        weights = _shaped(part.weights, count, source.count(features)).T.copy()
        context = Context(source, weights, _shaped(part.bias, count), part.strength)
    if stored.smoothing:
        smoothing = Smoothing(stored.smoothing.reach, _shaped(stored.smoothing.axis, channels))
    return Learned(features, additive, labels, context, smoothing)
