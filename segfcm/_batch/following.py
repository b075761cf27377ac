"""How one image gets the classes of its batch.

There are four explanations of an image. Each has a cost, and the cheapest is taken:

- It has the batch's exposure, and is labelled with the batch's centers.
- It has another exposure and may lack a class. The batch's centers are moved to that exposure.
- It shows all the classes, at levels of its own, and gets its own centers.
- It is of another kind, and is segmented by itself.

A cost is a constant for how unusual the explanation is, plus the squares of what it leaves
unexplained, each in units of a usual departure. `benchmarks/shares.py` measures the outcome.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from segfcm._auto.class_model import ALIKE, MOST_MISFIT, ClassModel, Match, appearance, distance
from segfcm._auto.filters import as_seen
from segfcm._auto.presets import preset_of
from segfcm._auto.reliability import LOW
from segfcm._auto.sample import sample_of
from segfcm._auto.standouts import find_standouts
from segfcm._auto.warnings import warnings_in_a_batch
from segfcm._batch.reference import BatchReference, ModelledPixels
from segfcm._image.image import Array, Image
from segfcm._image.reader import Reader
from segfcm._image.thumbnail import Scales, has_structure, measure_scales
from segfcm._model import FittedModel, Result, ranks_of
from segfcm._pipeline import Labelled, adapt, by_slices, label, label_whole, segment
from segfcm._steps.smoothing import Levels
from segfcm._text import Message, rounded
from segfcm._threads import Progress

# The constants of the explanations.
_WHERE_EXPOSURES_VARY = 4  # for the batch's exposure, in a batch that shares no centers
_OTHER_EXPOSURE = 1.9
_OWN_LEVELS = 0.38
_OTHER_KIND = 2  # for an image that looks unlike the batch, and does not fit its classes

# The usual departures.
_SHIFT = 1.6  # of the background's level, in its own deviations
_OFF_CENTER = 0.4  # of the classes' means from the batch's centers, in gaps
_MORE_NOISE = 0.3  # the logarithm of a ratio
_MISFIT = 0.5  # nats for each pixel; a misfit counts as it is, since it is a square already
_OTHER_GAIN = 0.4  # the logarithm of the classes' gain over the background's
_FULL_CONTRAST = 0.56  # of what the exposure promises: own classes with as much cost nothing
_LESS_CONTRAST = 0.6  # the logarithm of a ratio, below that
_DISPLACEMENT = 1.4  # of own classes from the batch's, in gaps
_UNRELIABLE = 0.93  # the cost of own classes with a reliability of 0
_EXPECTED = 0.36  # of an own class's pixels, which the batch's classes should give it too

_DOUBTFUL_CONTRAST = (0.25, 0.5)  # between these, a weak exposure looks like a missing class
_OWN_SCALE = 2  # objects that are so many times as large, or small, are at another magnification

_UNLIKE = (
    "it is unlike the other images, so it was segmented by itself, "
    "and its labels may mean something else"
)
_FOLLOWS = "It has the classes of the other images, at its own exposure."
_IN_DOUBT = (
    "its contrast is {:.0%} of the others', which may be a weak exposure or a missing class; {}"
)
_AS_WEAK = "it was taken for weak; if all have one exposure, use `batch=fixed`"
_AS_MISSING = "it was taken for missing; if every image has all classes, use `batch=separate`"


def follow(
    model: FittedModel, shared: BatchReference, image: Image, progress: Progress = None
) -> Labelled:
    """One image's result, and the model as it was fitted to that."""
    if image.ndim == 3 and shared.form[0] == 2:  # every slice has to have these classes
        of_slice = partial(follow, model, replace(shared, asked=shared.settings))
        return by_slices(of_slice, image, progress)
    if (image.ndim, image.channels) != shared.form or not image.has_pixels:
        return _by_itself(image, shared, progress)
    sample = sample_of(Reader.of(image), shared.asked)
    if sample is image:
        return _by_cheapest_explanation(model, shared, image, progress)
    model, result = _by_cheapest_explanation(model, shared, sample, None)
    return label_whole(model, image, result, progress)


def _by_cheapest_explanation(
    model: FittedModel, shared: BatchReference, image: Image, progress: Progress
) -> Labelled:
    """An explanation is worked out only if its constant is below the best cost so far."""
    adapted = adapt(model, image)
    pixels = ModelledPixels.of(*adapted)
    if not pixels.classes.size:  # no window is finite
        return _by_itself(image, shared, progress)
    as_batch = _cost_at_batch_exposure(shared, pixels)
    if as_batch <= _OWN_LEVELS:
        return label(image, *adapted, warnings_in_a_batch, progress)

    match = shared.profile.match(pixels.points, heeds_ground=True)
    exposed = _cost_at_other_exposure(shared.profile, pixels, match)
    seen = as_seen(image, bool(shared.asked.gray))
    warnings: list[str] = []
    if holds_something := _holds_something(image, seen, shared):
        scales = measure_scales(seen)
        looks_unlike = distance(appearance(seen, scales), shared.appearance) > ALIKE
        if looks_unlike and match.misfit > MOST_MISFIT and as_batch > _OTHER_KIND:
            return _by_itself(image, shared, progress)
        own_model, own = _own_fit(shared, image, scales, progress)
        expected = pixels.classes if as_batch < exposed else match.classes
        gain = 1 if as_batch < exposed else shared.profile.ground_gain(pixels.points, expected)
        contrast = _contrast(shared, pixels, own) / gain
        own_cost = _cost_of_own_levels(shared.profile, pixels, match, own, expected, contrast)
        is_own = own_cost < min(as_batch, exposed)
        warnings = _doubts(own, contrast, is_own)
        if is_own:
            reasons = [*model.messages.reasons, *own.reasons]
            warnings += [*model.messages.warnings, *own.warnings]
            return own_model, replace(own, reasons=reasons, warnings=warnings)

    if exposed < as_batch:
        if match.present == 1 or not holds_something:
            match = shared.profile.as_one_class(pixels.points, match)
        adapted = adapt(_exposed(model, match), image)
    model, result = label(image, *adapted, warnings_in_a_batch, progress)
    return model, replace(result, warnings=warnings + result.warnings)


def _cost_at_batch_exposure(shared: BatchReference, pixels: ModelledPixels) -> float:
    shift = shared.profile.ground_shift(pixels.points, pixels.classes)
    noise = shared.profile.ground_ratios(pixels.points, pixels.classes)[1]
    departures = shift / _SHIFT, pixels.off_center / _OFF_CENTER, _log_above(noise) / _MORE_NOISE
    constant = 0 if shared.shares_centers else _WHERE_EXPOSURES_VARY
    return constant + float(np.sum(np.square(departures)))


def _cost_at_other_exposure(profile: ClassModel, pixels: ModelledPixels, match: Match) -> float:
    """The classes and the background have to agree on the exposure."""
    of_ground = profile.ground_gain(pixels.points, match.classes)
    disagreement = np.log(match.gain / of_ground) / _OTHER_GAIN
    return _OTHER_EXPOSURE + max(match.misfit, 0) / _MISFIT + float(disagreement) ** 2


def _cost_of_own_levels(
    profile: ClassModel,
    pixels: ModelledPixels,
    match: Match,
    own: Result,
    expected: Array,
    contrast: float,
) -> float:
    """Any image can be split. Its `own` classes have to be reliable, and like the batch's.

    `expected` are the pixels' classes by the batch's model.
    """
    count = len(profile.means)
    if len(own.centers) < count:
        return np.inf
    classes = ranks_of(own)[pixels.places] - 1
    sizes = np.bincount(classes, minlength=count)
    confirmed = np.min(np.bincount(expected, minlength=count)[sizes > 0] / sizes[sizes > 0])
    weakness = _log_above(_FULL_CONTRAST / max(contrast, 0.01)) / _LESS_CONTRAST
    displacement = min(profile.displacement(pixels.points, classes, match), 3) / _DISPLACEMENT
    unreliability = _UNRELIABLE * (1 - (own.reliability or 0) / 100)
    unconfirmed = max(1 - confirmed / _EXPECTED, 0)
    return float(_OWN_LEVELS + weakness**2 + displacement**2 + unreliability + unconfirmed)


def _log_above(ratio: float) -> float:
    return float(np.log(max(ratio, 1)))


def _contrast(shared: BatchReference, pixels: ModelledPixels, own: Result) -> float:
    """That of an image's own classes, as a share of the batch's."""
    by_brightness = not preset_of(shared.settings.preset).told_apart_by
    classes = ranks_of(own)[pixels.places] - 1
    return shared.profile.contrast(pixels.points, classes, by_brightness)


def _doubts(own: Result, contrast: float, is_own: bool) -> list[str]:
    low, high = _DOUBTFUL_CONTRAST
    if (own.reliability or 0) < LOW or not low < contrast < high:
        return []
    return [Message(_IN_DOUBT.format(contrast, _AS_WEAK if is_own else _AS_MISSING))]


def _holds_something(image: Image, seen: Image, shared: BatchReference) -> bool:
    if has_structure(seen):
        return True
    standouts = find_standouts(image, shared.settings)
    return bool(standouts and standouts.rare)


def _own_fit(shared: BatchReference, image: Image, scales: Scales, progress: Progress) -> Labelled:
    is_usual = 1 / _OWN_SCALE < scales.objects / shared.scales.objects < _OWN_SCALE
    # Elsewhere the classes are levels of one brightness, and the darkest is always the same one.
    has_no_order = bool(preset_of(shared.settings.preset).told_apart_by)
    has_no_order |= image.channels > 1 and len(shared.profile.means) > 2
    like = shared.profile if has_no_order else None
    return segment(image, shared.settings, progress, shared.scales if is_usual else None, like)


def _by_itself(image: Image, shared: BatchReference, progress: Progress) -> Labelled:
    model, result = segment(image, shared.asked, progress)
    return model, replace(result, warnings=[_UNLIKE, *result.warnings])


def _exposed(model: FittedModel, match: Match) -> FittedModel:
    """For an image at the exposure that was matched."""
    levels = Levels(rounded(match.offset, 9), rounded(np.clip(match.gain, 1e-8, 1e8), 4))
    return replace(
        model,
        steps=(levels, *model.steps),
        classes=replace(model.classes, values=model.classes.values * levels.gain + levels.black),
        messages=replace(model.messages, reasons=(*model.messages.reasons, _FOLLOWS)),
    )
