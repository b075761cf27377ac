"""`choose`: everything that is decided before a fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from segfcm._choose import defaults
from segfcm._choose.class_count import choose_class_count
from segfcm._choose.corrections import choose_corrections
from segfcm._choose.filters import with_blur, with_given_filters, with_smoothing, without_outliers
from segfcm._choose.presets import Denoised, choose_preset
from segfcm._diagnostics.profile import Profile
from segfcm._diagnostics.scales import Scales
from segfcm._image.image import Image
from segfcm._image.sampling import few_values
from segfcm._image.working import crop_to_mask
from segfcm._image_set import ImageSet, consensus
from segfcm._prepared import Intake, Notes, Prepared
from segfcm._settings import MAX_TRAINED_CLASSES, GivenCenters, Scale, Settings
from segfcm._steps.features.cache import FeatureCache
from segfcm._steps.recipe import Recipe
from segfcm._steps.step import Step
from segfcm._text import Message

_SET_BY_SCRIBBLES = ("init", "scale", "class_spread", "class_size")


@dataclass(frozen=True)
class Plan:
    """What a fit is to do.

    Attributes:
        settings: The request, for whatever the user has fixed.
        steps: In their order. The fit estimates the numbers that they leave open.
        recipe: The preset's, for the classes' spreads and sizes.
        labels: The classes' own numbers, if scribbles or priors give them.
        is_trained: Whether the classes are learned from scribbles.
        profile: Other images' classes, whose order these are to have.
        cache: Features from earlier fits to the same images.
        defer: It is handed the check of the strokes, which the fit then leaves undone.
    """

    settings: Settings
    classes: int
    intake: Intake
    steps: tuple[Step, ...]
    scale: Scale = Scale("none")
    recipe: Recipe = Recipe()
    labels: tuple[int, ...] | None = None
    is_trained: bool = False
    notes: Notes = Notes()
    profile: Profile | None = None
    cache: FeatureCache | None = None
    defer: Callable[[Callable[[], Notes]], None] | None = None


def choose(images: ImageSet, settings: Settings, scales: Scales | None = None) -> Plan:
    """One plan for all the images.

    Filters are chosen on a sample of them all. The preset and the corrections need whole images,
    so those are the consensus of a few. `scales` stand in for the images' own.
    """
    if images.has_scribbles:
        return _plan_for_training(images, settings)
    if settings.features == "deep":
        raise ValueError(Message("`features=deep` needs `scribbles`; add some, or leave it out"))
    scale, intake, sample = _working_copy(images, settings)
    classes, runner_up = choose_class_count(sample, settings, scale)
    sample = replace(sample, classes=_classes_present(sample, settings, classes))
    sample, recipe = _filters_and_preset(images, intake, sample, settings, scales)
    transforms = settings.transform if isinstance(settings.transform, tuple) else recipe.transform
    corrections = recipe.bias if settings.bias is None else settings.bias
    if isinstance(corrections, tuple):
        steps = (*sample.steps, *transforms, *corrections)
    else:
        sample = sample.then(transforms)
        sample, steps = _corrections(images, intake, sample)
    settings = _with_preset(settings, recipe)
    images.keep(sample)
    labels = tuple(range(1, classes + 1)) if "priors" in sample.image.layers else None
    notes = replace(sample.notes, runner_up=runner_up)
    return Plan(settings, classes, intake, steps, scale, recipe, labels, notes=notes)


def choose_classes(images: ImageSet, settings: Settings) -> int:
    """The k that `choose` would take."""
    scale, _, sample = _working_copy(images, settings)
    return choose_class_count(sample, settings, scale)[0]


def denoised(image: Image, settings: Settings, classes: int) -> Denoised:
    """An image as a preset is chosen on it."""
    sample = replace(_working_copy(ImageSet([image]), settings)[2], classes=classes)
    if isinstance(settings.filter, tuple):
        return (with_given_filters(sample, settings.filter),) * 2
    return (cleaned := without_outliers(sample)), with_smoothing(cleaned)


def _working_copy(images: ImageSet, settings: Settings) -> tuple[Scale, Intake, Prepared]:
    scale, reasons = defaults.scale(settings, images.sample)
    separate_units = scale.separates_units and not images.sample.is_table  # rows have no noise
    intake = Intake(bool(settings.gray), separate_units, settings.noise or (), settings.seed)
    return scale, intake, intake.apply(images.sample).with_reason(*reasons)


def _classes_present(sample: Prepared, settings: Settings, classes: int) -> int:
    """An image cannot have more classes than distinct values, unless its centers are fixed."""
    if settings.centers and settings.centers.fixed:
        return classes
    few = few_values(sample.image, classes)
    return min(classes, len(few[1])) if few else classes


def _filters_and_preset(
    images: ImageSet, intake: Intake, sample: Prepared, settings: Settings, scales: Scales | None
) -> tuple[Prepared, Recipe]:
    """The preset is chosen on the denoised image, and then says how much denoising it wants."""
    takes_preset = defaults.takes_preset(settings, sample.image.rank)
    is_open = settings.filter == "auto" or (settings.filter is None and takes_preset)
    if is_open:
        cleaned = without_outliers(sample)
        smooth = with_smoothing(cleaned)
    else:
        given = settings.filter if isinstance(settings.filter, tuple) else ()
        cleaned = smooth = with_given_filters(sample, given)
    if not takes_preset:
        return smooth, Recipe(bias=())
    smoothing = smooth.steps[len(cleaned.steps) :]
    pairs = (
        (each, smooth if each is cleaned else each.then(smoothing))
        for each in images.representatives(intake, cleaned)
    )
    recipe, said = choose_preset(pairs, settings, scales)
    sample = smooth if recipe.smooths else cleaned
    if is_open:
        sample = with_blur(sample, recipe.blur).then(recipe.filters)
    return replace(sample, notes=replace(said, reasons=said.reasons + sample.notes.reasons)), recipe


def _with_preset(settings: Settings, recipe: Recipe) -> Settings:
    """The user's settings win. A preset that was chosen keeps the darkest class first."""
    if settings.preset not in (None, "auto") and not settings.order:
        settings = replace(settings, order=recipe.order)
    if recipe.centers and not (settings.init or isinstance(settings.transform, tuple)):
        settings = replace(settings, init=GivenCenters(recipe.centers, fixed=True))
    return settings


def _corrections(
    images: ImageSet, intake: Intake, sample: Prepared
) -> tuple[Prepared, tuple[Step, ...]]:
    """The sample with the reasons, and all the steps up to the corrections that are chosen."""
    if images.is_single:
        sample = choose_corrections(sample)
        return sample, sample.steps
    chains, reasons = [], {}
    for each in images.representatives(intake, sample):
        corrected = choose_corrections(each)
        chains.append(corrected.steps[len(each.steps) :])
        reasons[tuple(map(type, chains[-1]))] = corrected.notes.reasons
    agreed = consensus(chains)
    sample = sample.with_reason(*reasons.get(tuple(map(type, agreed)), ()))
    return sample, (*sample.steps, *agreed)


def _plan_for_training(images: ImageSet, settings: Settings) -> Plan:
    """Scribbles say what the classes are, so only the steps that were asked for come first."""
    overruled = list(settings.given(*_SET_BY_SCRIBBLES))
    if settings.preset not in (None, "auto"):
        overruled.append("preset")
    if overruled:
        raise ValueError(
            Message(f"`scribbles` say what the classes are; leave `{overruled[0]}` out")
        )
    labels, separate_units = set[int](), not settings.gray
    for image in images:
        marks = crop_to_mask(image)[0].marks
        labels.update(np.unique(marks[marks > 0]).tolist())
        separate_units &= defaults.has_unlike_units(image)
    _check_labels(labels, settings)
    intake = Intake(bool(settings.gray), separate_units, settings.noise or (), settings.seed)
    ordered = tuple(sorted(labels))
    return Plan(settings, len(labels), intake, settings.steps, labels=ordered, is_trained=True)


def _check_labels(labels: set[int], settings: Settings) -> None:
    if not labels:
        raise ValueError("no mark lies inside the mask; mark the pixels that are to be labelled")
    if len(labels) == 1:
        raise ValueError(
            f"the scribbles mark only one class ({min(labels)}); mark the background too, "
            "with another number than 0, or if this is a whole mask, add 1 to it"
        )
    if len(labels) > MAX_TRAINED_CLASSES:
        raise ValueError(
            f"the scribbles have {len(labels)} classes, and at most {MAX_TRAINED_CLASSES} can be "
            "learned; give each class one number or color"
        )
    if settings.classes not in ("auto", len(labels)):
        raise ValueError(
            Message(
                f"the scribbles mark {len(labels)} classes, not `classes={settings.classes}`; "
                "leave `classes` out"
            )
        )
