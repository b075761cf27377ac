"""From marked images to a model, and how well it does on strokes that are left out."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np

from segfcm._auto.class_model import ClassModel, appearance
from segfcm._auto.filters import as_seen
from segfcm._auto.objective import (
    has_unlike_units,
    objective_without_gamma,
    stopping_for,
    with_gamma,
)
from segfcm._auto.sample import sample_of
from segfcm._chain import Messages, Preprocessing, WorkingImage
from segfcm._fcm.objective import Objective
from segfcm._image.blocks import mosaic
from segfcm._image.image import Array, Image
from segfcm._image.pixels import values_at
from segfcm._image.reader import Reader
from segfcm._image.thumbnail import measure_scales
from segfcm._image.tiles import boxes
from segfcm._image.working import crop_to_mask, to_gray, with_channels
from segfcm._model import Classes, FittedModel
from segfcm._scribbles.classifier import Learned, Smoothing
from segfcm._scribbles.context import DeepFeatures, TextureFeatures
from segfcm._scribbles.examples import (
    Examples,
    ImageStatistics,
    context_examples,
    covering_tiles,
    examples_of,
    normalization_for,
    outlines_follow_edges,
    shortened,
)
from segfcm._scribbles.exposure import brightness_points
from segfcm._scribbles.features import NO_CACHE, TILE_SIDES, FeatureCache, in_one_unit
from segfcm._scribbles.learning import FEWEST_STROKES, Learning, learn
from segfcm._scribbles.regression import softmax
from segfcm._settings import MAX_TRAINED_CLASSES, Settings
from segfcm._text import Message
from segfcm._threads import one_blas_thread

LARGE_FOR_TRAINING = 1 << 22  # pixels; a larger image is trained on some of its tiles
_TILES_FOR_LARGE = {2: 4, 3: 1}  # by the number of axes
_KEPT_BYTES = {"basic": 0, "deep": 1 << 28}  # of features, from training to predicting
_MOST_APPEARANCES = 32
_PIXELS_FOR_MEDIAN = 2000  # of one class in one image
_WHOLE_MASK = (
    "the scribbles look like a whole mask, in which 0 counts as unmarked and gets no class; "
    "if 0 is the background, add 1 to the mask"
)


_LEAST_SUPPORT = 16  # separate places in each class; with fewer, a share of them is a guess
_CONFUSED = 0.25  # of two classes' marks: with so many swapped, they are hardly told apart
_SURE = 0.95  # a probability
_AMID, _NEARER = 1.5, 1.3  # times the other class's usual spacing; and than the stroke's own class
_MOST_NAMED = 3


@dataclass(frozen=True, eq=False)
class Training:
    """A model, which is fitted to the last of its `images`.

    `working` is that image as the solver sees it, unless it is large. `check` is slow, so the page
    of `paint` shows the labels first.
    """

    images: Sequence[Image | None]
    model: FittedModel
    working: WorkingImage | None
    check: Callable[[], Messages]

    @cached_property
    def checked_model(self) -> FittedModel:
        messages = self.check()
        warnings = (*messages.warnings, *self.model.messages.warnings)
        return replace(self.model, messages=replace(messages, warnings=warnings))

    @cached_property
    def for_other_images(self) -> FittedModel:
        return _with_class_model(self.model.for_other_images(), filter(None, self.images))


@one_blas_thread()
def train(
    images: Sequence[Image | None], settings: Settings, cache: FeatureCache | None = None
) -> Training:
    """Each image is read for its labels, for the shared normalization, and for its features.

    A `cache` holds features from earlier fits to the same images.
    """
    training_set = TrainingSet(images, settings)
    labels = training_set.labels
    gray = training_set.preprocessing.gray
    context = DeepFeatures() if settings.features == "deep" else TextureFeatures()
    cache = cache or FeatureCache(_KEPT_BYTES[context.name])
    statistics = []
    marked_pixels = {label: list[Array]() for label in labels}
    for sample in training_set:
        statistics.append(ImageStatistics(sample.image, cache))
        for label, pixels in _marked_pixels(sample, gray):
            marked_pixels[label].append(pixels)
    features = replace(normalization_for(statistics, labels), cache=cache)
    found = []
    coarse = []
    names = []
    is_mask = False
    for sample, seen in zip(training_set, statistics, strict=True):
        is_known = len(seen.levels) == len(labels) and np.all(features.channel_weights == 1)
        features = replace(features, exposure=seen.exposure if is_known else None)
        features = features.fitted_to(sample.image)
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
    if isinstance(settings.reach, int):
        learned = replace(learned, smoothing=Smoothing(settings.reach, shortened(axis)))

    def place_of(mark: int) -> tuple[str, str]:
        image = int(np.searchsorted(np.cumsum([len(each.labels) for each in found]), mark, "right"))
        return names[image], _in_words(examples.places[mark], features.ndim)

    @one_blas_thread()
    def check() -> Messages:
        messages = check_strokes(learning, examples, place_of)
        return replace(messages, warnings=messages.warnings + (_WHOLE_MASK,) * is_mask)

    objective, working = _objective_for(learned, sample, settings)
    model = FittedModel(
        training_set.preprocessing,
        sample.steps,
        learned.caching(NO_CACHE),
        objective,
        stopping_for(settings, sample.image.ndim),
        Classes(medians, labels),
        messages=working.messages,
    )
    is_whole = sample.image.values[0].size <= LARGE_FOR_TRAINING
    return Training(images, model.with_settings(settings), working if is_whole else None, check)


def _objective_for(
    learned: Learned, sample: WorkingImage, settings: Settings
) -> tuple[Objective, WorkingImage]:
    """It is chosen before nearness counts, so that it suits any image."""
    is_large = sample.image.values[0].size > LARGE_FOR_TRAINING
    image = marked_part(sample.image) if is_large else sample.image
    sample = replace(sample, image=learned.probabilities(image))
    objective, sample = objective_without_gamma(sample, settings, learned.centers)
    objective, sample = with_gamma(sample, settings, learned.centers, objective)
    if is_large:
        return objective, sample
    return objective, replace(sample, image=learned.with_marks(image, sample.image))


def marked_part(image: Image) -> Image:
    """A few tiles with marks, as the frames of an image that stands in for a large one."""
    side = TILE_SIDES[image.ndim]
    every = boxes(image.shape, (1, side, side, side))
    chosen = covering_tiles(every, image.marks.__getitem__, _TILES_FOR_LARGE[image.ndim])
    return mosaic([image.placed().crop(box) for box in chosen])


def _with_class_model(model: FittedModel, images: Iterable[Image]) -> FittedModel:
    """A trained model that knows what its images and their classes look like."""
    learned = model.classifier
    count = len(model.classes)
    assert isinstance(learned, Learned)
    features = learned.features
    profile = None
    appearances = []
    for read in islice(images, _MOST_APPEARANCES):
        read = with_channels(read, model.classes.channels)
        seen = as_seen(read, model.preprocessing.gray)
        appearances.append(appearance(seen, measure_scales(seen)))
        if profile:  # it comes from the first image that has all the classes
            continue
        blocks = sample_of(Reader.of(read), Settings(classes=count))
        image = model.preprocessing.apply(blocks, count).then(model.steps).image
        fitted = replace(learned, context=None, smoothing=None, nearness=0).fitted_to(image)
        indices, points = brightness_points(in_one_unit(image, features.channel_weights))
        classes = values_at(fitted.apply(image).values, indices).argmax(axis=0)
        if (profile := ClassModel.of(points, classes, count)) and (own := fitted.features.exposure):
            gain = features.usual.range / own.range
            profile = profile.exposed(gain, features.usual.black - gain * own.black)
    features = replace(features, profile=profile, appearances=tuple(appearances))
    return replace(model, classifier=replace(learned, features=features))


class TrainingSet:
    """The images that have marks, after the steps that are given. A lone one is prepared once."""

    def __init__(self, images: Sequence[Image | None], settings: Settings) -> None:
        overruled = [*settings.given("init", "scale", "class_spread", "class_size")]
        if overruled := overruled + ["preset"] * bool(settings.named_preset):
            said = f"a model is learned from `scribbles`; leave `{overruled[0]}` out, or them"
            raise ValueError(Message(said))
        labels = set[int]()
        separate_units = not settings.gray
        self._channels = 1
        for image in filter(None, images):
            marks = crop_to_mask(image)[0].marks
            labels.update(np.unique(marks[marks > 0]).tolist())
            separate_units &= has_unlike_units(image)
            self._channels = max(self._channels, image.channels)
        _check_labels(labels, settings)
        settings.check_names(len(labels))
        self.labels = tuple(sorted(labels))
        self.preprocessing = Preprocessing.of(settings, separate_units)
        self._images = images
        self._steps = settings.steps
        self._only: WorkingImage | None = None

    def __iter__(self) -> Iterator[WorkingImage]:
        if self._only:
            yield self._only
            return
        for image in filter(None, self._images):
            read = with_channels(image, self._channels)
            sample = self.preprocessing.apply(read, len(self.labels))
            if sample.image.marks.any():
                sample = sample.then(self._steps)
                self._steps = tuple(step.for_other_images() for step in sample.steps)
                self._only = sample if len(self._images) == 1 else None
                yield sample


def _check_labels(labels: set[int], settings: Settings) -> None:
    if not labels:
        raise ValueError("no mark lies inside the mask; mark the pixels that are to be labelled")
    if len(labels) == 1:
        raise ValueError(
            f"the scribbles mark only one class ({min(labels)}); mark the background too, "
            "with another number than 0, or if this is a whole mask, add 1 to it"
        )
    if len(labels) > MAX_TRAINED_CLASSES:
        raise ValueError(
            f"the scribbles have {len(labels)} classes, and at most {MAX_TRAINED_CLASSES} can be "
            "learned; give each class one number or color"
        )
    if settings.classes not in ("auto", len(labels)):
        raise ValueError(
            Message(
                f"the scribbles mark {len(labels)} classes, not `classes={settings.classes}`; "
                "leave `classes` out"
            )
        )


def _marked_pixels(sample: WorkingImage, gray: bool) -> Iterator[tuple[int, Array]]:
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


def _places_in_input(sample: WorkingImage, places: Array) -> Array:
    """From places (n, 4) in a working copy, or in the blocks of a larger image."""
    if placement := sample.image.placement:
        return np.c_[0 * places[:, 0], places[:, 1:] + placement.corners[places[:, 0]]]
    return np.asarray(places + [part.start for part in sample.crop.box])


def _in_words(place: Array, ndim: int) -> str:
    frame, z, y, x = place.tolist()
    return f"x {x}, y {y}" + (f", z {z}" if ndim == 3 else "") + (f", t {frame}" if frame else "")


def check_strokes(
    learning: Learning, examples: Examples, place_of: Callable[[int], tuple[str, str]]
) -> Messages:
    """`place_of` gives the name of a mark's image, and in words where it lies in that."""
    learned = learning.classifier
    chosen = learning.chosen
    assert learned.context

    shares = softmax(learning.fine_odds[chosen] + learned.context.strength * learning.coarse_odds)
    classes = learning.classes[chosen]
    labels = learned.labels
    odd = _contradicting(examples.marked[chosen], shares, classes, examples.strokes[chosen])
    slips = np.flatnonzero(learning.slips[chosen])
    slips = slips[np.unique(np.c_[classes, examples.strokes[chosen]][slips], True, axis=0)[1]]
    warnings = []
    for at in (slips if slips.size else odd)[:_MOST_NAMED]:
        own = labels[classes[at]]
        likely = labels[shares[at].argmax()]
        name, place = place_of(np.flatnonzero(chosen)[at])
        if own != likely:
            said = f"the mark of label {own} at {place} looks like label {likely}"
            warnings.append((name, f"{said}; if it is a slip, erase it"))
    # The parts of one stroke are so alike that leaving one out tests nothing.
    strokes = np.bincount(np.unique(np.c_[learning.classes, examples.strokes], axis=0)[:, 0])
    support = np.where(strokes < FEWEST_STROKES, 0, learning.support)
    if support.min() < _LEAST_SUPPORT:
        scarce = labels[support.argmin()]
        reason = f"Learned from the scribbles. Label {scarce} has too few marks to check them."
        return Messages(reasons=(reason,), mark_warnings=tuple(warnings))
    confusion = np.zeros((len(labels),) * 2)
    np.add.at(confusion, (classes, shares.argmax(axis=1)), 1 / np.bincount(classes)[classes])
    swapped = (confusion + confusion.T) / 2
    confused = [
        f"labels {labels[a]} and {labels[b]} are hard to tell apart: {swapped[a, b]:.0%} of their "
        "marks get the other when left out; add strokes where they differ, or join them"
        for a, b in zip(*np.nonzero(np.triu(swapped > _CONFUSED, 1)), strict=True)
    ]
    accuracy = round(100 * float(np.diag(confusion).mean()), 2)
    reason = (
        f"Learned from the scribbles. Strokes left out in turn are {accuracy:.0f}% right; "
        "that speaks of the strokes, not of the borders."
    )
    return Messages(
        (reason,), tuple(confused), stroke_accuracy=accuracy, mark_warnings=tuple(warnings)
    )


def _contradicting(features: Array, shares: Array, classes: Array, strokes: Array) -> list[int]:
    """A mark in each stroke that is surely another class when left out, and lies amid that class.

    A stroke on a new material is wrong when it is left out too, but it is like no other stroke.
    """
    pairs, numbers = np.unique(np.c_[classes, strokes], axis=0, return_inverse=True)
    members = (numbers.ravel() == np.arange(len(pairs))[:, None]) / np.bincount(numbers.ravel())[
        :, None
    ]
    means = members @ (features / (features.std(axis=0) + 1e-4))
    owners = pairs[:, 0]
    squares = np.square(means).sum(axis=1)
    distances = np.sqrt(np.abs(squares[:, None] + squares - 2 * means @ means.T))
    np.fill_diagonal(distances, np.inf)
    to_own = np.where(owners[:, None] == owners, distances, np.inf).min(axis=1)
    found = []
    for stroke, mean in enumerate(members @ shares):
        is_other = owners == mean.argmax()
        if is_other[stroke] or mean.max() < _SURE or np.sum(owners == owners[stroke]) < 3:
            continue
        reach = min(_AMID * np.median(to_own[is_other]), to_own[stroke] / _NEARER)
        if distances[stroke, is_other].min() < reach:
            own = np.flatnonzero(members[stroke])
            found.append(int(own[len(own) // 2]))
    return found
