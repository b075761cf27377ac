"""`fit` and `predict`. One image, a saved model, a block and a row of `compare` all come here."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from segfcm._auto import defaults
from segfcm._auto.doubts import doubts_about_result
from segfcm._diagnostics import units
from segfcm._image.image import Array, Image
from segfcm._image.sampling import sample_pixels
from segfcm._image.scaling import fit_intervals, scale_in_place
from segfcm._image.working import Crop, is_gray_as_rgb, to_gray
from segfcm._model import Model
from segfcm._pipeline.fit_classes import fit_classes
from segfcm._pipeline.fit_steps import fit_steps
from segfcm._pipeline.fit_taught import fit_taught
from segfcm._pipeline.labelling import class_values
from segfcm._pipeline.pooling import Images, with_channels
from segfcm._pipeline.solving import solve_image
from segfcm._result import Result
from segfcm._settings import Centers, Rows, Scale, Settings
from segfcm._solver import kmeans
from segfcm._solver.objective import NEIGHBORS
from segfcm._steps.chain import apply_steps
from segfcm._text import Message, plural
from segfcm._threads import Progress

_COINCIDING = 0.05  # of the spread within classes: centers so close are one class twice


@dataclass(frozen=True)
class Prediction:
    """One image's result, with its labels as (frames, z, y, x). `ranks` number them 1 to k.

    `model` has the steps as they were fitted to this image, and the centers fixed where they ended,
    so it labels any part of the image alike. `features` is what the solver saw, in `crop`.
    """

    result: Result
    ranks: Array
    model: Model
    features: Image
    crop: Crop


def fit(images: Images, settings: Settings, progress: Progress = None) -> Model:
    """One model for all these images, and for others of their kind."""
    watched = _Watched(images, progress if len(images) > 1 else None)
    model = _fit_and_label(watched, settings, progress if len(images) == 1 else None).model
    check_has_classes(model)
    mixed = [] if model.learned else units.mixed_units_warnings(list(watched.ranges.values()))
    warnings = (*mixed, *model.notes.warnings)
    return replace(model.for_other_images(), notes=replace(model.notes, warnings=warnings))


def fit_predict(image: Image, settings: Settings, progress: Progress = None) -> Prediction:
    """Fit a model to one image, and label that image without preparing it a second time."""
    return _fit_and_label([image], settings, progress)


def predict(model: Model, image: Image, progress: Progress = None) -> Prediction:
    """Label an image with a model that was fitted before."""
    working, crop = model.intake.apply(image := matched(model, image))
    warnings = list(model.notes.warnings)
    if not model.learned:  # which finds each image's exposure for itself
        warnings += units.other_units_warnings(image, model.classes.in_input)
    working, steps = apply_steps(working, model.steps, len(model.classes))
    features = scale_in_place(working, model.scale.intervals)
    model = replace(model, steps=steps)
    return _label(model, features, crop, model.as_settings(), warnings, progress)


def _fit_and_label(images: Images, settings: Settings, progress: Progress) -> Prediction:
    # Either all the images have scribbles, or none has.
    if is_taught := next(("scribbles" in image.layers for image in images if image), False):
        prepared = fit_taught(images, settings)
        # The learned step gives probabilities, so each class's center is its certainty.
        settings = replace(settings, init=Centers(Rows.of(np.eye(prepared.classes)).rows, True))
    else:
        prepared = fit_steps(images, settings)
    asked = prepared.scale
    scale = Scale("from", fit_intervals(prepared.image, asked.kind, asked.intervals))
    features = scale_in_place(prepared.image, scale.intervals)
    found = fit_classes(features, prepared.classes, settings, prepared.recipe, prepared.removed)
    notes = replace(
        prepared.notes,
        warnings=prepared.notes.warnings + found.notes.warnings,
        reasons=prepared.notes.reasons + found.notes.reasons,
        gamma_curve=found.notes.gamma_curve,
    )
    if settings.names and len(settings.names) != prepared.classes:
        raise ValueError(
            Message(
                f"there are {len(settings.names)} `names` for {prepared.classes} classes; "
                "give one for each"
            )
        )
    names = settings.names and settings.names[: len(found.classes)]
    classes = replace(found.classes, means=prepared.means, labels=prepared.labels, names=names)
    model = Model(
        prepared.intake,
        prepared.steps,
        scale,
        classes,
        found.objective,
        found.stopping,
        notes,
        needs_priors="priors" in features.layers,
    )
    # A named model's settings stay as they were asked for. The start of `auto` is spelled out.
    repeat = replace(model.as_settings(), scale=None if is_taught else asked)
    spelled_out = defaults.is_automatic(settings, features.rank) or model.classes.fixed
    if not spelled_out or len(model.classes) < 2:
        init, restarts = settings.init or "auto", settings.restarts or 1
        repeat = replace(repeat, classes=prepared.classes, init=init, restarts=restarts)
    is_judged = len(images) == 1 and notes.preset is not None and not model.needs_priors
    return _label(model, features, prepared.crop, repeat, notes.warnings, progress, is_judged)


def _label(
    model: Model,
    features: Image,
    crop: Crop,
    repeat: Settings,
    warnings: Sequence[str],
    progress: Progress,
    is_judged: bool = False,
) -> Prediction:
    """Solve from the model's centers, and number the classes from the darkest."""
    objective, fixed = model.objective, model.classes.fixed
    labels, means = model.classes.labels, model.classes.means
    found = solve_image(features, model, progress)
    centers = model.classes.centers if fixed else features.to_input(found.centers)
    if model.transforms and means is None:
        means = class_values(features, found.ranks, found.centers, model.intake.gray)
    reported = centers if means is None else means
    order = (
        np.arange(len(labels)) if labels else np.lexsort((*reported.T[::-1], reported.sum(axis=1)))
    )
    found = found.ordered(order)
    if sum(found.counts) != features.count or not np.isfinite(centers).all():
        raise ValueError("the settings overflow; give numbers nearer to their defaults")
    late = [] if fixed else _coinciding(features, found.centers, objective.fuzziness)
    if is_judged and not warnings:
        late += doubts_about_result(features, found.centers, found.ranks)
    notes, memberships = model.notes, found.memberships
    result = Result(
        labels=_numbered(ranks := crop.undone(found.ranks), labels),
        label_values=list(labels or range(1, len(order) + 1)),
        names=None if model.classes.names is None else list(model.classes.names),
        stroke_accuracy=notes.stroke_accuracy,
        centers=reported[order],
        counts=found.counts.tolist(),
        iterations=found.iterations,
        converged=found.converged,
        objective=found.cost,
        settings=repeat.as_dict(),
        warnings=[*warnings, *late],
        preset=notes.preset,
        reasons=list(notes.reasons),
        runner_up=notes.runner_up,
        gamma_curve=None if notes.gamma_curve is None else list(notes.gamma_curve),
        _memberships=lambda: crop.undone(memberships()),
    )
    final = replace(
        model,
        classes=replace(
            model.classes,
            centers=centers[order],
            fixed=True,
            means=None if means is None else means[order],
        ),
        objective=replace(objective, shapes=objective.shapes and objective.shapes.ordered(order)),
        notes=replace(notes, warnings=(*notes.warnings, *late)),
    )
    return Prediction(result, ranks, final, features, crop)


def _numbered(ranks: Array, labels: tuple[int, ...] | None) -> Array:
    if labels is None or labels[-1] == len(labels):
        return ranks
    return np.array([0, *labels], np.min_scalar_type(labels[-1]))[ranks]


def check_has_classes(model: Model) -> None:
    """A model of one class is a fair answer for one image, but of no use for other pixels."""
    if len(model.classes) < 2:
        raise ValueError(
            "the pixels sampled for the fit are all equal; check the input and the mask"
        )


def _coinciding(features: Image, centers: Array, fuzziness: float) -> list[str]:
    spread = math.sqrt(kmeans.nearest(sample_pixels(features, 1024), centers)[1].mean())
    if kmeans.gaps(centers).min() > _COINCIDING * spread:
        return []
    lower = 1 + (fuzziness - 1) / 2
    return [f"some centers coincide; try a lower fuzziness (-m {lower:.3g}), or fewer classes"]


def matched(model: Model, image: Image) -> Image:
    """The image with the model's channels, if the model can label it at all."""
    neighbors, channels = model.objective.neighbors, model.classes.channels
    if model.learned and model.objective.penalty == "none":
        neighbors = NEIGHBORS[model.learned.lens.rank][0]
    if (model.objective.penalty != "none" or model.learned) and neighbors not in NEIGHBORS[
        image.rank
    ]:
        kind = next(defaults.KINDS[rank] for rank in NEIGHBORS if neighbors in NEIGHBORS[rank])
        raise ValueError(
            f"it is {defaults.KINDS[image.rank]}, but the model was fitted on {kind}; "
            "fit a model on images like this one"
        )
    priors = len(image.layers.get("priors", ()))
    if priors != len(model.classes) * model.needs_priors:
        wanted = (
            f"{len(model.classes)} `priors`; give those"
            if model.needs_priors
            else "no `priors`; leave them out"
        )
        raise ValueError(Message(f"the model was fitted with {wanted}"))
    if model.learned and image.channels == 1:
        return image if model.intake.gray else with_channels(image, channels)
    if channels == 1 and (is_gray_as_rgb(image) or (model.learned and image.channels == 3)):
        return to_gray(image)
    if image.channels != channels and not model.intake.gray:
        raise ValueError(
            Message(
                f"it has {plural(image.channels, 'channel')}, but the model {channels}; "
                "use images of one kind, or fit the model with `gray=True`"
            )
        )
    return image


class _Watched(Sequence[Image | None]):
    """Images whose value ranges are noted, and whose reading is reported, as the fit takes them."""

    def __init__(self, images: Images, progress: Progress) -> None:
        self._images, self._progress = images, progress
        self.ranges: dict[int, units.ValueRange] = {}

    def __len__(self) -> int:
        return len(self._images)

    def __getitem__(self, index: int) -> Image | None:  # type: ignore[override]
        if (image := self._images[index]) and index not in self.ranges:
            self.ranges[index] = units.value_range(image)
            if self._progress:
                self._progress(index + 1, len(self))
        return image

    def __iter__(self) -> Iterator[Image | None]:
        return map(self.__getitem__, range(len(self)))
