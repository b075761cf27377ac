"""The first half of a fit: the number of classes, the filters and the corrections."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from segfcm._auto import defaults
from segfcm._auto.class_count import count_classes
from segfcm._auto.corrections import Correcting, choose_corrections, elect
from segfcm._auto.filters import Filtering, RemovedNoise, choose_filters, fit_filters
from segfcm._image.image import Image
from segfcm._image.mosaic import mosaic, pool_blocks
from segfcm._image.sampling import few_values
from segfcm._image.working import Crop
from segfcm._model import Intake
from segfcm._settings import Settings
from segfcm._steps.step import Correction, FitContext, Step
from segfcm._text import Message, plural

Images = Sequence[Image | None]  # it may read each when asked; None stands for one that failed
_VOTERS = 7  # images that choose the corrections for all


@dataclass(frozen=True)
class FittedSteps:
    """The steps, and the working copy after them: of the one image, or of blocks from all."""

    intake: Intake
    steps: tuple[Step, ...]
    image: Image
    crop: Crop
    classes: int
    runner_up: int | None
    removed: RemovedNoise
    reasons: tuple[str, ...]


def fit_steps(images: Images, settings: Settings) -> FittedSteps:
    """Filters are chosen on blocks from all the images. A correction needs a whole image."""
    intake, image, crop = _taken_in(images, settings)
    check_channels(image, settings)
    classes, runner_up = _class_count(image, settings)
    count = classes
    if not (settings.centers and settings.centers.fixed) and (few := few_values(image, classes)):
        count = min(classes, len(few[1]))
    filtered = _filtered(image, settings, count)
    del image
    if len(images) == 1:
        corrected = _corrected(filtered.image, settings, count)
    else:
        corrected = _corrected_together(images, intake, filtered, settings, count)
    return FittedSteps(
        intake,
        (*filtered.steps, *corrected.steps),
        corrected.image,
        crop,
        classes,
        runner_up,
        filtered.removed,
        filtered.reasons + corrected.reasons,
    )


def apply_steps(image: Image, steps: Iterable[Step], count: int) -> tuple[Image, tuple[Step, ...]]:
    """A working copy after some steps, and those steps as they were fitted to it."""
    done = []
    for step in steps:
        if fitted := step.fit(image, FitContext(count)):
            image = fitted.apply(image)
            done.append(fitted)
    return image, tuple(done)


def check_channels(image: Image, settings: Settings) -> None:
    """Numbers for each channel must be for as many as the working copy has."""
    chains = {"filter": settings.filter, "bias": settings.bias}
    counts = [(name, s.channels) for name, c in chains.items() if isinstance(c, tuple) for s in c]
    counts += [("scale", len(settings.scale.intervals) or 1)] if settings.scale else []
    for name, count in counts:
        if count not in (1, image.channels):
            raise ValueError(
                Message(
                    f"`{name}` has numbers for {count} channels, but the image has "
                    f"{image.channels}; give one number, or one for each channel"
                )
            )
    if (centers := settings.centers) and centers.channels not in (None, image.channels):
        raise ValueError(
            Message(
                f"it has {plural(image.channels, 'channel')}, but the centers in `init` have "
                f"{centers.channels}; give one number for each channel"
            )
        )


def _taken_in(images: Images, settings: Settings) -> tuple[Intake, Image, Crop]:
    image = images[0] if len(images) == 1 else _pooled(images, len(images))
    if image is None:
        raise ValueError("no input could be read, so there is no model; check the inputs")
    separate_units = defaults.scale(settings, image.rank).separates_units
    intake = Intake(bool(settings.gray), separate_units, settings.noise or (), settings.seed)
    return intake, *intake.apply(image)


def _class_count(image: Image, settings: Settings) -> tuple[int, int | None]:
    if settings.classes != "auto":
        return settings.classes, None
    if settings.centers:
        return max(2, settings.centers.size // image.channels), None
    return count_classes(image, defaults.scale(settings, image.rank))


def _chooses(chain: object, settings: Settings, image: Image) -> bool:
    return chain == "auto" or (chain is None and defaults.is_automatic(settings, image.rank))


def _filtered(image: Image, settings: Settings, count: int) -> Filtering:
    if isinstance(settings.filter, tuple):
        return fit_filters(image, settings.filter, count)
    chooses = _chooses(settings.filter, settings, image)
    return choose_filters(image, count) if chooses else Filtering(image)


def _corrected(image: Image, settings: Settings, count: int) -> Correcting:
    if isinstance(settings.bias, tuple):
        image, steps = apply_steps(image, settings.bias, count)
        return Correcting(image, tuple(step for step in steps if isinstance(step, Correction)))
    chooses = _chooses(settings.bias, settings, image)
    return choose_corrections(image, count) if chooses else Correcting(image)


def _corrected_together(
    images: Images, intake: Intake, filtered: Filtering, settings: Settings, count: int
) -> Correcting:
    """A few images vote on the corrections. Then each is corrected, and they are pooled again."""

    def prepared(image: Image, steps: Iterable[Step]) -> Image:
        return apply_steps(intake.apply(_with_channels(image, channels))[0], steps, count)[0]

    channels, votes = filtered.image.channels, []
    if settings.bias or _chooses(settings.bias, settings, filtered.image):
        for voter in filter(
            None, (images[i] for i in range(0, len(images), -(-len(images) // _VOTERS)))
        ):
            vote = _corrected(prepared(voter, filtered.steps), settings, count)
            votes.append(vote._replace(image=filtered.image))  # to let go of the voter's pixels
    if not (elected := elect(votes)):
        return Correcting(filtered.image)
    chain = (*filtered.steps, *elected)
    pooled = _pooled((i and prepared(i, chain).in_input_units() for i in images), len(images))
    assert pooled
    reasons = next(
        vote.reasons for vote in votes if vote.steps[:1] and vote.steps[0].name == elected[0].name
    )
    return Correcting(Intake(False, intake.separate_units).apply(pooled)[0], elected, reasons)


def _pooled(images: Iterable[Image | None], count: int) -> Image | None:
    """A mosaic of blocks from each image. Gray ones may stand among color ones."""
    blocks = [block for image in images if image for block in pool_blocks(image, count)]
    if not blocks:
        return None
    channels = {block.channels for block in blocks}
    if len({block.rank for block in blocks}) > 1 or (len(channels) > 1 and channels != {1, 3}):
        raise ValueError("the images differ in channels or dimensions; fit a model for each kind")
    return mosaic([_with_channels(block, max(channels)) for block in blocks])


def _with_channels(image: Image, channels: int) -> Image:
    if image.channels > 1:
        return image
    return image.with_values(np.broadcast_to(image.values, (channels, *image.shape)))
