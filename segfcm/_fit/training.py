"""From images with scribbles to a `Learned` classifier, and how well it does on their strokes."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from segfcm._choose.filters import as_seen
from segfcm._choose.plan import Plan
from segfcm._classify.learned import Learned, Smoothing
from segfcm._diagnostics.appearance import appearance
from segfcm._diagnostics.marks import outlines_follow_edges
from segfcm._diagnostics.profile import Profile
from segfcm._diagnostics.scales import measure_scales
from segfcm._fit.examples import Examples, context_examples, covering_tiles, examples_of
from segfcm._fit.learning import learn
from segfcm._fit.normalization import ImageStatistics, normalization_for, shortened
from segfcm._fit.stroke_check import check_strokes
from segfcm._image.image import Array, Image
from segfcm._image.mosaic import mosaic, survey
from segfcm._image.sampling import values_at
from segfcm._image.tiles import boxes
from segfcm._image.working import to_gray, with_channels
from segfcm._image_set import ImageSet
from segfcm._model import FittedModel
from segfcm._prepared import Notes, Prepared
from segfcm._steps.features.cache import FeatureCache
from segfcm._steps.features.context import TextureFeatures
from segfcm._steps.features.deep import DeepFeatures
from segfcm._steps.features.exposure import brightness_points
from segfcm._steps.features.multiscale import in_one_unit
from segfcm._steps.features.step import TILE_SIDES
from segfcm._steps.step import FitContext
from segfcm._threads import one_blas_thread

LARGE, _TILES_FOR_LARGE = 1 << 22, {2: 4, 3: 1}  # pixels; and by rank, the tiles that stand in
_KEPT_BYTES = {"basic": 0, "deep": 1 << 28}  # of features, from training to predicting
_PROFILE_PIXELS, _MOST_APPEARANCES = 1 << 20, 32
_PIXELS_FOR_MEDIAN = 2000  # of one class in one image
_WHOLE_MASK = (
    "the scribbles look like a whole mask, in which 0 counts as unmarked and gets no class; "
    "if 0 is the background, add 1 to the mask"
)


@one_blas_thread()
def train(plan: Plan, images: ImageSet) -> tuple[Learned, Array, Prepared]:
    """The classifier, the median of each class's marks, and the last image, which it is fitted to.

    Each image is read twice: for the normalization that all share, and then for its features.
    """
    labels, training_set = plan.labels or (), TrainingSet(plan, images)
    context = DeepFeatures() if plan.settings.features == "deep" else TextureFeatures()
    cache = plan.cache or FeatureCache(_KEPT_BYTES[context.name])
    statistics, marked_pixels = [], {label: list[Array]() for label in labels}
    for sample in training_set:
        statistics.append(ImageStatistics(sample.image, cache))
        for label, pixels in _marked_pixels(sample, plan.intake.gray):
            marked_pixels[label].append(pixels)
    features = replace(normalization_for(statistics, labels), cache=cache)
    found, coarse, names, is_mask = [], [], [], False
    for sample, seen in zip(training_set, statistics, strict=True):
        is_known = len(seen.levels) == len(labels) and np.all(features.channel_weights == 1)
        features = replace(features, exposure=seen.exposure if is_known else None)
        features = features.fit(sample.image, FitContext(len(labels)))
        own = examples_of(sample.image, features, len(statistics), len(labels))
        coarse.append(context_examples(sample.image, features, context, own, len(statistics)))
        found.append(replace(own, places=_places_in_input(sample, own.places)))
        is_mask = is_mask or outlines_follow_edges(sample.image)
        names.append(sample.image.name)
    examples = Examples.joined(found)
    medians = np.array([np.median(np.hstack(marked_pixels[label]), axis=1) for label in labels])
    axis = _main_axis(medians * features.channel_weights)
    learning = learn(examples, coarse, features, context, labels, axis)
    learned = learning.classifier
    if isinstance(plan.settings.reach, int):
        learned = replace(learned, smoothing=Smoothing(plan.settings.reach, shortened(axis)))

    def place_of(mark: int) -> tuple[str, str]:
        image = int(np.searchsorted(np.cumsum([len(each.labels) for each in found]), mark, "right"))
        return names[image], _in_words(examples.places[mark], features.rank)

    def check() -> Notes:
        notes = check_strokes(learning, examples, place_of)
        return replace(notes, warnings=notes.warnings + (_WHOLE_MASK,) * is_mask)

    if plan.defer:
        plan.defer(check)
    return learned, medians, sample if plan.defer else replace(sample, notes=check())


def marked_part(image: Image) -> Image:
    """A few tiles with marks, as the frames of an image that stands in for a large one."""
    side = TILE_SIDES[image.rank]
    every = boxes(image.shape, (1, side, side, side))
    chosen = covering_tiles(every, image.marks.__getitem__, _TILES_FOR_LARGE[image.rank])
    return mosaic([image.placed().crop(box) for box in chosen])


def with_profile(model: FittedModel, images: ImageSet) -> FittedModel:
    """A trained model that knows what its images and their classes look like."""
    learned, count = model.classifier, len(model.classes)
    assert isinstance(learned, Learned)
    features, profile, appearances = learned.features, None, []
    for read in islice(images, _MOST_APPEARANCES):
        read = with_channels(read, model.classes.channels)
        seen = as_seen(read, model.intake.gray)
        appearances.append(appearance(seen, measure_scales(seen)))
        if profile:  # it comes from the first image that has all the classes
            continue
        blocks = survey(read, _PROFILE_PIXELS, 512)
        image = model.intake.apply(blocks, count).then(model.steps).image
        fitted = replace(learned, context=None, smoothing=None, nearness=0).fitted_to(image)
        indices, points = brightness_points(in_one_unit(image, features.channel_weights))
        classes = values_at(fitted.apply(image).values, indices).argmax(axis=0)
        if (profile := Profile.of(points, classes, count)) and (own := fitted.features.exposure):
            gain = features.usual.range / own.range
            profile = profile.exposed(gain, features.usual.black - gain * own.black)
    features = replace(features, profile=profile, appearances=tuple(appearances))
    return replace(model, classifier=replace(learned, features=features))


class TrainingSet:
    """The images that have marks, after the plan's steps. A single one is prepared only once."""

    def __init__(self, plan: Plan, images: ImageSet) -> None:
        self._plan, self._images, self._steps = plan, images, plan.steps
        self._channels = max(image.channels for image in images)
        self._only: Prepared | None = None

    def __iter__(self) -> Iterator[Prepared]:
        if self._only:
            yield self._only
            return
        for image in self._images:
            sample = self._plan.intake.apply(
                with_channels(image, self._channels), self._plan.classes
            )
            if sample.image.marks.any():
                sample = sample.then(self._steps)
                self._steps = tuple(step.for_other_images() for step in sample.steps)
                self._only = sample if self._images.is_single else None
                yield sample


def _marked_pixels(sample: Prepared, gray: bool) -> Iterator[tuple[int, Array]]:
    """For each label, some of its pixels (channels, n) as they were read."""
    marks = sample.image.marks.ravel()
    marked = np.flatnonzero(marks > 0)
    for label in np.unique(marks[marked]).tolist():
        own = marked[marks[marked] == label]
        pixels = values_at(sample.original, own[:: 1 + len(own) // _PIXELS_FOR_MEDIAN])
        yield label, to_gray(Image(pixels[:, None, None, None])).flat if gray else pixels


def _main_axis(medians: Array) -> Array:
    """The mix of channels along which classes (k, channels) differ most; for grays, the mean."""
    axis = np.linalg.svd(medians - medians.mean(axis=0), full_matrices=False)[2][0]
    return np.asarray(axis / np.sqrt(len(axis)))


def _places_in_input(sample: Prepared, places: Array) -> Array:
    """From places (n, 4) in a working copy, or in the blocks of a larger image."""
    if placement := sample.image.placement:
        return np.c_[0 * places[:, 0], places[:, 1:] + placement.corners[places[:, 0]]]
    return np.asarray(places + [part.start for part in sample.crop.box])


def _in_words(place: Array, rank: int) -> str:
    frame, z, y, x = place.tolist()
    return f"x {x}, y {y}" + (f", z {z}" if rank == 3 else "") + (f", t {frame}" if frame else "")
