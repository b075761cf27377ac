"""How one image gets the classes of its batch.

An image of another kind is segmented by itself. Any other image has three explanations, and the
one with the least cost is taken:

- It has the batch's exposure, and is labelled with the batch's centers.
- It has another exposure and may lack a class. The batch's centers are moved to that exposure.
- It shows all the classes, at levels of its own, and gets its own centers.

A cost is a constant for how unusual the explanation is, plus the squares of what it leaves
unexplained, each in units of a usual departure. `benchmarks/shares.py` measures the outcome.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from segfcm._auto.class_model import (
    ALIKE,
    MOST_MISFIT,
    Appearance,
    ClassModel,
    Match,
    appearance,
    distance,
)
from segfcm._auto.filters import as_seen
from segfcm._auto.presets import preset_of
from segfcm._auto.reliability import LOW
from segfcm._auto.sample import sample_of
from segfcm._auto.standouts import find_standouts
from segfcm._auto.warnings import warnings_in_a_batch
from segfcm._batch.reference import MOST_SHIFT, BatchReference, ModelledPixels
from segfcm._image.image import Image
from segfcm._image.reader import Reader
from segfcm._image.thumbnail import Scales, has_structure, measure_scales
from segfcm._model import FittedModel, Result, ranks_of
from segfcm._pipeline import Labelled, adapt, by_slices, label, label_whole, segment
from segfcm._steps.smoothing import Levels
from segfcm._text import Message, rounded
from segfcm._threads import Progress

# The constants of the explanations.
_SAME_EXPOSURE = {True: 0, False: 2.2}  # by whether the batch shares its centers
_OWN_LEVELS = {True: 1.0, False: 0.38}
_OTHER_EXPOSURE = 1.9

# The usual departures.
_SHIFT = 1.3  # of the background's level, in its own deviations
_OFF_CENTER = 0.36  # of the classes' means from the batch's centers, in gaps
_MORE_NOISE = 0.3  # the logarithm of a ratio
_MISFIT = 0.6  # nats for each pixel; a misfit counts as it is, since it is a square already
_OTHER_GAIN = 0.4  # the logarithm of the ratio of two estimates of the exposure
_FULL_CONTRAST = 0.47  # of what the exposure promises: own classes with as much cost nothing
_LESS_CONTRAST = 0.6  # the logarithm of a ratio, below that
_DISPLACEMENT = 1.4  # of own classes from the batch's, in gaps
_UNRELIABLE = 0.93  # the cost of own classes with a reliability of 0
_EXPECTED = 0.36  # of an own class's pixels, which the batch's classes should give it too
_RIMS_AS_CLASS = 1.4  # times that cost among more classes, where rims can pass for a missing one

_LEAST_SHARE = 0.5  # percent; among several classes, a smaller own one holds only mixed pixels
_DOUBTFUL_CONTRAST = (0.25, 0.5)  # between these, a weak exposure looks like a missing class
_DROWNING_NOISE = 4  # times that of the others: it may hide their classes
_OWN_SCALE = 2  # objects that are so many times as large, or small, are at another magnification

_UNLIKE = (
    "it is unlike the other images, so it was segmented by itself, "
    "and its labels may mean something else"
)
_NOISIER = (
    "nothing was found in it, but it is {:.0f} times as noisy as the other images, "
    "which may hide their classes; check the image"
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
    adapted = adapt(model, image)
    pixels = ModelledPixels.of(*adapted)
    if not pixels.classes.size:  # no window is finite
        return _by_itself(image, shared, progress)
    same = _cost_of_same_exposure(shared, pixels)
    if same <= _OWN_LEVELS[shared.shares_centers] and not pixels.lacks_a_class:
        return label(image, *adapted, warnings_in_a_batch, progress)  # nothing else can cost less

    match = shared.profile.match(pixels.points, heeds_background=True)
    same += _cost_of_ignoring(match, shared.profile, pixels)
    other = _cost_of_other_exposure(match, shared.profile, pixels)
    seen = as_seen(image, bool(shared.asked.gray))
    holds_something = _holds_something(image, seen, shared)
    warnings: list[str] = []
    if holds_something:
        scales = measure_scales(seen)
        if _is_of_another_kind(shared, pixels, match, appearance(seen, scales)):
            return _by_itself(image, shared, progress)
        own_model, own = _own_fit(shared, image, scales, progress)
        cost, contrast = _cost_of_own_levels(own, shared, pixels, match, is_exposed=other < same)
        warnings = _doubts(own, contrast, is_own=cost < min(same, other))
        if cost < min(same, other):
            reasons = [*model.messages.reasons, *own.reasons]
            warnings += [*model.messages.warnings, *own.warnings]
            return own_model, replace(own, reasons=reasons, warnings=warnings)

    if other < same and preset_of(shared.settings.preset).told_apart_by != "hue":
        if match.present == 1 or not holds_something:
            match = shared.profile.as_one_class(pixels.points, match)
            if shared.shares_centers and match.gain > _DROWNING_NOISE:
                warnings.append(_NOISIER.format(match.gain))
        adapted = adapt(_exposed(model, match), image)
    model, result = label(image, *adapted, warnings_in_a_batch, progress)
    return model, replace(result, warnings=warnings + result.warnings)


def _goes_by_brightness(shared: BatchReference) -> bool:
    """Otherwise the classes are hues or textures, which an exposure does not change."""
    return not preset_of(shared.settings.preset).told_apart_by


def _is_of_another_kind(
    shared: BatchReference, pixels: ModelledPixels, match: Match, looks: Appearance
) -> bool:
    """A new hue or texture on the batch's own background is still of the batch's kind."""
    if distance(looks, shared.appearance) <= ALIKE or match.misfit <= MOST_MISFIT:
        return False
    shift = shared.profile.background_shift(pixels.points, pixels.classes)
    return _goes_by_brightness(shared) or shift > MOST_SHIFT


def _cost_of_same_exposure(shared: BatchReference, pixels: ModelledPixels) -> float:
    """Haze lifts the background too, so its shift counts only as far as the classes confirm it."""
    off_center = pixels.off_center / _OFF_CENTER
    shift = shared.profile.background_shift(pixels.points, pixels.classes) / _SHIFT
    if shared.shares_centers and not pixels.lacks_a_class:
        shift = min(shift, off_center)
    noise = shared.profile.background_ratios(pixels.points, pixels.classes)[1]
    departures = shift, off_center, _log_above(noise) / _MORE_NOISE
    return _SAME_EXPOSURE[shared.shares_centers] + float(np.sum(np.square(departures)))


def _cost_of_ignoring(match: Match, profile: ClassModel, pixels: ModelledPixels) -> float:
    """What the best match adds to that: its misfit, and another exposure that shows all classes."""
    gain = profile.background_gain(pixels.points, match.classes)
    departure = np.log(gain) / _OTHER_GAIN if match.present == len(profile.means) else 0
    return max(match.misfit, 0) / _MISFIT + float(departure) ** 2


def _cost_of_other_exposure(match: Match, profile: ClassModel, pixels: ModelledPixels) -> float:
    """The classes and the background have to agree on the exposure."""
    gain = profile.background_gain(pixels.points, match.classes)
    departure = np.log(match.gain / gain) / _OTHER_GAIN
    return _OTHER_EXPOSURE + max(match.misfit, 0) / _MISFIT + float(departure) ** 2


def _cost_of_own_levels(
    own: Result, shared: BatchReference, pixels: ModelledPixels, match: Match, is_exposed: bool
) -> tuple[float, float]:
    """Any image can be split, so its `own` classes have to be reliable, and like the batch's.

    It also gives their contrast, as a share of what the batch's classes promise.
    """
    profile = shared.profile
    count = len(shared.profile.means)
    if len(own.centers) < count or (count > 2 and min(own.shares) < _LEAST_SHARE):
        return np.inf, 0
    classes = ranks_of(own)[pixels.places] - 1
    cost = _OWN_LEVELS[shared.shares_centers] + _UNRELIABLE * (1 - (own.reliability or 0) / 100)
    if _goes_by_brightness(shared):
        gain = profile.background_gain(pixels.points, match.classes) if is_exposed else 1
        contrast = profile.contrast(pixels.points, classes) / gain
    elif match.misfit > MOST_MISFIT:
        return cost, 1  # it has a hue or texture that the batch's classes do not describe
    elif match.present == count > 2 and preset_of(shared.settings.preset).told_apart_by == "grain":
        return cost, 1  # no texture is missing, and the distances between textures vary widely
    else:
        contrast = pixels.gap_between(classes)
    sizes = np.bincount(classes, minlength=count)
    expected = np.bincount(match.classes if is_exposed else pixels.classes, minlength=count)
    unexpected = max(1 - np.min(expected[sizes > 0] / sizes[sizes > 0]) / _EXPECTED, 0)
    weakness = _log_above(_FULL_CONTRAST / max(contrast, 0.01)) / _LESS_CONTRAST
    displacement = min(profile.displacement(pixels.points, classes, match), 3) / _DISPLACEMENT
    unexpected *= 1 if count == 2 else _RIMS_AS_CLASS
    return float(cost + unexpected + weakness**2 + displacement**2), contrast


def _log_above(ratio: float) -> float:
    return float(np.log(max(ratio, 1)))


def _doubts(own: Result, contrast: float, is_own: bool) -> list[str]:
    low, high = _DOUBTFUL_CONTRAST
    # Among more classes, those that an image has show its exposure.
    if len(own.centers) > 2 or (own.reliability or 0) < LOW or not low < contrast < high:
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
    has_no_order = not _goes_by_brightness(shared)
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
