"""What the page shows: the labels that `segfcm segment` gives, for the blocks in view."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from threading import Lock

import numpy as np

from segfcm._auto.sample import sample_of
from segfcm._batch.modes import Shared
from segfcm._chain import Messages
from segfcm._image.blocks import survey
from segfcm._image.image import Array, Box, Image
from segfcm._image.reader import Reader
from segfcm._io import models
from segfcm._io.reading import machine_memory
from segfcm._model import FittedModel
from segfcm._paint.inputs import PaintedInputs
from segfcm._paint.project import Entry
from segfcm._paint.shown import Block, ShownLabels
from segfcm._pipeline import matched, predict
from segfcm._run import shared_model
from segfcm._run.jobs import Request
from segfcm._run.stamps import is_own_output, require_free
from segfcm._scribbles.classifier import Learned
from segfcm._scribbles.features import FeatureCache
from segfcm._scribbles.training import LARGE_FOR_TRAINING, Training, train
from segfcm._settings import Settings
from segfcm._threads import thread_limit

SCRIBBLES = "scribbles"  # in the place of a preset's name
_WHOLE_FOR_PRESETS = 1 << 24  # pixels
_SURVEYED = 1 << 19  # pixels of an image, in which its uncertainty is judged
_SURVEY_SIDES = {2: 256, 3: 24}
_MOST_CACHED = 1 << 32  # bytes


def _kept(
    held: dict[Hashable, ShownLabels], key: Hashable, anew: Callable[[], ShownLabels]
) -> ShownLabels:
    """The last two stay, of which one may be another tab's."""
    if key not in held:
        for older in list(held)[:-1]:
            del held[older]
        held[key] = anew()
    return held[key]


def _teaching(marks: Array) -> Array:
    return marks.clip(0).astype(np.uint8)


class PageResults:
    """Any thread may call it, and one computes at a time. `using` is SCRIBBLES or a preset."""

    def __init__(self, inputs: PaintedInputs) -> None:
        self._inputs = inputs
        self._lock = Lock()
        self._cache = FeatureCache(min(machine_memory() // 4, _MOST_CACHED), keeps_fine=True)
        self._training: tuple[int, dict[int, Image], Training] | None = None
        self._requests = dict[Settings, Request]()
        self._choices = dict[Hashable, FittedModel]()
        self._shown = dict[Hashable, ShownLabels]()
        self._uncorrected = dict[Hashable, ShownLabels]()

    @contextmanager
    def _working(self) -> Iterator[None]:
        with self._lock, thread_limit(None):
            yield

    @property
    def using(self) -> str:
        """Marks that were there before any choice are learned from, as the command does."""
        chosen = self._inputs.project.entry.using or SCRIBBLES
        return "auto" if chosen == SCRIBBLES and len(self._inputs.taught_labels()) < 2 else chosen

    def command_settings(self, using: str) -> Settings:
        inputs = self._inputs
        entry = inputs.project.entry
        with self._working():
            settings = self._settings(using, entry)
        if using == SCRIBBLES:
            return replace(settings, names=entry.names_of(inputs.taught_labels()))
        classes = 0 if settings.classes == "auto" else settings.classes
        names = entry.names_of(range(1, max([classes, *inputs.marked_labels()]) + 1))
        return replace(settings, names=names, corrects=bool(inputs.marked()))

    @staticmethod
    def _asked(using: str, entry: Entry) -> Settings:
        return Settings(entry.classes or "auto", preset=None if using == "auto" else using)

    def _settings(self, using: str, entry: Entry) -> Settings:
        """Without the names, which change no label. No stroke changes them.

        In a command, names need a k. Where the user has set none, it is the one that is chosen.
        """
        if using == SCRIBBLES:
            return Settings(features=self._inputs.request.settings.features)
        settings = self._asked(using, entry)
        if entry.classes or not any(entry.names.values()):
            return settings
        return replace(settings, classes=max(len(self._chosen(settings).classes), 2))

    def _chosen(self, settings: Settings) -> FittedModel:
        """For the folder, or else for the first input that can be labelled."""
        if shared := self._request(settings).model:
            return shared
        for index in range(len(self._inputs.jobs)):
            try:
                if settings not in self._choices:
                    self._choices[settings] = self._kept_by_preset(index, settings).model
                return self._choices[settings]
            except ValueError as error:
                problem = error
        raise problem

    def uncorrected(self, index: int, using: str, entry: Entry) -> ShownLabels:
        """What a preset would give, with this entry's k."""
        with self._working():
            return self._kept_by_preset(index, self._settings(using, entry))

    def version(self, using: str) -> Hashable:
        """It changes when the labels may."""
        entry = self._inputs.project.entry
        return using, self._inputs.drawings, entry.classes, any(entry.names.values())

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
            drawn = self._inputs.marked().get(index)
            if using == SCRIBBLES:
                found = self._learned(index)
                has_exact = drawn and drawn.present[0] < 0
                return found.corrected(drawn.values.clip(max=0)) if drawn and has_exact else found
            found = self._kept_by_preset(index, self._settings(using, self._inputs.project.entry))
            return found.corrected(drawn.values) if drawn else found

        return _kept(self._shown, (index, self.version(using)), anew)

    def _kept_by_preset(self, index: int, settings: Settings) -> ShownLabels:
        anew = partial(self._by_preset, index, settings, _WHOLE_FOR_PRESETS)
        return _kept(self._uncorrected, (index, settings), anew)

    def _by_preset(self, index: int, settings: Settings, most_whole: int) -> ShownLabels:
        image = self._inputs.loaded(index).image
        request = self._request(settings)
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
        image = images.get(index) or self._inputs.loaded(index).image
        is_last = index == max(images)
        if is_last and training.working:
            return ShownLabels.at_once(image, training.model, training.working)
        model = training.model
        if not is_last:
            model = model.for_other_images() if index in images else training.for_other_images
        assert isinstance(model.classifier, Learned)
        model = replace(model, classifier=model.classifier.caching(self._cache))
        if image.values[0].size <= LARGE_FOR_TRAINING:
            return ShownLabels.of(image, *predict(model, image))
        if not is_last:
            whole = model.preprocessing.apply(matched(model, image)[0]).image
            model = replace(model, classifier=model.classifier.fitted_to(whole))
        return ShownLabels(image, model)

    def _trained(self) -> tuple[dict[int, Image], Training]:
        inputs = self._inputs
        revision = self._inputs.drawings
        if not self._training or self._training[0] != revision:
            if len(inputs.taught_labels()) < 2:
                raise ValueError("mark two classes or more first")
            images = {
                index: inputs.loaded(index).image.with_layer("scribbles", _teaching(drawn.values))
                for index, drawn in inputs.marked().items()
                if drawn.present[-1] > 0
            }
            training = train([*images.values()], self._settings(SCRIBBLES, Entry()), self._cache)
            self._training = revision, images, training
        return self._training[1:]

    def uncertainty(self, index: int, using: str) -> float:
        """The mean over a sample of an image, from 0 to 1."""
        image = self._inputs.read(index).image
        image = survey(image, _SURVEYED, _SURVEY_SIDES[image.ndim])
        with self._working():
            if using == SCRIBBLES:
                result = predict(self._trained()[1].for_other_images, image)[1]
            else:
                result = self._request(self._settings(using, self._inputs.project.entry)).label(
                    image
                )[1]
        uncertainty = Block.whole(result.labels, lambda: result.memberships).uncertainty()
        return float(uncertainty[result.labels > 0].mean() / 255)

    def preview(self, index: int, preset: str, box: Box) -> Array:
        """What a click on a preset gives before any stroke. It does not hold up the others."""
        return self._by_preset(
            index, self._asked(preset, self._inputs.project.entry), LARGE_FOR_TRAINING
        ).read(box, False)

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
                request = self._request(self._settings(using, inputs.project.entry))
                shared = request.shared
                if not shared.model:
                    shared = shared_model.fitted(inputs.jobs, request, "fixed", None)
        model = shared.model
        assert model
        if (names := self.command_settings(using).names) and len(names) >= len(model.classes):
            model = model.with_settings(Settings(names=names))
        model = replace(model, picked_channels=inputs.request.reading.channels)
        models.save(path, shared._replace(model=model))
        with inputs.lock:
            inputs.project.note_saved(path)
        with self._working():
            if not (judged := self._labelled(index, using).judged):
                return None
            saved = shared.label(inputs.loaded(index).image, Settings())[1]
            return 100 * np.count_nonzero(saved.labels != judged().labels) / sum(saved.counts)
