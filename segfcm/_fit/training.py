"""From images with scribbles to a `Learned` classifier, and how well it does on their strokes."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from segfcm._choose.filters import as_seen
from segfcm._choose.plan import Plan
from segfcm._classify.learned import Learned
from segfcm._classify.regression import Additive, Learner
from segfcm._diagnostics.appearance import appearance
from segfcm._diagnostics.profile import Profile
from segfcm._diagnostics.scales import measure_scales
from segfcm._fit.examples import Examples, examples_of
from segfcm._fit.normalization import ImageStatistics, normalization_for, shortened
from segfcm._image.image import Array, Image
from segfcm._image.mosaic import survey
from segfcm._image.sampling import values_at
from segfcm._image.working import to_gray, with_channels
from segfcm._image_set import ImageSet
from segfcm._model import FittedModel
from segfcm._prepared import Notes, Prepared
from segfcm._steps.features.exposure import brightness_points, matched_exposure
from segfcm._steps.features.multiscale import in_one_unit
from segfcm._threads import one_blas_thread

_FOLDS, _FEWEST_STROKES = 5, 3
_CONFUSED = 0.25  # of two classes' marks: with so many swapped, they are hardly told apart
_PROFILE_PIXELS, _MOST_APPEARANCES = 1 << 20, 32
_PIXELS_FOR_MEDIAN = 2000  # of one class in one image


@one_blas_thread()
def train(plan: Plan, images: ImageSet) -> tuple[Learned, Array, Prepared]:
    """The classifier, the median of each class's marks, and the last image, which it is fitted to.

    Each image is read twice: for the normalization that all share, and then for its features.
    """
    labels, training_set = plan.labels or (), TrainingSet(plan, images)
    statistics, marked_pixels = [], {label: list[Array]() for label in labels}
    for sample in training_set:
        statistics.append(ImageStatistics(sample.image))
        for label, pixels in _marked_pixels(sample, plan.intake.gray):
            marked_pixels[label].append(pixels)
    features, found = normalization_for(statistics, labels), []
    for sample, seen in zip(training_set, statistics, strict=True):
        exposure = seen.exposure
        if len(seen.levels) < len(labels):
            exposure = matched_exposure(exposure, features.usual, features.spans)
        features = replace(features, exposure=exposure)
        found.append(examples_of(sample.image, features, len(statistics), len(labels)))
    examples = Examples.joined(found)
    classes = np.searchsorted(labels, examples.labels)
    learner = Learner(examples.marked, classes, examples.unmarked, features)
    exact = learner.model()
    additive = Additive(shortened(exact.knots), shortened(exact.weights), shortened(exact.bias))
    notes = _notes(learner.left_out_confusion(_folds(classes, examples.strokes)), labels)
    medians = np.array([np.median(np.hstack(marked_pixels[label]), axis=1) for label in labels])
    return Learned(features, additive, labels), medians, replace(sample, notes=notes)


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
        fitted = learned.fitted_to(image)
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


def _folds(classes: Array, strokes: Array) -> Array:
    """Which marks are left out together: whole strokes, or thirds of a class that has too few."""
    folds = np.full(len(classes), -1)
    for k in np.unique(classes):
        ours = np.flatnonzero(classes == k)
        distinct, numbers = np.unique(strokes[ours], return_inverse=True)
        if len(distinct) >= _FEWEST_STROKES:
            folds[ours] = numbers % _FOLDS
        elif len(ours) > 1:
            folds[ours] = np.arange(len(ours)) * _FEWEST_STROKES // len(ours)
    return folds


def _notes(confusion: Array, labels: tuple[int, ...]) -> Notes:
    """From the share (true, found) of each class's marks that get each label when left out."""
    right = np.diag(confusion)[~np.isnan(np.diag(confusion))]
    if not right.size:
        return Notes(reasons=("The classes were learned from single points, too few to check.",))
    swapped = (confusion + confusion.T) / 2
    warnings = tuple(
        f"labels {labels[a]} and {labels[b]} are hard to tell apart: {swapped[a, b]:.0%} of their "
        "marks get the other when left out; add strokes where they differ, or join them"
        for a, b in zip(*np.nonzero(np.triu(swapped > _CONFUSED, 1)), strict=True)
    )
    accuracy = round(100 * float(right.mean()), 2)
    reason = f"Learned from the scribbles. Strokes left out in turn are {accuracy:.1f}% right."
    return Notes(warnings=warnings, reasons=(reason,), stroke_accuracy=accuracy)
