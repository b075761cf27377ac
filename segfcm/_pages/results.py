"""What the page shows: the labels that `segfcm segment` gives, for the blocks in view."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from threading import Lock

import numpy as np

from segfcm._auto.sample import sample_of
from segfcm._auto.warnings import warnings_for_own_fit
from segfcm._batch.modes import Shared
from segfcm._image.blocks import survey
from segfcm._image.image import Array, Box, Image
from segfcm._image.reader import Reader
from segfcm._image.tiles import Tile
from segfcm._io import models
from segfcm._io.reading import machine_memory
from segfcm._model import FittedModel, Result
from segfcm._pages.inputs import PaintedInputs
from segfcm._pipeline import clean_up, describe, label_box, matched, predict, solve
from segfcm._run import shared_model
from segfcm._run.jobs import Request
from segfcm._run.stamps import is_own_output, require_free
from segfcm._scribbles.classifier import Learned
from segfcm._scribbles.features import FeatureCache
from segfcm._scribbles.mending import mended_result, mending_halo, with_strokes_near
from segfcm._scribbles.training import LARGE, Training, train
from segfcm._settings import Settings
from segfcm._steps.chain import Messages, WorkingImage
from segfcm._threads import thread_limit

_SLAB = 32  # slices of a volume that are labelled together
_MOST_KEPT = 1 << 28  # pixels


SCRIBBLES = "scribbles"  # in the place of a preset's name
_WHOLE_FOR_PRESETS, _GLANCE = 1 << 24, 1 << 19  # pixels
_SURVEY_SIDES = {2: 512, 3: 48}
_MOST_CACHED = 1 << 32  # bytes


@dataclass(frozen=True)
class Block:
    """`uncertainty` gives bytes: 0 where one class is certain, and 255 where two are level."""

    box: Box
    labels: Array
    uncertainty: Callable[[], Array]

    @classmethod
    def whole(cls, labels: Array, memberships: Callable[[], Array]) -> "Block":
        box = tuple(slice(0, size) for size in labels.shape)
        return cls(box, labels, cache(lambda: _bytes(memberships(), labels)))


def _bytes(memberships: Array, labels: Array) -> Array:
    doubt = (510 - 510 * memberships.max(axis=0)).clip(0, 255)
    return np.asarray(doubt.astype(np.uint8) * (labels > 0))


@dataclass
class ShownLabels:
    """The `model` is fitted to the `image`.

    If that was labelled in one piece, it has `counts`, and `judged` gives its whole result.
    """

    image: Image
    model: FittedModel
    counts: list[int] | None = None
    judged: Callable[[], Result] | None = None
    _blocks: list[Block] = field(default_factory=list)

    @classmethod
    def of(cls, image: Image, model: FittedModel, result: Result) -> "ShownLabels":
        block = Block.whole(result.labels, lambda: result.memberships)
        return cls(image, model, result.counts, lambda: result, [block])

    @classmethod
    def at_once(cls, image: Image, model: FittedModel, working: WorkingImage) -> "ShownLabels":
        """The labels do not wait for their reliability."""
        found = clean_up(model, working, solve(model, working))
        whole = found.uncropped(working.crop)
        block = Block.whole(model.classes.numbered(whole.ranks), whole.memberships)
        judged = partial(describe, model, image, working, found, Settings(), warnings_for_own_fit)
        return cls(image, model, found.totals.counts, cache(judged), [block])

    def mended(self, marks: Array) -> "ShownLabels":
        image = self.image.with_layer("corrections", marks)
        if not self.judged:
            return ShownLabels(image, self.model)
        return self.of(image, self.model, mended_result(self.judged(), self.model.classes, image))

    def read(self, box: Box, is_uncertainty: bool) -> Array:
        """Of a box in one slice."""
        block = next((each for each in self._blocks if _holds(each.box, box)), None)
        if not block:
            block = self._computed(box)
            self._blocks = [block, *self._blocks[: _MOST_KEPT // block.labels.size]]
        along = zip(box, block.box, strict=True)
        inner = (slice(part.start - own.start, part.stop - own.start) for part, own in along)
        return np.asarray((block.uncertainty() if is_uncertainty else block.labels)[*inner])

    def _computed(self, box: Box) -> Block:
        image, first = self.image.placed(), box[1].start // _SLAB * _SLAB
        box = (box[0], slice(first, min(first + _SLAB, image.shape[1])), *box[2:])
        tile = Tile.around(box, self.model.halo(image), image.shape)
        if "scribbles" in image.layers and not image.layers["scribbles"][tile.outer].any():
            tile = Tile.around(box, self.model.halo(image.without_layer("scribbles")), image.shape)
        if "corrections" in image.layers:
            marks = image.layers["corrections"].__getitem__
            tile = with_strokes_near(tile, marks, image.shape, mending_halo(image))
        if 2 * math.prod(part.stop - part.start for part in tile.outer) > math.prod(
            image.shape[1:]
        ):
            frame = (box[0], *(slice(0, size) for size in image.shape[1:]))
            tile = Tile.around(frame, (0, 0, 0), image.shape)
        if not (part := image.crop(tile.outer)).has_pixels:
            nothing = np.zeros(image.crop(tile.box).shape, np.uint8)
            return Block(tile.box, nothing, lambda: nothing)
        found = label_box(self.model, part, tile.inner)
        uncertainty = _bytes(found.memberships(), found.ranks)
        return Block(tile.box, self.model.classes.numbered(found.ranks).copy(), lambda: uncertainty)


def _holds(outer: Box, inner: Box) -> bool:
    return all(a.start <= b.start and b.stop <= a.stop for a, b in zip(outer, inner, strict=True))


def _kept(
    held: dict[Hashable, ShownLabels], key: Hashable, anew: Callable[[], ShownLabels]
) -> ShownLabels:
    """The last two stay, of which one may be another tab's."""
    if key not in held:
        for older in list(held)[:-1]:
            del held[older]
        held[key] = anew()
    return held[key]


class PageResults:
    """Any thread may call it, and one computes at a time. `using` is SCRIBBLES or a preset."""

    def __init__(self, inputs: PaintedInputs) -> None:
        self._inputs, self._lock = inputs, Lock()
        self._cache = FeatureCache(min(machine_memory() // 4, _MOST_CACHED), keeps_fine=True)
        self._training: tuple[int, dict[int, Image], Training] | None = None
        self._requests, self._choices = dict[Settings, Request](), dict[Hashable, FittedModel]()
        self._shown, self._unmended = dict[Hashable, ShownLabels](), dict[Hashable, ShownLabels]()

    @contextmanager
    def _working(self) -> Iterator[None]:
        with self._lock, thread_limit(None):
            yield

    @property
    def using(self) -> str:
        """Marks that were there before any choice are learned from, as the command does."""
        inputs = self._inputs
        can_learn, chosen = len(inputs.marked_labels()) > 1, inputs.project.entry.using or SCRIBBLES
        return "auto" if chosen == SCRIBBLES and not can_learn else chosen

    def command_settings(self, using: str) -> Settings:
        with self._working():
            settings = self._settings(using)
        if using == SCRIBBLES:
            labels: Sequence[int] = self._inputs.marked_labels()
        else:
            labels = () if settings.classes == "auto" else range(1, settings.classes + 1)
        return replace(settings, names=self._inputs.project.names_of(labels))

    def _asked(self, using: str) -> Settings:
        classes = self._inputs.project.entry.classes
        return Settings(classes or "auto", preset=None if using == "auto" else using)

    def _settings(self, using: str) -> Settings:
        """Without the names, which change no label.

        In a command, names need a k, and strokes that correct need a preset. Where the user has
        set none, they are what segfcm chooses.
        """
        inputs = self._inputs
        if using == SCRIBBLES:
            return Settings(features=inputs.request.settings.features)
        settings, highest = self._asked(using), max(inputs.marked_labels(), default=0)
        has_names = any(inputs.project.entry.names.values())
        if not (highest or has_names):
            return settings
        chosen = self._chosen(settings)
        if highest and using == "auto":
            settings = replace(settings, preset=chosen.messages.preset or "plain")
        if has_names or highest > len(chosen.classes):
            settings = replace(settings, classes=max(len(chosen.classes), highest))
        return settings

    def _chosen(self, settings: Settings) -> FittedModel:
        """For the first input that has marks, or else the first that can be labelled."""
        if shared := self._request(settings).model:
            return shared
        for index in self._inputs.marked() or range(len(self._inputs.jobs)):
            try:
                if (index, settings) not in self._choices:
                    self._choices[index, settings] = self._kept_by_preset(index, settings).model
                return self._choices[index, settings]
            except ValueError as error:
                problem = error
        raise problem

    def version(self, using: str) -> Hashable:
        """It changes when the labels may."""
        return using, self._inputs.revision

    def labelled(self, index: int, using: str) -> ShownLabels:
        with self._working():
            return self._labelled(index, using)

    def notes(self, index: int, using: str) -> tuple[Messages, float | None]:
        """What there is to tell of an image's labels, and their reliability."""
        with self._working():
            labelled = self._labelled(index, using)
            own = self._trained()[1].checked_model.messages if using == SCRIBBLES else Messages()
            result = labelled.judged() if labelled.judged else None
        told = result or labelled.model.messages
        marks = (f"{Path(name).name}: {said}" for name, said in own.mark_warnings)
        notes = Messages((*own.reasons, *told.reasons), (*own.warnings, *marks, *told.warnings))
        return notes, result.reliability if result else None

    def read(self, index: int, using: str, box: Box, is_uncertainty: bool) -> Array:
        with self._working():
            return self._labelled(index, using).read(box, is_uncertainty)

    def _labelled(self, index: int, using: str) -> ShownLabels:
        def anew() -> ShownLabels:
            if using == SCRIBBLES:
                return self._learned(index)
            found = self._kept_by_preset(index, self._settings(using))
            marks = self._inputs.marked().get(index)
            return found.mended(marks.values) if marks else found

        return _kept(self._shown, (index, self.version(using)), anew)

    def _kept_by_preset(self, index: int, settings: Settings) -> ShownLabels:
        anew = partial(self._by_preset, index, settings, _WHOLE_FOR_PRESETS)
        return _kept(self._unmended, (index, settings), anew)

    def _by_preset(self, index: int, settings: Settings, most_whole: int) -> ShownLabels:
        image, request = self._inputs.loaded(index).image, self._request(settings)
        if image.values[0].size <= most_whole:
            return ShownLabels.of(image, *request.label(image))
        sample = sample_of(Reader.of(image), request.shared.settings_for(settings))
        return ShownLabels(image, request.label(sample)[0])

    def _request(self, settings: Settings) -> Request:
        """With what the inputs share under a preset."""
        if settings not in self._requests:
            jobs = self._inputs.jobs
            request = replace(self._inputs.request, settings=settings, paints=())
            if shared_model.mode_of(jobs, request) == "together":
                request = shared_model.with_implied_model(jobs, request, None)
            self._requests[settings] = request
        return self._requests[settings]

    def _learned(self, index: int) -> ShownLabels:
        images, training = self._trained()
        image, is_last = images.get(index) or self._inputs.loaded(index).image, index == max(images)
        if is_last and training.working:
            return ShownLabels.at_once(image, training.model, training.working)
        model = training.model
        if not is_last:
            model = model.for_other_images() if index in images else training.for_other_images
        assert isinstance(model.classifier, Learned)
        model = replace(model, classifier=model.classifier.caching(self._cache))
        if image.values[0].size <= LARGE:
            return ShownLabels.of(image, *predict(model, image))
        if not is_last:
            whole = model.preprocessing.apply(matched(model, image)[0]).image
            model = replace(model, classifier=model.classifier.fitted_to(whole))
        return ShownLabels(image, model)

    def _trained(self) -> tuple[dict[int, Image], Training]:
        inputs, revision = self._inputs, self._inputs.revision
        if not self._training or self._training[0] != revision:
            if len(inputs.marked_labels()) < 2:
                raise ValueError("mark two classes or more first")
            images = {
                index: inputs.loaded(index).image.with_layer("scribbles", marks.values)
                for index, marks in inputs.marked().items()
            }
            training = train([*images.values()], self._settings(SCRIBBLES), self._cache)
            self._training = revision, images, training
        return self._training[1:]

    def uncertainty(self, index: int, using: str) -> float:
        """The mean over a sample of an image, from 0 to 1."""
        image = self._inputs.read(index).image
        image = survey(image, _GLANCE, _SURVEY_SIDES[image.ndim] // 2)
        with self._working():
            if using == SCRIBBLES:
                result = predict(self._trained()[1].for_other_images, image)[1]
            else:
                result = self._request(self._settings(using)).label(image)[1]
        uncertainty = Block.whole(result.labels, lambda: result.memberships).uncertainty()
        return float(uncertainty[result.labels > 0].mean() / 255)

    def glance(self, index: int, preset: str, box: Box) -> Array:
        """What a click on a preset gives before any stroke. It does not hold up the others."""
        return self._by_preset(index, self._asked(preset), LARGE).read(box, False)

    def would_lose(self, using: str, path: Path) -> str | None:
        """What the file holds, if that is a model which this one is no later state of."""
        if self._inputs.request.overwrite or not (path.is_file() and is_own_output(path)):
            return None
        if not self._inputs.project.has_saved(path):
            return "a model that was not saved from these images"
        if using != SCRIBBLES and getattr(models.load(path).model, "is_trained", False):
            return "a model that was learned from strokes"
        return None

    def save(self, using: str, path: Path, index: int) -> float | None:
        """It gives the percent of an image that the model labels unlike the page, if known."""
        inputs = self._inputs
        if not inputs.request.overwrite:
            require_free(path, "--save-model")
        with self._working():
            if using == SCRIBBLES:
                training = self._trained()[1]
                messages = training.checked_model.messages
                shared = Shared(replace(training.for_other_images, messages=messages))
            else:
                request = self._request(self._settings(using))
                shared = request.shared
                if not shared.model:
                    shared = shared_model.fitted(inputs.jobs, request, "fixed", None)
        model = shared.model
        assert model
        if (names := self.command_settings(using).names) and len(names) == len(model.classes):
            model = model.with_settings(Settings(names=names))
        model = replace(model, picked_channels=inputs.request.reading.channels)
        models.save(path, shared._replace(model=model))
        inputs.project.note_saved(path)
        with self._working():
            if not (judged := self._labelled(index, using).judged):
                return None
            saved = shared.label(inputs.loaded(index).image, Settings())[1]
            return 100 * np.count_nonzero(saved.labels != judged().labels) / sum(saved.counts)
