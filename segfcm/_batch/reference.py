"""What the images of a batch share: their classes, and if they can, the very centers."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from segfcm._auto.class_model import (
    ALIKE,
    MOST_MISFIT,
    PRESENT,
    Appearance,
    ClassModel,
    PixelFeatures,
)
from segfcm._auto.objective import takes_preset
from segfcm._auto.plan import denoised, prepare
from segfcm._auto.preset_choice import choose_preset, summary_of
from segfcm._auto.presets import preset_of
from segfcm._auto.reliability import off_center
from segfcm._auto.standouts import find_standouts
from segfcm._auto.warnings import mixed_units_warnings, value_range
from segfcm._batch.pooling import fit_pooled
from segfcm._batch.sample import Member, folder_sample
from segfcm._chain import Messages, WorkingImage
from segfcm._fcm.kmeans import gaps
from segfcm._fcm.shapes import nearest_class
from segfcm._fcm.starts import MOST_CLASSES
from segfcm._image.image import Array, Image
from segfcm._image.pixels import values_at
from segfcm._image.thumbnail import Scales
from segfcm._model import FittedModel, darkest_first, ranks_of
from segfcm._pipeline import adapt, contradicts, predict, segment
from segfcm._settings import Settings
from segfcm._threads import Progress, parallel_map, python_map

_MOST_OFF_CENTER = 1 / 9  # of the gap, over all the images that are to share their centers
_STILL = 1.5  # deviations of the background, within which all the images have one exposure
MOST_SHIFT = 2  # the same, for images that fit the same centers
_MORE_CONTRAST = 2  # times the distance between the classes
_PER_MISFIT = 20  # points of reliability
_AS_BRIGHT = 0.1  # of the brightness
_GREENER = 0.05  # of the brightness, in the second channel


@dataclass(frozen=True, eq=False)
class BatchReference:
    """What the images of a batch share, besides a model.

    Attributes:
        settings: Those for an image's own centers, with k and the preset filled in.
        asked: The same as the user gave them, for an image that is unlike the others.
        form: The images' spatial axes and channels, counted.
        shares_centers: Whether the model is for all. If not, it is for those that lack a class.
    """

    settings: Settings
    asked: Settings
    form: tuple[int, int]
    scales: Scales
    appearance: Appearance
    profile: ClassModel
    shares_centers: bool = False

    def with_noise(self, settings: Settings) -> "BatchReference":
        given = settings.given("names", "min_size", "noise")
        return replace(
            self, settings=replace(self.settings, **given), asked=replace(self.asked, **given)
        )


class ModelledPixels(NamedTuple):
    """A sample of an image's pixels, and their classes by a model.

    Attributes:
        points: The pixels as a profile describes them.
        features: The same pixels after the model's steps, in the gap between its closest centers.
    """

    places: tuple[Array, ...]
    points: Array
    features: Array
    classes: Array
    off_center: float
    lacks_a_class: bool

    @classmethod
    def of(cls, model: FittedModel, working: WorkingImage) -> "ModelledPixels":
        indices, points = PixelFeatures.of(replace(working.image, values=working.original))
        features = values_at(working.image.values, indices)
        centers = working.image.from_input(model.classifier.centers)
        classes = nearest_class(features, centers, model.objective.shapes)
        is_lacking = np.bincount(classes, minlength=len(centers)).min() < PRESENT * len(classes)
        within = np.unravel_index(indices, working.image.shape)
        places = tuple(at + part.start for at, part in zip(within, working.crop.box, strict=True))
        off = off_center(features, classes, centers)
        in_gaps = features / (gaps(centers).min() or 1)
        return cls(places, points, in_gaps, classes, off, bool(is_lacking))

    def gap_between(self, classes: Array) -> float:
        """The gap between the closest of these other classes, as a share of the model's."""
        medians = [np.median(self.features[:, classes == k], axis=1) for k in np.unique(classes)]
        return float(gaps(np.array(medians)).min()) if len(medians) > 1 else 0


class _Classes(NamedTuple):
    """`colors` (k, channels) are the classes' usual ones in the folder."""

    model: FittedModel
    profile: ClassModel
    colors: Array
    are_for_all: bool = False


class _Candidate(NamedTuple):
    """One image's own classes, and its described pixels with their classes."""

    merit: float
    model: FittedModel
    profile: ClassModel
    points: Array
    classes: Array


def fit_together(
    images: Sequence[Image | None], settings: Settings, progress: Progress = None
) -> tuple[FittedModel, BatchReference] | None:
    """None if no kind of image is common among them."""
    informative, others, are_hits, warnings = folder_sample(images, settings, progress)
    every = informative + others
    if not every:
        return None
    middle = min(informative, key=lambda a: sum(min(a.distance(b), 1.5 * ALIKE) for b in every))
    alike = [member for member in informative if middle.distance(member) <= ALIKE]
    if (count := _common_class_count(alike, settings)) > MOST_CLASSES:
        return None
    with_count = replace(settings, classes=count)
    pairs = parallel_map(lambda member: denoised(*prepare(member.image, with_count)), alike)
    places = range(len(pairs))
    scales = Scales.median([*python_map(lambda at: summary_of(pairs[at], count).scales, places)])
    scales = scales.for_size(settings.diameter)
    said = choose_preset(pairs, settings)[1] if takes_preset(settings, 2) else Messages()
    pairs.clear()
    said = _checked_preset(said, middle.image, with_count, scales)
    order = settings.order or (None if settings.named_preset else "darkest")
    common = replace(with_count, preset=said.preset, order=order)

    members = [member for member in every if member.form == middle.form]
    found = _pooled(members, len(informative), are_hits, common, scales)
    found = found or _most_typical(alike, members, common, scales)
    if not found:
        return None
    model, profile, colors, are_for_all = found
    if preset_of(said.preset).told_apart_by == "hue" and order != "given":
        model = model.ordered(_order_of_colors(colors))
        profile = profile.ordered(_order_of_colors(colors))

    def belongs(member: Member) -> bool:
        if are_for_all or middle.distance(member) <= ALIKE:
            return True
        return profile.match(member.described.points, True).misfit <= MOST_MISFIT

    if sum(map(belongs, members)) < min(len(every), max(2, len(every) / 3)):
        return None
    reference = BatchReference(
        common, settings, middle.form, scales, middle.appearance, profile, are_for_all
    )
    messages = Messages(said.reasons, warnings if count == 2 else (), said.preset)
    return replace(model.for_other_images(), messages=messages), reference


def _common_class_count(members: Sequence[Member], settings: Settings) -> int:
    """The commonest, and of two the larger: an image may lack a class."""
    counts = Counter(parallel_map(lambda m: prepare(m.image, settings)[0].classes, members))
    return max(counts, key=lambda count: (counts[count], count))


def _pooled(
    members: Sequence[Member], informative: int, are_hits: bool, settings: Settings, scales: Scales
) -> _Classes | None:
    """The classes of the pooled images, if they have one exposure or the preset evens it out.

    The first members are `informative`. Few others join the fit, or controls would outweigh them.
    """
    images = [member.image for member in members]
    if mixed_units_warnings([*map(value_range, images)]):
        return None
    fitted = informative if are_hits else informative + 1 + informative // 2
    model = fit_pooled(images[:fitted], settings, None, scales)
    levels = [np.median(member.described.points[:-1]) for member in members[:informative]]
    extremes = {int(np.argmin(levels)), int(np.argmax(levels))}
    if any(_misses_its_objects(model, images[at], settings) for at in extremes):
        return None  # the classes are the images' exposures
    each = parallel_map(lambda image: ModelledPixels.of(*adapt(model, image)), images)
    described = each[:fitted] if are_hits else each
    points = np.hstack([pixels.points for pixels in described])
    classes = np.hstack([pixels.classes for pixels in described])
    profile = ClassModel.of(points, classes, int(settings.classes))
    if not profile:
        return None
    off = _root_mean_square([pixels.off_center for pixels in each])
    shift = _root_mean_square([profile.background_shift(g.points, g.classes) for g in each])
    # Where the background moves, a class that seems to lack may only be dimmer.
    most_shift = MOST_SHIFT * (1 if any(pixels.lacks_a_class for pixels in each) else 2)
    are_for_all = off < _MOST_OFF_CENTER and shift < most_shift
    found = _Classes(model, profile, model.classes.values, are_for_all)
    return found if are_for_all or shift < _STILL else None


def _misses_its_objects(model: FittedModel, image: Image, settings: Settings) -> bool:
    """Whether the labels contradict an image, or give one class to one with far more contrast."""
    if not (standouts := find_standouts(image, settings)):
        return False
    gap = np.ptp(model.classes.values, axis=0).max()
    has_more_contrast = np.quantile(standouts.heights, 0.99) > _MORE_CONTRAST * gap
    if not (has_more_contrast or standouts.objects.any()):
        return False
    result = predict(model, image)[1]
    is_level = not preset_of(settings.preset).told_apart_by
    is_one_class = max(result.shares) > 100 * (1 - PRESENT)
    return contradicts(standouts, result, settings) or bool(
        is_level and is_one_class and has_more_contrast
    )


def _checked_preset(said: Messages, image: Image, settings: Settings, scales: Scales) -> Messages:
    """As for a single image, `plain` replaces a chosen preset that misses what is plain to see."""
    if settings.named_preset or not preset_of(said.preset).told_apart_by:
        return said  # the others are checked with the pooled model
    standouts = find_standouts(image, settings)
    if not (standouts and standouts.objects.any()):
        return said

    def fails(preset: str | None) -> bool:
        result = segment(image, replace(settings, preset=preset), scales=scales)[1]
        return contradicts(standouts, result, settings)

    return Messages(preset="plain") if fails(said.preset) and not fails("plain") else said


def _root_mean_square(values: Sequence[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _most_typical(
    candidates: Sequence[Member], members: Sequence[Member], settings: Settings, scales: Scales
) -> _Classes | None:
    """Those of the image that is reliable, and whose classes the others show too."""
    described = [PixelFeatures.of(member.image, 512).points for member in members]

    def fitted(member: Member) -> _Candidate | None:
        model, result = segment(member.image, settings, scales=scales)
        indices, points = member.described
        classes = ranks_of(result).ravel()[indices] - 1
        if not (profile := ClassModel.of(points, classes, int(settings.classes))):
            return None
        misfit = np.median([max(profile.match(points, True).misfit, 0) for points in described])
        merit = (result.reliability or 0) - _PER_MISFIT * float(misfit)
        return _Candidate(merit, model, profile, points, classes)

    if not (found := [each for each in parallel_map(fitted, candidates) if each]):
        return None
    best = max(found, key=lambda each: each.merit)
    colors = [
        each.model.classes.values[best.profile.order(each.points, each.classes, by_color=True)]
        for each in found
    ]
    return _Classes(best.model, best.profile, np.mean(colors, axis=0))


def _order_of_colors(colors: Array) -> Array:
    """The darkest first. Of two that are about as bright, the greener comes last.

    Brightness that differs by little would let one more image swap two labels.
    """
    order = darkest_first(colors)
    brightness = np.abs(colors).mean(axis=1)
    green = colors[:, 1] / (brightness + 1e-300)
    for at in [*range(len(order) - 1)] * (len(order) - 1):
        first, second = order[at : at + 2]
        is_tie = abs(brightness[first] - brightness[second]) < _AS_BRIGHT * brightness[second]
        if is_tie and green[first] > green[second] + _GREENER:
            order[at : at + 2] = second, first
    return order
