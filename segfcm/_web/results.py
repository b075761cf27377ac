"""What the page shows: the labels that `segfcm segment` gives, by the scribbles or by a preset."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from threading import Lock

import numpy as np

from segfcm._batch.following import label_with
from segfcm._batch.sharing import can_share
from segfcm._choose.plan import choose
from segfcm._fit.model import fit
from segfcm._fit.training import LARGE, with_profile
from segfcm._image.image import Array, Box, Image
from segfcm._image.mosaic import survey
from segfcm._image_set import ImageSet
from segfcm._io import memory, models
from segfcm._model import FittedModel
from segfcm._pipeline import segment_alone
from segfcm._predict.matching import matched
from segfcm._prepared import Notes, Prepared
from segfcm._run import ownership, shared_model
from segfcm._run.jobs import Request
from segfcm._settings import Settings
from segfcm._steps.features.cache import FeatureCache
from segfcm._threads import thread_limit
from segfcm._web.inputs import Inputs
from segfcm._web.labelled import Block, Labelled

SCRIBBLES = "scribbles"  # in the place of a preset's name
_WHOLE_FOR_PRESETS, _SURVEY, _GLANCE = 1 << 24, 1 << 21, 1 << 19  # pixels
_SURVEY_SIDES = {2: 512, 3: 48}
_MOST_CACHED = 1 << 32  # bytes


@dataclass
class _Training:
    """The `model` is fitted to the last of the `images`, which is `prepared` unless it is large."""

    revision: int
    images: dict[int, Image]
    model: FittedModel
    prepared: Prepared | None
    check: Callable[[], Notes]

    @cached_property
    def for_unmarked(self) -> FittedModel:
        return with_profile(self.model.for_other_images(), ImageSet([*self.images.values()]))


class Results:
    """Any thread may call it, and one computes at a time. `using` is SCRIBBLES or a preset."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self._lock = inputs, Lock()
        self._cache = FeatureCache(min(memory.machine_memory() // 4, _MOST_CACHED), keeps_fine=True)
        self._training: _Training | None = None
        self._requests, self._shown = dict[Hashable, Request](), dict[Hashable, Labelled]()

    @contextmanager
    def _working(self) -> Iterator[None]:
        with self._lock, thread_limit(None):
            yield

    def settings(self, using: str) -> Settings:
        """Without the names, which change no label. The classes that were added give k."""
        if using == SCRIBBLES:
            return Settings(features=self._inputs.request.settings.features)
        count = len(self._inputs.project.entry.names)
        return Settings(count if count > 1 else "auto", preset=None if using == "auto" else using)

    def names(self, using: str) -> tuple[str, ...] | None:
        inputs = self._inputs
        count = len(inputs.project.entry.names)
        return inputs.project.names_of(
            inputs.marked_labels() if using == SCRIBBLES else range(1, count + 1)
        )

    def version(self, using: str) -> Hashable:
        """It changes when the labels may."""
        return using, self._inputs.revision if using == SCRIBBLES else self.settings(using).classes

    def labelled(self, index: int, using: str) -> Labelled:
        with self._working():
            return self._labelled(index, using)

    def notes(self, index: int, using: str) -> tuple[Notes, float | None]:
        """What there is to tell of an image's labels, and their reliability."""
        with self._working():
            labelled = self._labelled(index, using)
            own = self._trained().check() if using == SCRIBBLES else Notes()
            result = labelled.judged() if labelled.judged else None
        told = result or labelled.model.notes
        marks = (f"{Path(name).name}: {said}" for name, said in own.mark_warnings)
        notes = Notes((*own.reasons, *told.reasons), (*own.warnings, *marks, *told.warnings))
        return notes, result.reliability if result else None

    def read(self, index: int, using: str, box: Box, is_uncertainty: bool) -> Array:
        with self._working():
            return self._labelled(index, using).read(box, is_uncertainty)

    def _labelled(self, index: int, using: str) -> Labelled:
        key = index, self.version(using)
        if key not in self._shown:
            found = self._learned(index) if using == SCRIBBLES else self._by_preset(index, using)
            self._shown = dict([*self._shown.items()][-1:]) | {key: found}  # one for another tab
        return self._shown[key]

    def _by_preset(self, index: int, using: str) -> Labelled:
        image, request = self._inputs.loaded(index).image, self._request(using)
        if image.values[0].size <= _WHOLE_FOR_PRESETS:
            return Labelled.of(image, *request.label(image))
        return Labelled(image, request.label(survey(image, _SURVEY, _SURVEY_SIDES[image.rank]))[0])

    def _request(self, using: str) -> Request:
        """With what the inputs share under a preset."""
        jobs, key = self._inputs.jobs, self.version(using)
        if key not in self._requests:
            request = replace(self._inputs.request, settings=self.settings(using), paints=())
            if len(jobs) > 1 and can_share(request.settings):
                request = shared_model.with_implied_model(jobs, request, None)
            self._requests[key] = request
        return self._requests[key]

    def _learned(self, index: int) -> Labelled:
        training = self._trained()
        image = training.images.get(index) or self._inputs.loaded(index).image
        is_last = index == max(training.images)
        if is_last and (prepared := training.prepared):
            return Labelled.at_once(image, training.model, prepared)
        model = training.model.for_other_images() if index in training.images else None
        model = (training.model if is_last else model or training.for_unmarked).caching(self._cache)
        if image.values[0].size <= LARGE:
            return Labelled.of(image, *label_with(model, image))
        if not is_last:
            whole = model.intake.apply(matched(model, image)[0]).image
            model = replace(model, classifier=model.classifier.fitted_to(whole))
        return Labelled(image, model)

    def _trained(self) -> _Training:
        inputs, revision = self._inputs, self._inputs.revision
        if not self._training or self._training.revision != revision:
            if len(inputs.marked_labels()) < 2:
                raise ValueError("mark two classes or more first")
            images = {
                index: inputs.loaded(index).image.with_layer("scribbles", marks.values)
                for index, marks in inputs.marked().items()
            }
            image_set = ImageSet([*images.values()])
            plan, checks = choose(image_set, self.settings(SCRIBBLES)), list[Callable[[], Notes]]()
            model = fit(replace(plan, cache=self._cache, defer=checks.append), image_set)
            self._training = _Training(revision, images, model, image_set.take(), cache(checks[0]))
        return self._training

    def uncertainty(self, index: int, using: str) -> float:
        """The mean over a sample of an image, from 0 to 1."""
        image = self._inputs.read(index).image
        image = survey(image, _GLANCE, _SURVEY_SIDES[image.rank] // 2)
        with self._working():
            if using == SCRIBBLES:
                result = label_with(self._trained().for_unmarked, image)[1]
            else:
                result = self._request(using).label(image)[1]
        uncertainty = Block.whole(result.labels, lambda: result.memberships).uncertainty()
        return float(uncertainty[result.labels > 0].mean() / 255)

    def glance(self, image: Image, preset: str) -> Array:
        """A preset's labels for a small picture by itself. It does not hold up the others."""
        return np.asarray(segment_alone(image, self.settings(preset))[1].labels)

    def would_lose(self, using: str, path: Path) -> str | None:
        """What the file holds, if that is a model which this one is no later state of."""
        if self._inputs.request.overwrite or not (path.is_file() and ownership.is_own_output(path)):
            return None
        if not self._inputs.project.has_saved(path):
            return "a model that was not saved from these images"
        if using != SCRIBBLES and models.load(path).is_trained:
            return "a model that was learned from strokes"
        return None

    def save(self, using: str, path: Path) -> None:
        inputs = self._inputs
        if not inputs.request.overwrite:
            ownership.require_free(path, "--save-model")
        with self._working():
            if using == SCRIBBLES:
                model = replace(self._trained().for_unmarked, notes=self._trained().check())
            else:
                request = self._request(using)
                model = request.model or shared_model.fit(inputs.jobs, request, None)
        if (names := self.names(using)) and len(names) == len(model.classes):
            model = model.with_settings(names=names)
        models.save(path, replace(model, picked_channels=inputs.request.reading.channels))
        inputs.project.note_saved(path)
