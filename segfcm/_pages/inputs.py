"""The inputs of `paint`, and their marks while they are drawn, which are always on disk too."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from threading import RLock

import numpy as np
from PIL import Image as Picture
from PIL import ImageDraw

from segfcm._image.image import Array, Box, Image
from segfcm._io.formats import split_name, write
from segfcm._io.source import FileProblem, Output, Source, stamp_text
from segfcm._io.writing import writing_to
from segfcm._pages.drawing import limits_of
from segfcm._pages.project import Project
from segfcm._run.jobs import Job, Request
from segfcm._run.loading import OpenInput, opened_input
from segfcm._run.planning import Protected
from segfcm._run.shared_model import with_paints
from segfcm._run.stamps import is_free, of_pixels

MOST_LABEL = 255


_UNMARKED_KEPT, _KNOWN_BY_DIGEST = 3, 4


@dataclass(frozen=True)
class Stroke:
    """It gives `label`, which is 0 for the eraser, to the `pixels` (y, x) in `box`."""

    box: Box
    pixels: tuple[Array, ...]
    label: int
    is_undone: bool = False

    @classmethod
    def along(cls, points: Array, width: int, label: int, plane: Box) -> "Stroke":
        """Through pixels (n, 2) as y and x, as far as it lies in the slice `plane`."""
        last = [part.stop - 1 for part in plane[2:]]
        first, last = ((points.min(0) - width).clip(0, last), (points.max(0) + width).clip(0, last))
        pen = ImageDraw.Draw(picture := Picture.new("1", tuple((last - first + 1)[::-1].tolist())))
        places = (points - first)[:, ::-1]
        before, after = (width - 1) // 2, width // 2
        for start, end in _clipped(places, -width, np.add(picture.size, width)):
            pen.line([*start, *end], 1, width)
            for x, y in (start, end):
                pen.point((x, y), 1)
                pen.ellipse((x - before, y - before, x + after, y + after), 1)
        box = (*plane[:2], *map(slice, first.tolist(), (last + 1).tolist()))
        return cls(box, np.asarray(picture).nonzero(), label)


def _clipped(points: Array, low: int, high: Array) -> list[list[list[int]]]:
    """The ends of a path's segments, as far as they lie in a box (Liang and Barsky 1984)."""
    starts, steps = points, np.diff(points, axis=0, append=points[-1:]) + 1e-9
    crossings = np.sort([(low - starts) / steps, (high - starts) / steps], axis=0)
    enters, leaves = crossings[0].max(axis=1).clip(min=0), crossings[1].min(axis=1).clip(max=1)
    ends = starts[:, None] + np.c_[enters, leaves][..., None] * steps[:, None]
    return list(ends[enters <= leaves].round().astype(int).tolist())


class Marks:
    """The file as it was found, with the strokes since then, each of which can be undone alone.

    `values` (t, z, y, x) is replaced and never changed, so a fit may go on reading it.
    """

    def __init__(self, job: Job, request: Request, like: Source, digest: Callable[[], str]) -> None:
        """`digest` gives that of the image, by which the strokes know it."""
        self._job, self._request, self._like, self._digest = job, request, like, digest
        self._paths = [*job.marked_parts.values()] or [job.companions.get("scribbles", job.output)]
        self._load()

    def _load(self) -> None:
        signature, job = self._signature(), self._job
        found = [path for path in self._paths if os.path.exists(path)]
        values = np.zeros(self._like.extent, np.uint8)
        if found:
            path = job.companions["scribbles"] if job.marked_parts else found[0]
            job = replace(job, companions={"scribbles": path})
            with OpenInput(job, self._request) as files:
                values = files.scribbles.read() if files.scribbles else values
        if values.max() > MOST_LABEL:
            raise FileProblem(f"the scribbles {path} have labels above {MOST_LABEL}; renumber them")
        self.foreign = [path for path in found if job.marked_parts or not is_free(path)]
        self._base, self._strokes = values.astype(np.uint8, copy=False), dict[str, Stroke]()
        self.values, self._counts, self._seen = self._base, _counts(self._base), signature

    def _signature(self) -> list[tuple[int, ...]]:
        found = (os.stat(path) for path in self._paths if os.path.exists(path))
        return [(each.st_ino, each.st_mtime_ns, each.st_size) for each in found]

    def follow_file(self) -> bool:
        """Read it again if another program has changed it, and say whether one has."""
        if is_changed := self._signature() != self._seen:
            self._load()
        return is_changed

    @property
    def labels(self) -> list[int]:
        return list((1 + np.flatnonzero(self._counts[1:])).tolist())

    @property
    def lock(self) -> str | None:
        """Why they may not be changed."""
        if self.foreign and not self._request.overwrite:
            return (
                f"segfcm did not write {self.foreign[0]}, so these marks stay as they are; "
                "to change them, start again with --overwrite"
            )
        return None

    def add(self, key: str, stroke: Stroke) -> None:
        """A stroke that is sent twice counts once."""
        if key not in self._strokes:
            self._change(self._strokes | {key: stroke}, stroke.box)

    def set_undone(self, key: str, is_undone: bool) -> None:
        if not (stroke := self._strokes.get(key)):
            raise ValueError("another program has changed these marks since; use the eraser")
        self._change(self._strokes | {key: replace(stroke, is_undone=is_undone)}, stroke.box)

    def _change(self, strokes: dict[str, Stroke], box: Box) -> None:
        if self.lock:
            raise ValueError(self.lock)
        values = self.values.copy()
        values[box] = self._base[box]
        for stroke in strokes.values():  # outside the box, this ends as it began
            if not stroke.is_undone:
                values[stroke.box][0, 0][stroke.pixels] = stroke.label
        counts = self._counts + _counts(values[box]) - _counts(self.values[box])
        self._store(values)
        self.values, self._counts, self._strokes = values, counts, strokes

    def write_back(self) -> None:
        self._store(self.values)

    def _store(self, values: Array) -> None:
        """In the file that it came from; if that has another format, beside it, where it wins."""
        path, job = self._job.output, self._job
        if not job.marked_parts and split_name(self._paths[0])[1] == split_name(path)[1]:
            path = self._paths[0]
        write(path, Output(values[None], self._like, stamp_text({"drawn_on": self._digest()})))
        self._job, self._paths, self.foreign = replace(job, marked_parts={}), [path], []
        self._seen = self._signature()


def _counts(values: Array) -> Array:
    return np.bincount(values[values > 0], minlength=MOST_LABEL + 1)


def place_for_marks(job: Job) -> Path:
    """Beside a job's output in the folder of scribbles. A store is not written in one piece."""
    stem, suffix = split_name(job.output)
    suffix = ".tif" if suffix == ".zarr" else suffix
    return job.output.with_name(f"{stem.removesuffix('.ome')}_scribbles{suffix}")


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
    """Any thread may call it. `revision` counts the changes of marks and names."""

    def __init__(self, jobs: Sequence[Job], request: Request, folder: Path) -> None:
        self._marked_jobs = [replace(job, output=place_for_marks(job)) for job in jobs]
        _check_places(self._marked_jobs)
        self.jobs = [_without_marks(job) for job in self._marked_jobs]
        self.request, self._digests = request, dict[int, str]()
        self._marks, self._loaded = dict[int, Marks](), dict[int, Loaded]()
        self._changing, self._loading = RLock(), RLock()
        self.notice = ""
        has_marks = any("scribbles" in job.companions for job in jobs)
        is_heir = has_marks or not any(folder.glob("*_scribbles.*"))
        self.project = Project(folder, self._some_digests, is_heir)
        self.project.take_given(request.settings.names or ())
        labels = range(1, len(self.project.entry.names) + 1)
        names = self.project.names_of(labels)  # a table of points may use them
        request = replace(request, settings=replace(request.settings, names=names))
        self.request, self.revision = with_paints(self._marked_jobs, request), 0
        for index, job in enumerate(jobs):
            if "scribbles" in job.companions:
                self.marks(index)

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

    def rename(self, changes: Mapping[int, str | None], implied: Sequence[int]) -> None:
        with self._changing:
            self.keep_folder()
            self.project.rename(changes, implied)
            self.revision += 1

    @contextmanager
    def _blamed(self, index: int) -> Iterator[None]:
        try:
            if problem := self.jobs[index].problem:
                raise FileProblem(problem)
            yield
        except FileProblem as problem:
            raise ValueError(f"{self.jobs[index].input.path}: {problem}") from None


def _without_marks(job: Job) -> Job:
    companions = {role: path for role, path in job.companions.items() if role != "scribbles"}
    return replace(job, companions=companions, marked_parts={})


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
