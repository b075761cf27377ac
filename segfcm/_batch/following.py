"""How one image gets the classes of its batch: at their centers, or at its own exposure."""

from dataclasses import replace
from functools import partial

import numpy as np

from segfcm._auto.class_model import (
    ALIKE,
    MOST_MISFIT,
    Match,
    appearance,
    distance,
)
from segfcm._auto.filters import as_seen
from segfcm._auto.presets import preset_of
from segfcm._auto.reliability import LOW
from segfcm._auto.sample import sample_of
from segfcm._auto.warnings import OFF_CENTER, warnings_in_a_batch
from segfcm._batch.reference import MOST_SHIFT, BatchReference, Glance
from segfcm._image.image import Image
from segfcm._image.reader import Reader
from segfcm._image.thumbnail import Scales, has_structure, measure_scales
from segfcm._model import FittedModel, Result, ranks_of
from segfcm._pipeline import Labelled, adapt, by_slices, label, label_whole, segment
from segfcm._steps.smoothing import Levels
from segfcm._text import Message, rounded
from segfcm._threads import Progress

_DISPLACED = 0.6  # of a gap: a class that lies farther from the batch's is another one
# The contrast of an image's own classes, as a share of what its ground's exposure promises.
_FAINT, WEAK, _CLEAR, _VERY_CLEAR = 0.25, 0.3, 0.5, 0.75
_LACKING = 0.3  # of the pixels that its own fit gives a class
_NOISIER, _SAME_GAIN = 2.5, 0.2  # a ratio, and the log of one
_MOST_GAIN = 10  # beyond it, an image is in other units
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
        return by_slices(
            partial(follow, model, replace(shared, asked=shared.settings)), image, progress
        )
    if (image.ndim, image.channels) != shared.form or not image.has_pixels:
        return _by_itself(image, shared, progress)
    if (blocks := sample_of(Reader.of(image), shared.asked)) is not image:
        own, result = follow(model, shared, blocks)
        return label_whole(own, image, result, progress)
    adapted = adapt(model, image)
    glance = Glance.of(*adapted)
    if not glance.classes.size:  # no window is finite
        return _by_itself(image, shared, progress)
    # A much noisier image outgrows the batch's filters.
    is_as_clean = shared.profile.ground_ratios(glance.points, glance.classes)[1] < _NOISIER
    is_centered = glance.off_center < OFF_CENTER and is_as_clean
    if shared.shares_centers and is_centered and not glance.lacks_a_class:
        return label(image, *adapted, warnings_in_a_batch, progress)

    match = shared.profile.match(glance.points, heeds_ground=True)
    is_same = shared.profile.ground_shift(glance.points, glance.classes) < MOST_SHIFT
    if match.present > 1 and match.misfit < 0 and glance.off_center > OFF_CENTER / 2:
        is_same &= abs(np.log(match.gain)) < _SAME_GAIN  # one class may lie at another's level
    seen, warnings = as_seen(image, bool(shared.asked.gray)), list[str]()
    if has_structure(seen):
        scales = measure_scales(seen)
        is_alike = distance(appearance(seen, scales), shared.appearance) <= ALIKE
        is_alike |= is_same and bool(preset_of(shared.settings.preset).told_apart_by)
        if not is_alike and match.misfit > MOST_MISFIT:
            return _by_itself(image, shared, progress)
        own, result = _own_fit(shared, image, scales, progress)
        is_kept, warnings = _judged(shared, result, glance, match, is_same, is_same and is_centered)
        if is_kept:
            reasons = [*model.messages.reasons, *result.reasons]
            return own, replace(result, reasons=reasons, warnings=warnings + result.warnings)
    else:
        match = shared.profile.as_one_class(glance.points, match)
    if not is_same:
        adapted = adapt(_exposed(model, match), image)
    model, result = label(image, *adapted, warnings_in_a_batch, progress)
    return model, replace(result, warnings=warnings + result.warnings)


def _judged(
    shared: BatchReference,
    own: Result,
    glance: Glance,
    match: Match,
    is_same: bool,
    is_plain_to_see: bool,
) -> tuple[bool, list[str]]:
    """Whether an image's `own` classes are the batch's, and a warning if it cannot be told.

    `is_same` says that its ground is at the batch's level. Then the `glance` shows what it has.
    """
    profile, count = shared.profile, len(shared.profile.means)
    if len(own.centers) < count:
        return False, []
    classes = ranks_of(own)[glance.places] - 1
    expected = glance.classes if is_same else match.classes
    gain = profile.ground_gain(glance.points, expected)
    by_brightness = not preset_of(shared.settings.preset).told_apart_by
    contrast = profile.contrast(glance.points, classes, by_brightness)
    contrast /= min(gain, 1) if is_same else gain
    sizes, due = (np.bincount(each, minlength=count) for each in (classes, expected))
    is_lacking = np.any(due < _LACKING * sizes)

    is_distinct = (own.reliability or 0) >= LOW

    is_strange = match.misfit > 2 * MOST_MISFIT and not is_plain_to_see
    if is_strange or (match.misfit > MOST_MISFIT and is_distinct and not by_brightness):
        return True, []  # it has something that the others lack
    if shared.shares_centers and is_plain_to_see and not is_lacking:
        return False, []
    if contrast > _CLEAR and profile.displacement(glance.points, classes, match) < _DISPLACED:
        return True, []
    if count > 2 and (is_plain_to_see or (is_lacking and (is_same or match.present > 1))):
        return False, []  # the classes that it has show its exposure
    if is_same and is_lacking:
        is_kept = contrast > (_CLEAR if is_distinct else _VERY_CLEAR)
    else:
        is_one_exposure = 1 / 2 < match.gain / gain < 2 and 1 / _MOST_GAIN < gain < _MOST_GAIN
        is_kept = contrast > WEAK or not is_one_exposure
    if is_distinct and _FAINT < contrast < _CLEAR:
        return is_kept, [Message(_IN_DOUBT.format(contrast, _AS_WEAK if is_kept else _AS_MISSING))]
    return is_kept, []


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
