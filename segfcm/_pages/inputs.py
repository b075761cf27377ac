"""The inputs of `paint`, and the folder of their marks."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from threading import RLock

import numpy as np

from segfcm._image.image import Array, Image
from segfcm._io.source import FileProblem, Source
from segfcm._io.writing import writing_to
from segfcm._pages.drawing import limits_of
from segfcm._pages.marks import MOST_LABEL, Marks, place_for_marks
from segfcm._pages.project import Project
from segfcm._run.jobs import Job, Request
from segfcm._run.loading import OpenInput, opened_input
from segfcm._run.planning import Protected
from segfcm._run.shared_model import with_paints
from segfcm._run.stamps import of_pixels
from segfcm._text import with_flags

_UNMARKED_KEPT, _KNOWN_BY_DIGEST = 3, 4


@dataclass(frozen=True)
class Loaded:
    source: Source
    image: Image
    warnings: list[str]

    @property
    def channel_names(self) -> list[str]:
        source, count = self.source, self.image.channels
        names = dict(enumerate(source.channel_names)) if count > 1 else {}
        return [names.get(at, str(at + 1)) for at in source.chosen or range(count)][:count]

    @cached_property
    def limits(self) -> Array:
        return limits_of(self.image.values, self.channel_names == ["red", "green", "blue"])


class PaintedInputs:
    """Any thread may call it. `revision` counts the changes of marks, names and choices."""

    def __init__(
        self, jobs: Sequence[Job], request: Request, folder: Path, plan: Callable[[], Sequence[Job]]
    ) -> None:
        """`plan` gives the `jobs` anew, with the marks that the `folder` then has."""
        self._marked_jobs = [replace(job, output=place_for_marks(job)) for job in jobs]
        _check_places(self._marked_jobs)
        self.jobs = [_without_marks(job) for job in self._marked_jobs]
        self.request, self._digests, self._plan = request, dict[int, str](), plan
        self._marks, self._loaded = dict[int, Marks](), dict[int, Loaded]()
        self._changing, self._loading = RLock(), RLock()
        self.notice, self.revision = "", 0
        has_marks = any("scribbles" in job.companions for job in jobs)
        is_heir = has_marks or not any(folder.glob("*_scribbles.*"))
        self.project = Project(folder, self._some_digests, is_heir)
        self.project.take_given(request.settings.names or ())
        self._listed = self._listing()
        self._read_marks()

    def _read_marks(self) -> None:
        labels = range(1, max(self.project.entry.names, default=0) + 1)
        names = self.project.names_of(labels) if len(labels) > 1 else None  # for tables of points
        request = replace(self.request, settings=replace(self.request.settings, names=names))
        self.request = with_paints(self._marked_jobs, request)
        for index, job in enumerate(self._marked_jobs):
            if "scribbles" in job.companions:
                self.marks(index)

    def _listing(self) -> set[Path]:
        every = self.project.folder.rglob("[!.]*")
        return {path for path in every if path.suffix != ".json"}

    def follow_folder(self) -> None:
        """Take up the marks that another program has added, changed or removed."""
        with self._changing:
            self.keep_folder()
            before, self._listed = self._listed, self._listing()
            written = {path for marks in self._marks.values() for path in marks.paths}
            try:
                if before - self._listed or self._listed - before - written:
                    self._pair_anew()
                for index in list(self._marks):
                    self.marks(index)
            except ValueError as error:
                self.notice = f"Some marks cannot be read: {with_flags(error)}."

    def _pair_anew(self) -> None:
        planned = {job.input: job for job in self._plan()}
        for index, old in enumerate(self._marked_jobs):
            job, held = planned.get(old.input, old), self._marks.get(index)
            self._marked_jobs[index] = replace(job, output=old.output)
            if held and job.companions.get("scribbles", old.output) not in held.paths:
                del self._marks[index]
        self.revision += 1
        self._read_marks()

    def _digest(self, index: int) -> str:
        if index not in self._digests:
            self._digests[index] = of_pixels(self.jobs[index], self.request)
        return self._digests[index]

    def _some_digests(self) -> list[str]:
        """Of the first few inputs, of the first few with strokes, and of those drawn on since."""
        marked = [at for at, job in enumerate(self._marked_jobs) if "scribbles" in job.companions]
        for index in (*range(len(self.jobs))[:_KNOWN_BY_DIGEST], *marked[:_KNOWN_BY_DIGEST]):
            with suppress(FileProblem):
                self._digest(index)
        return list(self._digests.values())

    def keep_folder(self) -> bool:
        """If the folder has gone, write back all that is held, and say whether that was done."""
        with self._changing:
            if not self.project.is_lost:
                return False
            with writing_to(self.project.folder):
                self.project.claim()
            self.project.store()
            for marks in self.marked().values():
                marks.write_back()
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
            found, marked = self.read(index), self.marked()
            kept = {at: each for at, each in self._loaded.items() if at != index} | {index: found}
            dropped = [at for at in kept if at not in marked][:-_UNMARKED_KEPT]
            self._loaded = {at: each for at, each in kept.items() if at not in dropped}
            return found

    def marks(self, index: int) -> Marks:
        with self._changing, self._blamed(index):
            if index not in self._marks:
                with opened_input(self.jobs[index], self.request) as source:
                    job, digest = self._marked_jobs[index], partial(self._digest, index)
                    self._marks[index] = Marks(job, self.request, source, digest)
                self.revision += bool(self._marks[index].labels)
            self.keep_folder()
            self.revision += self._marks[index].follow_file()
            return self._marks[index]

    def marked(self) -> dict[int, Marks]:
        """Those that have any marks, in the inputs' order."""
        return {at: marks for at, marks in sorted(self._marks.items()) if marks.labels}

    def marked_labels(self) -> list[int]:
        return sorted({label for marks in self.marked().values() for label in marks.labels})

    @contextmanager
    def changing(self, index: int) -> Iterator[Marks]:
        with self._changing:
            yield self.marks(index)
            self.revision += 1

    @contextmanager
    def changing_project(self) -> Iterator[Project]:
        with self._changing:
            self.keep_folder()
            yield self.project
            self.revision += 1

    def relabel_marks(self, new_labels: Mapping[int, int]) -> None:
        """In all the inputs, or in none. Marks that get 0 are erased."""
        table = np.arange(MOST_LABEL + 1, dtype=np.uint8)
        table[list(new_labels)] = list(new_labels.values())
        for marks in self._marks.values():
            if marks.lock and (table[marks.labels] != marks.labels).any():
                raise ValueError(marks.lock)
        for marks in self._marks.values():
            marks.relabel(table)

    @contextmanager
    def _blamed(self, index: int) -> Iterator[None]:
        try:
            if problem := self.jobs[index].problem:
                raise FileProblem(problem)
            yield
        except FileProblem as problem:
            raise ValueError(f"{self.jobs[index].input.path}: {problem}") from None


def _without_marks(job: Job) -> Job:
    return replace(job.without("scribbles"), marked_parts={})


def _check_places(jobs: Sequence[Job]) -> None:
    """No marks may be written over an input, and no two inputs may find the same ones."""
    inputs, seen = Protected([path for job in jobs for path in job.input.files]), dict[str, Path]()
    for job in jobs:
        path, marks = job.input.path, job.companions.get("scribbles", job.output)
        if marks in inputs or job.output in inputs:
            raise ValueError(f"{path}: its scribbles would be an input; choose other --scribbles")
        key = os.path.join(job.output.parent, job.stem).casefold()
        if not job.problem and seen.setdefault(key, path) != path:
            raise ValueError(
                f"{seen[key]} and {path} would share their scribbles; rename one, or paint one"
            )
