"""The steps of the pipeline before the fit. Each obeys what is given, and chooses the rest."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from segfcm._auto.class_count import choose_class_count
from segfcm._auto.corrections import choose_corrections
from segfcm._auto.filters import with_blur, with_given_filters, with_smoothing, without_outliers
from segfcm._auto.objective import choose_scale, takes_preset
from segfcm._auto.preset_choice import Denoised, choose_preset
from segfcm._auto.presets import Recipe
from segfcm._chain import Preprocessing, WorkingImage
from segfcm._image.image import Image
from segfcm._image.pixels import few_values
from segfcm._image.thumbnail import Scales
from segfcm._settings import Auto, GivenCenters, Scale, Settings
from segfcm._steps.step import Correction
from segfcm._text import Message

# From a sample of several images, to some of them whole and after the same steps.
Wholes = Callable[[WorkingImage], Iterable[WorkingImage]]


@dataclass(frozen=True)
class Plan:
    """What has been decided so far.

    Attributes:
        settings: The request, for whatever the user has fixed.
        classes: k. An image with fewer distinct values gets fewer.
        recipe: The preset's.
    """

    settings: Settings
    preprocessing: Preprocessing
    scale: Scale
    classes: int
    recipe: Recipe = Recipe()


def prepare(read: Image, settings: Settings) -> tuple[Plan, WorkingImage]:
    """The working copy of an image as it was read, and k."""
    if settings.features == "deep":
        raise ValueError(
            Message("`features=deep` needs `scribbles`, and no `preset`; or leave it out")
        )
    scale, reasons = choose_scale(settings, read)
    separate_units = scale.separates_units and not read.is_table  # rows have no noise
    preprocessing = Preprocessing.of(settings, separate_units)
    working = preprocessing.apply(read).with_reason(*reasons)
    classes, runner_up = choose_class_count(working, settings, scale)
    settings.check_names(classes)
    present = classes
    if not (settings.centers and settings.centers.fixed):
        few = few_values(working.image, classes)
        present = min(classes, len(few[1])) if few else classes
    messages = replace(working.messages, runner_up=runner_up)
    plan = Plan(settings, preprocessing, scale, classes)
    return plan, replace(working, classes=present, messages=messages)


def denoised(plan: Plan, working: WorkingImage) -> Denoised:
    if _chooses_filters(plan.settings, working):
        cleaned = without_outliers(working)
        return cleaned, with_smoothing(cleaned)
    given = plan.settings.filter if isinstance(plan.settings.filter, tuple) else ()
    filtered = with_given_filters(working, given)
    return filtered, filtered


def _chooses_filters(settings: Settings, working: WorkingImage) -> bool:
    is_open = settings.filter is None and takes_preset(settings, working.image.ndim)
    return is_open or settings.filter == "auto"


def filter_for_preset(
    plan: Plan, working: WorkingImage, scales: Scales | None = None, wholes: Wholes | None = None
) -> tuple[Plan, WorkingImage]:
    """The preset is chosen on the denoised image, and then says how much denoising it wants.

    `scales` stand in for the image's own.
    """
    settings = plan.settings
    cleaned, smooth = denoised(plan, working)
    if not takes_preset(settings, working.image.ndim):
        return replace(plan, recipe=Recipe(bias=())), smooth
    pairs = [(cleaned, smooth)]
    if wholes:
        pairs = [(each, each.then(smooth.steps[len(cleaned.steps) :])) for each in wholes(cleaned)]
    recipe, said = choose_preset(pairs, settings, scales)
    if not _chooses_filters(settings, working):
        working = smooth
    elif recipe.filters:
        working = working.then(recipe.filters)
    else:
        working = with_blur(smooth if recipe.smooths else cleaned, recipe.blur)
    # The user's settings win. A preset that was chosen keeps the darkest class first.
    if settings.named_preset and not settings.order:
        settings = replace(settings, order=recipe.order)
    if recipe.centers and not (settings.init or isinstance(settings.transform, tuple)):
        settings = replace(settings, init=GivenCenters(recipe.centers, fixed=True))
    if not recipe.is_penalized and settings.model == "auto" and settings.gamma is None:
        settings = replace(settings, penalty=settings.penalty or "none")
    reasons = said.reasons + working.messages.reasons
    messages = replace(said, reasons=reasons, runner_up=working.messages.runner_up)
    working = replace(working, messages=messages, shows_objects=bool(scales or said.reasons))
    return replace(plan, settings=settings, recipe=recipe), working


def transform(plan: Plan, working: WorkingImage) -> WorkingImage:
    given = plan.settings.transform
    return working.then(given if isinstance(given, tuple) else plan.recipe.transform)


def corrections_of(plan: Plan) -> tuple[Correction, ...] | Auto:
    return plan.recipe.bias if plan.settings.bias is None else plan.settings.bias


def correct(plan: Plan, working: WorkingImage) -> WorkingImage:
    """Less its shading, background or drift."""
    steps = corrections_of(plan)
    return working.then(steps) if isinstance(steps, tuple) else choose_corrections(working)
