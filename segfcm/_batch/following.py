"""One image of a batch: its own classes in the batch's order, unless the batch's fit it better."""

from dataclasses import replace
from functools import partial

import numpy as np

from segfcm._batch.slices import Labelled, by_slices
from segfcm._choose.filters import as_seen
from segfcm._choose.plan import choose_classes
from segfcm._diagnostics.appearance import ALIKE, appearance, distance
from segfcm._diagnostics.emptiness import has_structure
from segfcm._diagnostics.profile import MOST_MISFIT, Described, Match
from segfcm._diagnostics.scales import Scales, measure_scales
from segfcm._image.image import Image
from segfcm._image_set import ImageSet
from segfcm._model import FittedModel, Shared
from segfcm._pipeline import segment_alone
from segfcm._predict.matching import rank_of
from segfcm._predict.reliability import LOW
from segfcm._predict.result import adapt, predict
from segfcm._result import Result, ranks_of
from segfcm._settings import Settings
from segfcm._steps.filters.levels import Levels
from segfcm._text import rounded
from segfcm._threads import Progress

_SAME_EXPOSURE = 0.2  # in the log of the gain
_MOST_DISPLACEMENT = 0.6  # of a gap: a class that lies farther from the batch's is another one
_LACKING = 0.1  # of the pixels that the image's own fit gives a class
_LESS_RELIABLE = 10  # points; less is within the measure's own error
_FAR_LESS_RELIABLE = 30  # than the typical image: the preset may then be the wrong one
_OWN_SCALE = 2  # objects that are so many times as large, or small, are at another magnification

_UNLIKE = (
    "it is unlike the other images, so it was segmented by itself, "
    "and its labels may mean something else"
)
_FOLLOWS = "It does not show all the classes clearly, so it has those of the other images."


def label_with(model: FittedModel, image: Image, progress: Progress = None) -> Labelled:
    """Any model's result, and the model as it was fitted to this image."""
    shared = model.shared
    if image.rank == 3 and (shared.form[0] if shared else rank_of(model)) == 2:
        if shared:  # every slice has to have these classes
            model = replace(model, shared=replace(shared, asked=shared.settings))
        return by_slices(partial(label_with, model), image, progress)
    if not shared:
        model, prepared = adapt(model, image)
        return model, predict(model, image, progress, prepared)
    if (image.rank, image.channels) != shared.form or not image.has_pixels:
        return _by_itself(image, shared, progress)
    seen, described = as_seen(image, bool(shared.asked.gray)), Described.of(image, 1024)
    if not described.indices.size:
        return _by_itself(image, shared, progress)
    if not has_structure(seen):
        return _as_typical(model, image, None, progress)
    scales, count = measure_scales(seen), len(model.classes)
    is_counted = shared.asked.classes == "auto"
    own_count = choose_classes(ImageSet([image]), shared.asked) if is_counted else count
    if own_count == count and distance(appearance(seen, scales), shared.appearance) <= ALIKE:
        return _alike(model, image, scales, described, progress)
    match = shared.profile.match(described.points)
    if own_count <= count and match.present < count and _is_same_scene(shared, match):
        return _as_typical(model, image, match, progress)
    return _by_itself(image, shared, progress)


def _alike(
    model: FittedModel, image: Image, scales: Scales, described: Described, progress: Progress
) -> Labelled:
    shared = model.shared
    assert shared
    is_usual = 1 / _OWN_SCALE < scales.objects / shared.scales.objects < _OWN_SCALE
    # Elsewhere the classes are levels of one brightness, and the darkest is always the same one.
    has_no_order = shared.settings.preset in ("color", "texture")
    has_no_order |= image.channels > 1 and len(model.classes) > 2
    given = shared.scales if is_usual else None, shared.profile if has_no_order else None
    own, result = segment_alone(image, shared.settings, progress, *given)
    reliability = result.reliability or 0
    if reliability < shared.reliability >= LOW:
        match = shared.profile.match(described.points)
        if _has_other_classes(shared, match, described, result):
            followed = _as_typical(model, image, match, progress)
            # It has the typical image's filters too, which a much noisier one outgrows.
            if (followed[1].reliability or 0) > reliability - _LESS_RELIABLE:
                return followed
    is_chosen = shared.asked.preset != shared.settings.preset
    if is_chosen and reliability < shared.reliability - _FAR_LESS_RELIABLE:
        alone = _by_itself(image, shared, progress)
        if (alone[1].reliability or 0) > reliability + _FAR_LESS_RELIABLE:
            return alone
    return own, replace(result, reasons=[*model.notes.reasons, *result.reasons])


def _is_same_scene(shared: Shared, match: Match) -> bool:
    """Whether the typical image's classes explain an image, at nearly its exposure."""
    is_same_exposure = abs(np.log(match.gain)) < _SAME_EXPOSURE
    return bool(is_same_exposure and match.misfit <= MOST_MISFIT and shared.reliability >= LOW)


def _has_other_classes(shared: Shared, match: Match, described: Described, own: Result) -> bool:
    """Whether an image's own fit has missed one of the batch's classes, or split one."""
    count, classes = len(shared.profile.means), ranks_of(own).ravel()[described.indices] - 1
    if len(own.centers) < count:
        return match.misfit <= MOST_MISFIT
    if shared.profile.displacement(described.points, classes, match) < _MOST_DISPLACEMENT:
        return False
    sizes, expected = (np.bincount(each, minlength=count) for each in (classes, match.classes))
    is_lacking = bool(np.any(expected < _LACKING * sizes))
    if count == 2:
        return is_lacking and _is_same_scene(shared, match) and (own.reliability or 0) < LOW
    shows_exposure = match.present > 1 and match.misfit <= MOST_MISFIT
    return _is_same_scene(shared, match) or (is_lacking and shows_exposure)


def _by_itself(image: Image, shared: Shared, progress: Progress) -> Labelled:
    model, result = segment_alone(image, shared.asked, progress)
    return model, replace(result, warnings=[_UNLIKE, *result.warnings])


def _as_typical(
    model: FittedModel, image: Image, match: Match | None, progress: Progress
) -> Labelled:
    """With the typical image's classes. It takes two of them to tell this one's exposure."""
    asked = model.shared.asked if model.shared else Settings()
    model = replace(
        model, shared=None, notes=replace(model.notes, reasons=(*model.notes.reasons, _FOLLOWS))
    )
    if match and match.present > 1:
        levels = Levels(rounded(match.offset, 9), rounded(np.clip(match.gain, 1e-8, 1e8), 4))
        classes = replace(model.classes, values=model.classes.values * levels.gain + levels.black)
        model = replace(model, steps=(levels, *model.steps), classes=classes)
    return label_with(model.with_noise(asked), image, progress)
