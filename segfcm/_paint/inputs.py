"""The inputs of `paint`, and the folder of their marks."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from threading import RLock

from segfcm._image.image import Array, Image
from segfcm._io.source import FileProblem, Source
from segfcm._io.writing import writing_to
from segfcm._pages.drawing import limits_for
from segfcm._paint.belonging import SET_ASIDE, Images
from segfcm._paint.marks import Drawn, Marks, place_for_marks
from segfcm._paint.project import Entry, Project
from segfcm._paint.steps import all_or_nothing, is_unfinished
from segfcm._run.jobs import Job, Request
from segfcm._run.loading import OpenInput, opened_input
from segfcm._run.planning import Protected
from segfcm._run.shared_model import with_folder_mask, with_paints
from segfcm._text import with_flags

_UNMARKED_KEPT = 3  # images in memory


@dataclass(frozen=True)
class Loaded:
    source: Source
    image: Image
    warnings: list[str]

    @property
    def channel_names(self) -> list[str]:
        source = self.source
        count = self.image.channels
        names = dict(enumerate(source.channel_names)) if count > 1 else {}
        return [names.get(at, str(at + 1)) for at in source.chosen or range(count)][:count]

    @cached_property
    def limits(self) -> Array:
        return limits_for(self.image.values, self.source)


class PaintedInputs:
    """Any thread may call it. A change happens within `lock`.

    `revision` counts the changes of marks, names and choices, and `drawings` those of marks alone.
    """

    def __init__(self, request: Request, folder: Path, plan: Callable[[], Sequence[Job]]) -> None:
        """`plan` gives the jobs, with the marks that the `folder` then has."""
        self._plan = plan
        self._images = Images(plan(), request, folder)
        _check_places([replace(job, output=place_for_marks(job)) for job in self._images.jobs])
        self.project = Project(folder, self._images.entry_among, self._images.identity)
        self.notice = _changed_in_words(self._images.sort_strokes(), folder)
        self._marked_jobs = [replace(job, output=place_for_marks(job)) for job in plan()]
        self.jobs = [_without_marks(job) for job in self._marked_jobs]
        self.request = with_folder_mask(self.jobs, request)
        self.lock = RLock()
        self.revision = 0
        self.drawings = 0
        self._loading = RLock()
        self._marks: dict[int, Marks] = {}
        self._loaded: dict[int, Loaded] = {}
        self.project.take_given(request.settings.names or ())
        self._listed = self._listing()
        self._read_marks()

    def _read_marks(self) -> None:
        entry = self.project.entry
        labels = range(1, max(entry.names, default=0) + 1)
        names = entry.names_of(labels) if len(labels) > 1 else None  # for tables of points
        request = replace(self.request, settings=replace(self.request.settings, names=names))
        self.request = with_paints(self._marked_jobs, request)
        for index, job in enumerate(self._marked_jobs):
            if "scribbles" in job.companions:
                self.marks(index)

    def _listing(self) -> set[Path]:
        every = self.project.folder.rglob("[!.]*")
        return {path for path in every if path.suffix != ".json" and not path.name.isdecimal()}

    def follow_folder(self) -> None:
        """Take up the marks that another program has added, changed or removed."""
        with self.lock:
            self.keep_folder()
            if is_unfinished(self.project.folder):
                return
            before = self._listed
            self._listed = self._listing()
            written = {path for marks in self._marks.values() for path in marks.paths}
            try:
                if (before ^ self._listed) - written:
                    self._pair_anew()
                for index in list(self._marks):
                    self.marks(index)
            except ValueError as error:
                self.notice = f"Some marks cannot be read: {with_flags(error)}."

    def _pair_anew(self) -> None:
        planned = {job.input: job for job in self._plan()}
        for index, old in enumerate(self._marked_jobs):
            job = planned.get(old.input, old)
            held = self._marks.get(index)
            self._marked_jobs[index] = replace(job, output=old.output)
            if held and job.companions.get("scribbles", old.output) not in held.paths:
                del self._marks[index]
        self._note_drawing()
        self._read_marks()

    def _note_drawing(self) -> None:
        self.revision += 1
        self.drawings += 1

    def keep_folder(self) -> bool:
        """If the folder has gone, write back all that is held, and say whether that was done."""
        if not self.project.is_lost:  # and so there is no need to wait for a change under way
            return False
        with self.lock:
            if not self.project.is_lost:
                return False
            with writing_to(self.project.folder):
                self.project.claim()
            try:
                self.project.store(self.project.entry)
                for marks in self._marks.values():
                    marks.write(marks.drawn.values)
                    marks.note_file()
            except ValueError:
                self.project.note_lost()
                raise
            self.notice = f"The folder {self.project.folder} had gone, and was written back."
            return True

    def read(self, index: int) -> Loaded:
        """For one look: it is not kept."""
        if found := self._loaded.get(index):
            return found
        with self._blamed(index), OpenInput(self.jobs[index], self.request) as files:
            return Loaded(files.source, files.image(), files.warnings)

    def loaded(self, index: int) -> Loaded:
        with self._loading:
            found = self.read(index)
            marked = self.marked()
            kept = {at: each for at, each in self._loaded.items() if at != index} | {index: found}
            dropped = [at for at in kept if at not in marked][:-_UNMARKED_KEPT]
            self._loaded = {at: each for at, each in kept.items() if at not in dropped}
            return found

    def marks(self, index: int) -> Marks:
        with self.lock, self._blamed(index):
            if index not in self._marks:
                with opened_input(self.jobs[index], self.request) as source:
                    digest = partial(self._images.digest, index)
                    self._marks[index] = Marks(
                        self._marked_jobs[index], self.request, source, digest
                    )
                if self._marks[index].drawn.labels:
                    self._note_drawing()
            self.keep_folder()
            if not is_unfinished(self.project.folder) and self._marks[index].follow_file():
                self._note_drawing()
            return self._marks[index]

    def drawn(self) -> dict[int, Drawn]:
        """For each input whose marks are held, in the inputs' order."""
        return {at: marks.drawn for at, marks in sorted(self._marks.items())}

    def marked(self) -> dict[int, Drawn]:
        return {at: drawn for at, drawn in self.drawn().items() if drawn.labels}

    def marked_labels(self) -> list[int]:
        return sorted({label for drawn in self.drawn().values() for label in drawn.labels})

    def taught_labels(self) -> list[int]:
        """Those of the marks that can be learned from, which exact ones cannot."""
        present = {value for drawn in self.drawn().values() for value in drawn.present}
        return sorted(value for value in present if value > 0)

    def change(self, entry: Entry, drawn: Mapping[int, Drawn]) -> None:
        """Replace the project's entry and some inputs' marks: on disk and here, or not at all."""
        with self.lock:
            self.keep_folder()
            held = {at: self._marks[at] for at in drawn}
            written = [at for at in drawn if drawn[at].values is not held[at].drawn.values]
            if locked := next(filter(None, (held[at].lock for at in written)), None):
                raise ValueError(locked)
            paths = [self.project.path, *(held[at].target for at in written)]
            with all_or_nothing(self.project.folder, paths):
                for at in written:
                    held[at].write(drawn[at].values)
                entry = self.project.write(entry)
            self.project.entry = entry
            for at, marks in held.items():
                marks.adopt(drawn[at])
            self.revision += 1
            self.drawings += bool(written)

    @contextmanager
    def _blamed(self, index: int) -> Iterator[None]:
        try:
            if problem := self.jobs[index].problem:
                raise FileProblem(problem)
            yield
        except FileProblem as problem:
            raise ValueError(f"{self.jobs[index].input.path}: {problem}") from None


def _changed_in_words(paths: Sequence[Path], folder: Path) -> str:
    if not paths:
        return ""
    return (
        f"These images have changed, so their strokes were moved to {folder / SET_ASIDE}: "
        f"{', '.join(map(str, paths))}. The strokes come back if the earlier image does."
    )


def _without_marks(job: Job) -> Job:
    return replace(job.without("scribbles"), marked_parts={})


def _check_places(jobs: Sequence[Job]) -> None:
    """No marks may be written over an input, and no two inputs may find the same ones."""
    inputs = Protected([path for job in jobs for path in job.input.files])
    seen = dict[str, Path]()
    for job in jobs:
        path = job.input.path
        marks = job.companions.get("scribbles", job.output)
        if marks in inputs or job.output in inputs:
            raise ValueError(f"{path}: its scribbles would be an input; choose other --scribbles")
        key = os.path.join(job.output.parent, job.stem).casefold()
        if not job.problem and seen.setdefault(key, path) != path:
            raise ValueError(
                f"{seen[key]} and {path} would share their scribbles; rename one, or paint one"
            )
