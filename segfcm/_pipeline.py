"""From an image to its labels: by a fit of its own, or by a model that is already fitted."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from segfcm._auto.centers import fit_start
from segfcm._auto.class_model import ClassModel
from segfcm._auto.objective import KINDS
from segfcm._auto.plan import correct, filter_for_preset, prepare, transform
from segfcm._auto.presets import preset_of
from segfcm._auto.reliability import agreement, reliability
from segfcm._auto.sample import LARGE_PICTURE, around_rare_things, looks_for_rare_things, sample_of
from segfcm._auto.settling import all_background, settle
from segfcm._auto.standouts import Standouts, find_standouts
from segfcm._auto.warnings import (
    CONTRADICTED,
    EMPTY,
    frame_warnings,
    is_empty,
    rival_warnings,
    warnings_for_own_fit,
    warnings_for_prediction,
)
from segfcm._chain import WorkingImage
from segfcm._fcm.labelling import Labelling, in_tiles, solve_image
from segfcm._fcm.starts import MOST_CLASSES
from segfcm._image.blocks import survey
from segfcm._image.image import Array, Box, Image
from segfcm._image.reader import Reader
from segfcm._image.thumbnail import Scales
from segfcm._image.tiles import Tile, boxes, tiles
from segfcm._image.working import NothingInside, is_gray_as_rgb, to_gray, with_channels
from segfcm._model import Classes, FittedModel, Result, ranks_of
from segfcm._settings import Settings
from segfcm._text import Message, plural
from segfcm._threads import Progress, one_blas_thread

Labelled = tuple[FittedModel, Result]
Fit = Callable[[Image, Settings], Labelled]
Warn = Callable[[FittedModel, Image, WorkingImage, Labelling, float | None], list[str]]
_TILE_SIDES = (400, 1000)  # pixels; a tile of this size stays in the cache
_HALOS_IN_SIDE = 8  # at least, so that the halo is a small part of a tile
_LOOSE_TOLERANCES = (1, 0.2)  # that are tried for a large picture
_TRIED_STRIDE = 6  # they are tried on one of so many blocks
_SETTLED = 0.998  # the mean Dice with the settled labels that they have to reach
_RIVAL_PIXELS = 1 << 19  # on which a preset that nearly won is compared, for a warning
_RIVAL_SIDE = 256  # pixels, of the blocks that hold those
_FITTED_AGAIN = "The preset {} missed objects that clearly stand out, so plain was used."
_TURNED_GRAY = Message(
    "it is in color and the model is for one channel, so its brightness was used; "
    "if the model was trained on one of the colors, pick that with --channels"
)


def segment(
    image: Image,
    settings: Settings,
    progress: Progress = None,
    scales: Scales | None = None,
    like: ClassModel | None = None,
) -> Labelled:
    """Fit a model to one image, and label it. A batch may give `scales`, and classes `like` its."""
    if "scribbles" in image.layers:
        return _by_scribbles(image, settings, progress)
    sample = sample_of(Reader.of(image), settings)
    fit = partial(_fit, progress=progress if sample is image else None, scales=scales, like=like)
    model, result = _fit_and_check(sample, settings, fit)
    if sample is image:
        return model, result
    if model.is_local and settings.model == "auto" and settings.tol is None and image.ndim == 2:
        model = _until_labels_settle(model, sample, result)
    return label_whole(model, image, result, progress)


@one_blas_thread()
def _fit_and_check(image: Image, settings: Settings, fit: Fit) -> Labelled:
    """Fit around the rare things, and fit again if the labels contradict what is plain to see."""
    if not looks_for_rare_things(image, settings):
        return fit(image, settings)
    standouts = find_standouts(image, settings)
    blocks = around_rare_things(image, standouts)

    def with_preset(preset: str | None, labelled: Image = image) -> Labelled:
        if blocks is image:
            return fit(labelled, replace(settings, preset=preset))
        model, result = fit(blocks, replace(settings, preset=preset))
        return label_whole(model, labelled, result, None)

    are_levels = standouts and standouts.are_levels
    model, result = with_preset(settings.named_preset or ("plain" if are_levels else None))
    if contradicts(standouts, result, settings):
        again, other = with_preset("plain") if result.preset != "plain" else (model, result)
        if contradicts(standouts, other, settings):
            return model, replace(result, warnings=[CONTRADICTED, *result.warnings])
        reasons = [_FITTED_AGAIN.format(result.preset), *other.reasons]
        return again, replace(other, reasons=reasons)
    if model.messages.rival:
        some = survey(image, _RIVAL_PIXELS, _RIVAL_SIDE)
        chosen = result if some is image else label_whole(model, some, result, None)[1]
        said = rival_warnings(chosen, with_preset(model.messages.rival, some)[1])
        return model, replace(result, warnings=[*result.warnings, *said])
    return model, result


def contradicts(standouts: Standouts | None, result: Result, settings: Settings) -> bool:
    """Whether labels miss what is plain to see. A named preset may look for something else."""
    preset = preset_of(settings.preset)
    if preset.told_apart_by or preset.name == "lines" or len(result.counts) != 2:
        return False
    return bool(standouts and standouts.are_missed_by(ranks_of(result)))


def label_whole(model: FittedModel, image: Image, seen: Result, progress: Progress) -> Labelled:
    """Label an image with the model of its sample, whose result was `seen`."""
    if model.is_local and image.shape[:2] == (1, 1) and image.values[0].size > LARGE_PICTURE:
        return in_one_pass(model, image, seen, progress)
    model, result = label(image, *adapt(model.for_other_images(), image), lambda *_: [], progress)
    warnings = seen.warnings or _frame_warnings(model, image, result.labels, result.counts)
    return model, replace(result, warnings=warnings, reliability=seen.reliability)


def _frame_warnings(model: FittedModel, image: Image, ranks: Array, counts: list[int]) -> list[str]:
    """A sample does not show whether a frame has taken a class."""
    return frame_warnings(image, ranks, counts) if model.messages.preset else []


@one_blas_thread()
def _fit(
    image: Image,
    settings: Settings,
    progress: Progress,
    scales: Scales | None,
    like: ClassModel | None,
) -> Labelled:
    plan, working = prepare(image, settings)
    plan, working = filter_for_preset(plan, working, scales)
    working = transform(plan, working)
    working = correct(plan, working)
    start, working = fit_start(plan, working)
    found = solve(start, working, progress)
    model, found, repeating = settle(plan, start, working, found, like)
    found = clean_up(model, working, found)
    result = describe(model, image, working, found, repeating, warnings_for_own_fit)
    is_chosen = model.messages.preset and not plan.settings.centers
    if is_chosen and len(model.classes) <= MOST_CLASSES:
        is_one_class = min(result.shares) <= 1  # which always looks reliable
        if is_empty(model, image, working, found, None if is_one_class else result.reliability):
            return _as_background(model, image, working, result)
    return model, result


def _as_background(
    model: FittedModel, image: Image, working: WorkingImage, split: Result
) -> Labelled:
    """An image in which nothing was found, and whose noise was `split`."""
    model = all_background(model, working)
    model, result = label(image, model, working, lambda *_: [EMPTY], None)
    settings = result.settings | {"order": "given"}
    return model, replace(result, settings=settings, reliability=split.reliability)


def _until_labels_settle(model: FittedModel, blocks: Image, result: Result) -> FittedModel:
    """With the loosest tolerance at which some blocks keep the labels of their `result`."""
    some = (slice(0, blocks.shape[0], _TRIED_STRIDE), *(slice(0, n) for n in blocks.shape[1:]))
    if not (model.objective.penalized and blocks.crop(some).has_pixels):
        return model
    working = adapt(model, blocks.crop(some))[1]
    settled = ranks_of(result)[some]
    for tol in _LOOSE_TOLERANCES:
        loose = replace(model, stopping=replace(model.stopping, tol=tol))
        ranks = working.crop.undone(clean_up(loose, working, solve(loose, working)).ranks)
        if agreement(ranks[ranks > 0], settled[ranks > 0]) > _SETTLED:
            return loose
    return model


@one_blas_thread()
def in_one_pass(model: FittedModel, image: Image, seen: Result, progress: Progress) -> Labelled:
    """Each tile goes from the input's type to its labels. `seen` is the result of a few blocks."""
    halo = model.halo(image)
    sides = np.maximum(_TILE_SIDES, _HALOS_IN_SIDE * max(halo)).tolist()
    placed = image.placed()

    def label_tile(tile: Tile) -> Labelling:
        return label_box(model, placed.crop(tile.outer), tile.inner)

    every = tiles(image.shape, (1, 1, *sides), halo)
    found = in_tiles(image, every, label_tile, model.classes.values, progress)
    return model, replace(
        seen,
        labels=model.classes.numbered(found.ranks),
        **asdict(found.totals),
        settings=model.as_settings().as_dict(),
        warnings=seen.warnings or _frame_warnings(model, image, found.ranks, found.totals.counts),
        _memberships=found.memberships,
    )


def _by_scribbles(image: Image, settings: Settings, progress: Progress) -> Labelled:
    from segfcm._scribbles.training import train

    training = train([image], settings)
    model = training.checked_model
    working = training.working
    if not working:
        model, working = adapt(model, image)
    return label(image, model, working, warnings_for_own_fit, progress)


def predict(model: FittedModel, image: Image, progress: Progress = None) -> Labelled:
    """The model as it was adapted to this image, and the result."""
    if image.ndim == 3 and model.ndim == 2:
        return by_slices(partial(predict, model), image, progress)
    if model.is_local and (blocks := sample_of(Reader.of(image), model.as_settings())) is not image:
        model, seen = predict(model, blocks)
        return in_one_pass(model, image, seen, progress)
    return label(image, *adapt(model, image), warnings_for_prediction, progress)


def label(
    image: Image, model: FittedModel, working: WorkingImage, warn: Warn, progress: Progress
) -> Labelled:
    """With a model that is adapted to the image."""
    found = clean_up(model, working, solve(model, working, progress))
    return model, describe(model, image, working, found, model.as_settings(), warn)


def label_box(
    model: FittedModel, part: Image, inner: Box, classes: Classes | None = None
) -> Labelling:
    """The box `inner` of a part of an image, around which that has the model's halo.

    `classes` are the model's and those that corrections add.
    """
    model, working = adapt(model, part)
    if "corrections" not in part.layers:
        working = working.within(Tile.around(inner, model.late_halo(part), part.shape).outer)
    found = clean_up(model, working, solve(model, working)).uncropped(working.crop)
    if "corrections" in part.layers:
        from segfcm._scribbles.correcting import corrected

        found = corrected(found, model.classes, classes or model.classes, part)
    return found.within(inner)


def adapt(model: FittedModel, image: Image) -> tuple[FittedModel, WorkingImage]:
    """The model with this image's shading and exposure, and the image as the solver sees it.

    That model labels any part of the image as it labels the whole.
    """
    image, warnings = matched(model, image)
    working = model.preprocessing.apply(image, len(model.classes))
    for step in model.steps:  # one at a time, so that only two copies of the image are alive
        working = working.then([step])
    classifier = model.classifier.fitted_to(working.image)
    messages = replace(model.messages, warnings=(*model.messages.warnings, *warnings))
    model = replace(model, steps=working.steps, classifier=classifier, messages=messages)
    return model, replace(working, image=classifier.apply(working.image))


def solve(model: FittedModel, working: WorkingImage, progress: Progress = None) -> Labelling:
    return solve_image(working.image, model.classifier, model.objective, model.stopping, progress)


def clean_up(model: FittedModel, working: WorkingImage, found: Labelling) -> Labelling:
    read = working.image.with_values(working.original)
    brightness = model.classes.values.sum(axis=1)
    for step in model.cleanup:
        found = found.with_ranks(step.relabel(found.ranks, read, brightness))
    return found


def describe(
    model: FittedModel,
    image: Image,
    working: WorkingImage,
    found: Labelling,
    settings: Settings,
    warn: Warn,
) -> Result:
    """The labels in their place in the image, with all that there is to tell of them."""
    trust = reliability(model, working, found)
    messages = model.messages
    classes = model.classes
    warnings = [*messages.warnings, *warn(model, image, working, found, trust)]
    warnings += [said for name, said in messages.mark_warnings if name == image.name]
    found = found.uncropped(working.crop)
    return Result(
        labels=classes.numbered(found.ranks),
        label_values=classes.labels,
        names=None if classes.names is None else list(classes.names),
        centers=classes.values.copy(),
        counts=found.totals.counts,
        iterations=found.totals.iterations,
        converged=found.totals.converged,
        objective=found.totals.objective,
        settings=settings.as_dict(),
        warnings=warnings,
        reliability=trust,
        preset=messages.preset,
        reasons=[*image.remarks, *messages.reasons],
        stroke_accuracy=messages.stroke_accuracy,
        runner_up=messages.runner_up,
        gamma_curve=None if messages.gamma_curve is None else list(messages.gamma_curve),
        _memberships=found.memberships,
    )


def matched(model: FittedModel, image: Image) -> tuple[Image, list[str]]:
    """The image, and a warning if it had to lose its color. Raises ValueError if it cannot fit."""
    if model.ndim not in (None, image.ndim):
        raise ValueError(
            f"it is {KINDS[image.ndim]}, but the model was fitted on {KINDS[model.ndim]}; "
            "fit a model on images like this one"
        )
    _check_priors(model, image)
    channels = model.classes.channels
    if model.preprocessing.gray or image.channels == channels:
        return image, []
    if model.is_trained and image.channels == 1:
        return with_channels(image, channels), []
    if channels == 1 and is_gray_as_rgb(image):
        return to_gray(image), []
    if channels == 1 and model.is_trained and image.channels == 3 and not model.picked_channels:
        return to_gray(image), [_TURNED_GRAY]
    way = "use images of one kind, or fit the model with `gray=True`"
    if model.picked_channels:
        way = f"it was fitted on channel {', '.join(model.picked_channels)}, so give it only that"
    raise ValueError(
        Message(f"it has {plural(image.channels, 'channel')}, but the model {channels}; {way}")
    )


def _check_priors(model: FittedModel, image: Image) -> None:
    wanted = len(model.classes) if model.classifier.needs_priors else 0
    if len(image.layers.get("priors", ())) != wanted:
        way = f"{wanted} `priors`; give those" if wanted else "no `priors`; leave them out"
        raise ValueError(Message(f"the model was fitted with {way}"))


def by_slices(of_slice: Callable[[Image], Labelled], image: Image, progress: Progress) -> Labelled:
    """The settings and warnings are those of the most doubtful slice. Memberships are made anew."""
    every = list(boxes(image.shape, (1, 1, *image.shape[2:])))

    def labelled() -> Iterator[tuple[Box, Labelled]]:
        for box in every:
            if (part := replace(image.crop(box), ndim=2)).has_pixels:
                yield box, of_slice(part)

    labels = np.zeros(image.shape, np.uint16)
    counts = np.zeros(1, int)
    worst = None
    for done, (box, (model, result)) in enumerate(labelled(), 1):
        labels[box] = result.labels
        counts = counts + result.counts
        if not worst or _doubt(result) > _doubt(worst[1]):
            worst = model, result
        if progress:
            progress(done, len(every))
    if not worst:
        raise NothingInside("no pixel is both inside the mask and a number; check both")
    model, result = worst

    def memberships() -> Array:
        whole = np.zeros((len(model.classes), *image.shape), np.float32)
        for box, (_, found) in labelled():
            whole[:, *box] = found.memberships
        return whole

    return model, replace(
        result,
        labels=labels.astype(result.labels.dtype),
        counts=counts.tolist(),
        reasons=[
            *result.reasons,
            "The model is for pictures, so each slice was labelled by itself.",
        ],
        _memberships=memberships,
    )


def _doubt(result: Result) -> tuple[bool, float]:
    return bool(result.warnings), -(result.reliability or 0)
