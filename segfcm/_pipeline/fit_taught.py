"""The steps of a fit on images with scribbles: those that are asked for, then the learned one."""

from collections.abc import Iterator

import numpy as np

from segfcm._auto import defaults
from segfcm._auto.filters import RemovedNoise
from segfcm._image.image import Array, Image, crop_layer
from segfcm._image.sampling import values_at
from segfcm._image.working import Crop, to_gray
from segfcm._learning.teaching import Taught, marks_of, teach
from segfcm._model import Intake, Notes
from segfcm._pipeline.fit_steps import FittedSteps
from segfcm._pipeline.pooling import Images, with_channels
from segfcm._settings import Scale, Settings
from segfcm._steps.chain import apply_steps
from segfcm._steps.recipe import Recipe
from segfcm._steps.step import Step
from segfcm._text import Message

_CONFUSED = 0.25  # of two classes' marks: with so many swapped, they are hardly told apart
_OVERRULED = ("init", "scale", "class_spread", "class_size")


def fit_taught(images: Images, settings: Settings) -> FittedSteps:
    """Learn from the images that have scribbles. The working copy returned is the last one's."""
    for name in settings.given(*_OVERRULED, *["preset"] * (settings.preset != "auto")):
        raise ValueError(Message(f"`scribbles` say what the classes are; leave `{name}` out"))
    lesson = _Lesson(images, settings)
    taught = teach(lesson.prepared)
    count = len(taught.labels)
    if settings.classes not in ("auto", count):
        raise ValueError(
            Message(
                f"the scribbles mark {count} classes, not `classes={settings.classes}`; "
                "leave `classes` out"
            )
        )
    assert lesson.last
    (image, crop, steps), lesson.last = lesson.last, None
    image, learned = apply_steps(image, [taught.step], count)
    means = np.array(
        [np.median(np.hstack(lesson.marked[label]), axis=1) for label in taught.labels]
    )
    return FittedSteps(
        lesson.intake,
        (*steps, *learned),
        Scale("none"),
        image,
        crop,
        count,
        Recipe(),
        RemovedNoise(),
        _notes(taught),
        taught.labels,
        means,
    )


class _Lesson:
    """The images that have scribbles, after the steps that were asked for."""

    def __init__(self, images: Images, settings: Settings) -> None:
        self._images, self._settings = images, settings
        kinds = {
            at: (image.channels, defaults.has_unlike_units(image))
            for at, image in enumerate(images)
            if image and "scribbles" in image.layers
        }
        self._taught, self._channels = list(kinds), max(channels for channels, _ in kinds.values())
        separate_units = all(unlike for _, unlike in kinds.values()) and not settings.gray
        self.intake = Intake(
            bool(settings.gray), separate_units, settings.noise or (), settings.seed
        )
        chains = settings.given("filter", "transform", "bias").values()
        self._steps: tuple[Step, ...] = tuple(
            s for chain in chains if chain != "auto" for s in chain
        )
        self.marked: dict[int, list[Array]] = {}
        self.last: tuple[Image, Crop, tuple[Step, ...]] | None = None

    def prepared(self) -> Iterator[Image]:
        if self.last and len(self._taught) == 1:
            yield self.last[0]
            return
        self.marked = {}
        for read in filter(None, (self._images[at] for at in self._taught)):
            image, crop = self.intake.apply(read := with_channels(read, self._channels))
            if not (marked := np.flatnonzero((marks := marks_of(image)) > 0)).size:
                continue
            labels = marks.ravel()[marked]
            for label in np.unique(labels).tolist():
                ours = marked[labels == label]
                pixels = values_at(
                    crop_layer(read.values, crop.box), ours[:: 1 + len(ours) // 2000]
                )
                seen = Image(pixels[:, None, None, None])
                self.marked.setdefault(label, []).append(
                    (to_gray(seen) if self.intake.gray else seen).flat
                )
            image, steps = apply_steps(image, self._steps, max(len(self.marked), 2))
            self._steps, self.last = (
                tuple(s.for_other_images() for s in steps),
                (image, crop, steps),
            )
            yield image


def _notes(taught: Taught) -> Notes:
    confusion, labels = taught.confusion, taught.labels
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
