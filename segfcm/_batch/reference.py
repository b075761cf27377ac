"""What the images of a batch share, and how each one follows it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from segfcm._auto.class_model import (
    ALIKE,
    MOST_MISFIT,
    Appearance,
    ClassModel,
    Match,
    PixelFeatures,
    appearance,
    distance,
)
from segfcm._auto.filters import as_seen
from segfcm._auto.objective import takes_preset
from segfcm._auto.plan import denoised, prepare
from segfcm._auto.preset_choice import choose_preset, summary_of
from segfcm._auto.presets import preset_of
from segfcm._auto.reliability import LOW
from segfcm._fcm.starts import MOST_CLASSES
from segfcm._image.blocks import survey
from segfcm._image.image import Image
from segfcm._image.thumbnail import Scales, has_structure, measure_scales
from segfcm._model import FittedModel, Result, ranks_of
from segfcm._pipeline import Labelled, by_slices, predict, segment
from segfcm._settings import Settings
from segfcm._steps.chain import Messages
from segfcm._steps.smoothing import Levels
from segfcm._text import rounded
from segfcm._threads import Progress, parallel_map

_SAMPLED, _MOST_READ = 9, 400  # images with something in them; and in all, to find those
_PIXELS, _SIDES = 1 << 20, {2: 512, 3: 64}  # of each that are kept
_FEWEST_PIXELS = 1024
_PER_MISFIT = 20  # points of reliability
_GOLDEN = (5**0.5 - 1) / 2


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


@dataclass(frozen=True, eq=False)
class BatchReference:
    """What the images of a batch share, besides the model of the most typical one.

    Attributes:
        settings: Those with which each image is fitted, with k and the preset filled in.
        asked: The same as the user gave them, for an image that is unlike the others.
        form: The images' spatial axes and channels, counted.
        reliability: That of the typical image.
    """

    settings: Settings
    asked: Settings
    form: tuple[int, int]
    scales: Scales
    appearance: Appearance
    profile: ClassModel
    reliability: float

    def with_noise(self, settings: Settings) -> "BatchReference":
        given = settings.given("names", "min_size", "noise")
        return replace(
            self, settings=replace(self.settings, **given), asked=replace(self.asked, **given)
        )


@dataclass(frozen=True, eq=False)
class _Member:
    image: Image
    appearance: Appearance

    @property
    def form(self) -> tuple[int, int]:
        return self.image.ndim, self.image.channels

    def distance(self, other: "_Member") -> float:
        return distance(self.appearance, other.appearance) if self.form == other.form else np.inf


def fit_together(
    images: Sequence[Image | None], settings: Settings, progress: Progress = None
) -> tuple[FittedModel, BatchReference] | None:
    """A model that adapts to each image. None if no kind of image is common among them."""
    # Sorted by content, so that ties do not fall to whichever came first.
    members = sorted(
        islice(_members(images, settings, progress), _SAMPLED), key=lambda m: m.appearance
    )
    if not members:
        return None
    middle = min(members, key=lambda a: sum(min(a.distance(b), 1.5 * ALIKE) for b in members))
    alike = [member for member in members if middle.distance(member) <= ALIKE]
    if len(alike) < min(len(members), max(2, len(members) / 3)):
        return None
    if (classes := _common_class_count(alike, settings)) > MOST_CLASSES:
        return None
    pairs = parallel_map(
        lambda member: denoised(*prepare(member.image, replace(settings, classes=classes))), alike
    )
    scales = Scales.median(parallel_map(lambda pair: summary_of(pair, classes).scales, pairs))
    notes = choose_preset(pairs, settings)[1] if takes_preset(settings, 2) else Messages()
    del pairs
    order = settings.order or (None if settings.named_preset else "darkest")
    common = replace(settings, classes=classes, preset=notes.preset, order=order)

    def fitted(member: _Member) -> tuple[FittedModel, BatchReference] | None:
        model, result = segment(member.image, common, scales=scales)
        indices, points = PixelFeatures.of(member.image)
        profile = ClassModel.of(points, ranks_of(result).ravel()[indices] - 1, classes)
        if not profile:
            return None
        shared = BatchReference(
            common,
            settings,
            member.form,
            scales,
            middle.appearance,
            profile,
            result.reliability or 0,
        )
        return model.for_other_images(), shared

    models = [model for model in parallel_map(fitted, alike) if model]
    if not models:
        return None
    model, reference = _most_typical(models, alike)
    return replace(model, messages=Messages(notes.reasons, preset=notes.preset)), reference


def _members(
    images: Sequence[Image | None], settings: Settings, progress: Progress
) -> Iterator[_Member]:
    """The images that are not empty, in an order whose every start is spread over the batch."""
    count = len(images)
    spread = np.argsort(np.argsort(np.arange(count) * _GOLDEN % 1))
    for done, index in enumerate(spread[:_MOST_READ].tolist(), 1):
        image = images[index]
        if image and image.has_pixels and image.count >= _FEWEST_PIXELS:
            image = survey(image, _PIXELS * 3 // max(image.channels, 3), _SIDES[image.ndim])
            seen = as_seen(image, bool(settings.gray))
            if has_structure(seen):
                yield _Member(image, appearance(seen, measure_scales(seen)))
        if progress:
            progress(done, max(done + 1, min(count, _SAMPLED)))


def _common_class_count(members: Sequence[_Member], settings: Settings) -> int:
    """The commonest, and of two the larger: an image may lack a class."""
    counts = Counter(parallel_map(lambda m: prepare(m.image, settings)[0].classes, members))
    return max(counts, key=lambda count: (counts[count], count))


def _most_typical(
    models: Sequence[tuple[FittedModel, BatchReference]], members: Sequence[_Member]
) -> tuple[FittedModel, BatchReference]:
    """The one that is reliable, and whose classes the other images show too."""
    described = [PixelFeatures.of(member.image, 512).points for member in members]

    def merit(shared: BatchReference) -> float:
        misfits = [shared.profile.match(points).misfit for points in described]
        return shared.reliability - _PER_MISFIT * float(np.median(np.maximum(misfits, 0)))

    return max(models, key=lambda pair: merit(pair[1]))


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
    seen, described = as_seen(image, bool(shared.asked.gray)), PixelFeatures.of(image, 1024)
    if not described.indices.size:
        return _by_itself(image, shared, progress)
    if not has_structure(seen):
        return _as_typical(model, image, None, progress)
    scales, count = measure_scales(seen), len(model.classes)
    is_counted = shared.asked.classes == "auto"
    own_count = prepare(image, shared.asked)[0].classes if is_counted else count
    if own_count == count and distance(appearance(seen, scales), shared.appearance) <= ALIKE:
        return _alike(model, shared, image, scales, described, progress)
    match = shared.profile.match(described.points)
    if own_count <= count and match.present < count and _is_same_scene(shared, match):
        return _as_typical(model, image, match, progress)
    return _by_itself(image, shared, progress)


def _alike(
    model: FittedModel,
    shared: BatchReference,
    image: Image,
    scales: Scales,
    described: PixelFeatures,
    progress: Progress,
) -> Labelled:
    is_usual = 1 / _OWN_SCALE < scales.objects / shared.scales.objects < _OWN_SCALE
    # Elsewhere the classes are levels of one brightness, and the darkest is always the same one.
    has_no_order = bool(preset_of(shared.settings.preset).told_apart_by)
    has_no_order |= image.channels > 1 and len(model.classes) > 2
    given = shared.scales if is_usual else None, shared.profile if has_no_order else None
    own, result = segment(image, shared.settings, progress, *given)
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
    return own, replace(result, reasons=[*model.messages.reasons, *result.reasons])


def _is_same_scene(shared: BatchReference, match: Match) -> bool:
    """Whether the typical image's classes explain an image, at nearly its exposure."""
    is_same_exposure = abs(np.log(match.gain)) < _SAME_EXPOSURE
    return bool(is_same_exposure and match.misfit <= MOST_MISFIT and shared.reliability >= LOW)


def _has_other_classes(
    shared: BatchReference, match: Match, described: PixelFeatures, own: Result
) -> bool:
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


def _by_itself(image: Image, shared: BatchReference, progress: Progress) -> Labelled:
    model, result = segment(image, shared.asked, progress)
    return model, replace(result, warnings=[_UNLIKE, *result.warnings])


def _as_typical(
    model: FittedModel, image: Image, match: Match | None, progress: Progress
) -> Labelled:
    """With the typical image's classes. It takes two of them to tell this one's exposure."""
    model = replace(
        model,
        messages=replace(model.messages, reasons=(*model.messages.reasons, _FOLLOWS)),
    )
    if match and match.present > 1:
        levels = Levels(rounded(match.offset, 9), rounded(np.clip(match.gain, 1e-8, 1e8), 4))
        classes = replace(model.classes, values=model.classes.values * levels.gain + levels.black)
        model = replace(model, steps=(levels, *model.steps), classes=classes)
    return predict(model, image, progress)
