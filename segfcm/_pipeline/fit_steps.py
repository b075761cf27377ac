"""The first half of a fit: the number of classes, the preset, and the steps."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from segfcm._auto import defaults
from segfcm._auto.class_count import count_classes
from segfcm._auto.corrections import Correcting, choose_corrections, elect
from segfcm._auto.doubts import doubts_about_input
from segfcm._auto.filters import (
    Filtering,
    RemovedNoise,
    fit_filters,
    smoothed,
    with_blur,
    without_outliers,
)
from segfcm._auto.presets import Denoised, PresetChoice, choose_preset, named_preset
from segfcm._image.image import Array, Image, crop_layer
from segfcm._image.sampling import few_values
from segfcm._image.working import Crop
from segfcm._model import Intake, Notes
from segfcm._pipeline.pooling import Images, pooled, voters, with_channels
from segfcm._settings import Scale, Settings
from segfcm._steps.chain import apply_steps
from segfcm._steps.recipe import Recipe
from segfcm._steps.step import Correction, Step
from segfcm._text import Message


@dataclass(frozen=True)
class FittedSteps:
    """The steps, and the working copy after them: of the one image, or of blocks from all.

    After a transform, the working copy has the pixels as they were read as its layer `input`.
    Scribbles and priors give the classes' `labels`; scribbles also their `means` in the input.
    """

    intake: Intake
    steps: tuple[Step, ...]
    scale: Scale
    image: Image
    crop: Crop
    classes: int
    recipe: Recipe
    removed: RemovedNoise
    notes: Notes
    labels: tuple[int, ...] | None = None
    means: Array | None = None


def fit_steps(images: Images, settings: Settings) -> FittedSteps:
    """Filters and transforms are fitted on blocks from all the images.

    The preset and the corrections need whole images, so a few of them vote.
    """
    read = (images[0] if len(images) == 1 else None) or pooled(images, len(images))
    scale, reasons = defaults.scale(settings, read)
    separate_units = scale.separates_units and not read.is_table  # rows have no noise to go by
    intake = Intake(bool(settings.gray), separate_units, settings.noise or (), settings.seed)
    image, crop = intake.apply(read)
    several = _Several(images, intake, read.channels) if len(images) > 1 else None

    classes, runner_up = class_count(image, settings, scale)
    count = classes
    if not (settings.centers and settings.centers.fixed) and (few := few_values(image, classes)):
        count = min(classes, len(few[1]))
    cleaned, filtered, choice = _filters_and_preset(image, several, settings, count)
    is_judged = choice.name and not several and "priors" not in read.layers
    doubts = tuple(doubts_about_input(read, cleaned or image)) if is_judged else ()
    del image, cleaned
    recipe = choice.recipe
    asked = settings.transform if isinstance(settings.transform, tuple) else recipe.transform
    image = with_input(filtered.image, read, crop) if asked else filtered.image
    steps, removed, reasons = filtered.steps, filtered.removed, reasons + filtered.reasons
    del filtered
    image, transforms = apply_steps(image, asked, count)
    if several:
        corrected = several.corrected(image, steps, transforms, settings, recipe, count)
    else:
        corrected = _corrected(image, settings, recipe, count)

    notes = Notes(
        choice.name, doubts or choice.warnings, choice.reasons + reasons + corrected.reasons
    )
    return FittedSteps(
        intake,
        (*steps, *transforms, *corrected.steps),
        scale,
        corrected.image,
        crop,
        classes,
        recipe,
        RemovedNoise(impulses=removed.impulses) if transforms else removed,
        replace(notes, runner_up=runner_up),
        tuple(range(1, classes + 1)) if "priors" in read.layers else None,
    )


def with_input(working: Image, read: Image, crop: Crop) -> Image:
    """A working copy with the pixels as they were read as its layer `input`."""
    return working.with_layer("input", crop_layer(read.values, crop.box))


def class_count(image: Image, settings: Settings, scale: Scale) -> tuple[int, int | None]:
    """k, and the runner-up if k is chosen. A named preset parts objects from their ground."""
    if (priors := image.layers.get("priors")) is not None:
        if settings.classes not in ("auto", len(priors)):
            raise ValueError(
                Message(
                    f"there are {len(priors)} `priors`, not `classes={settings.classes}`; "
                    "leave `classes` out"
                )
            )
        return len(priors), None
    if settings.classes != "auto":
        return settings.classes, None
    if settings.names:
        return len(settings.names), None
    if given := settings.centers:
        channels = given.channels or (1 if settings.transform else image.channels)
        return max(2, given.size // channels), None
    if settings.preset not in (None, "auto", "plain"):
        return 2, 3
    if isinstance(settings.transform, tuple):
        image = apply_steps(image, settings.transform, 2)[0]
    return count_classes(image, scale)


@dataclass(frozen=True)
class _Several:
    """The images of a fit on more than one."""

    images: Images
    intake: Intake
    channels: int

    def prepared(
        self, image: Image, steps: Iterable[Step], count: int, keep: bool = False
    ) -> Image:
        """An image after some steps; with its layer `input`, if that is to be kept."""
        working, crop = self.intake.apply(image := with_channels(image, self.channels))
        return apply_steps(with_input(working, image, crop) if keep else working, steps, count)[0]

    def voters(self, steps: tuple[Step, ...], count: int) -> Iterator[Image]:
        return (self.prepared(voter, steps, count) for voter in voters(self.images))

    def corrected(
        self,
        pool: Image,
        filters: tuple[Step, ...],
        transforms: tuple[Step, ...],
        settings: Settings,
        recipe: Recipe,
        count: int,
    ) -> Correcting:
        """The elected corrections, and the images pooled anew after all their steps."""
        steps, votes = (*filters, *transforms), []
        for voter in self.voters(steps, count) if _bias(settings, recipe) else ():
            votes.append(_corrected(voter, settings, recipe, count)._replace(image=pool))
        elected = elect(votes) or Correcting(pool)
        if not (elected.steps or transforms):
            return elected
        done = (
            image and self.prepared(image, steps + elected.steps, count, bool(transforms))
            for image in self.images
        )
        again = pooled((image and image.in_input_units() for image in done), len(self.images))
        return elected._replace(image=Intake(False, pool.separate_units).apply(again)[0])


def _filters_and_preset(
    image: Image, several: _Several | None, settings: Settings, count: int
) -> tuple[Image | None, Filtering, PresetChoice]:
    """The preset is chosen on the filtered image, and then has its say in the filters.

    The first result is the image without its outliers, if they were looked for.
    """
    takes_preset = defaults.takes_preset(settings, image.rank)
    chooses = settings.filter == "auto" or (settings.filter is None and takes_preset)
    if chooses:
        filtered = smoothed(cleaned := without_outliers(image, count), count)
    else:
        given = settings.filter if isinstance(settings.filter, tuple) else ()
        filtered = cleaned = fit_filters(image, given, count)
    if not takes_preset:
        return None, filtered, PresetChoice(None, Recipe(bias=()))
    whole: Iterable[Denoised] = [Denoised(cleaned.image, filtered.image)]
    if several:
        smoothing, each = filtered.steps[len(cleaned.steps) :], several.voters(cleaned.steps, count)
        whole = (Denoised(voter, apply_steps(voter, smoothing, count)[0]) for voter in each)
    if settings.preset in (None, "auto") and "priors" not in image.layers:
        choice = choose_preset(whole, settings, count)
    else:
        choice = named_preset(
            "plain" if settings.preset in (None, "auto") else str(settings.preset), whole, count
        )
    if chooses:
        filtered = with_blur(filtered if choice.recipe.smooths else cleaned, choice.recipe.blur)
    return cleaned.image if chooses else None, filtered, choice


def _bias(settings: Settings, recipe: Recipe) -> tuple[Correction, ...] | str:
    return recipe.bias if settings.bias is None else settings.bias


def _corrected(image: Image, settings: Settings, recipe: Recipe, count: int) -> Correcting:
    if isinstance(asked := _bias(settings, recipe), str):
        return choose_corrections(image, count)
    return Correcting(*apply_steps(image, asked, count))
