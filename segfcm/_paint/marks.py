"""One input's marks while they are drawn, which are always on disk too."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from PIL import Image as Picture
from PIL import ImageDraw

from segfcm._image.image import Array, Box
from segfcm._io.formats import split_name, write
from segfcm._io.scribbles import EXACT
from segfcm._io.source import FileProblem, Output, Source, stamp_text
from segfcm._io.writing import writing_to
from segfcm._run.jobs import Job, Request
from segfcm._run.loading import OpenInput
from segfcm._run.stamps import is_free

MOST_LABEL = 255


@dataclass(frozen=True)
class Stroke:
    """It gives `label`, which is 0 for the eraser, to the `pixels` (y, x) in `box`.

    The label of the exact brush is negative.
    """

    box: Box
    pixels: tuple[Array, ...]
    label: int
    is_undone: bool = False

    @classmethod
    def along(cls, points: Array, width: int, label: int, plane: Box) -> "Stroke":
        """Through pixels (n, 2) as y and x, as far as it lies in the slice `plane`."""
        last = [part.stop - 1 for part in plane[2:]]
        first = (points.min(0) - width).clip(0, last)
        last = (points.max(0) + width).clip(0, last)
        pen = ImageDraw.Draw(picture := Picture.new("1", tuple((last - first + 1)[::-1].tolist())))
        places = (points - first)[:, ::-1]
        before = (width - 1) // 2
        after = width // 2
        for start, end in _clipped(places, -width, np.add(picture.size, width)):
            pen.line([*start, *end], 1, width)
            for x, y in (start, end):
                pen.point((x, y), 1)
                pen.ellipse((x - before, y - before, x + after, y + after), 1)
        box = (*plane[:2], *map(slice, first.tolist(), (last + 1).tolist()))
        return cls(box, np.asarray(picture).nonzero(), label)


def _clipped(points: Array, low: int, high: Array) -> list[list[list[int]]]:
    """The ends of a path's segments, as far as they lie in a box (Liang and Barsky 1984)."""
    starts = points
    steps = np.diff(points, axis=0, append=points[-1:]) + 1e-9
    crossings = np.sort([(low - starts) / steps, (high - starts) / steps], axis=0)
    enters = crossings[0].max(axis=1).clip(min=0)
    leaves = crossings[1].min(axis=1).clip(max=1)
    ends = starts[:, None] + np.c_[enters, leaves][..., None] * steps[:, None]
    return list(ends[enters <= leaves].round().astype(int).tolist())


@dataclass(frozen=True, eq=False)
class Drawn:
    """The file as it was found, and the strokes since then, each of which can be undone alone.

    It is replaced and never changed, so a fit may go on reading its `values` (t, z, y, x).
    """

    base: Array
    strokes: Mapping[str, Stroke]
    values: Array

    @cached_property
    def present(self) -> list[int]:
        """The values that it has, but for 0."""
        return list(np.unique(self.values[self.values != 0]).tolist())

    @property
    def labels(self) -> list[int]:
        return sorted({abs(value) for value in self.present})

    @cached_property
    def slices(self) -> list[list[int]]:
        """The frame and slice of each plane that has marks."""
        return list(np.argwhere(self.values.any(axis=(2, 3))).tolist())

    def with_stroke(self, key: str, stroke: Stroke) -> "Drawn":
        """A stroke that is sent twice counts once."""
        return self if key in self.strokes else self._with(key, stroke)

    def with_undone(self, key: str, is_undone: bool) -> "Drawn":
        if not (stroke := self.strokes.get(key)):
            raise ValueError("these marks were changed elsewhere since; use the eraser")
        return self._with(key, replace(stroke, is_undone=is_undone))

    def _with(self, key: str, changed: Stroke) -> "Drawn":
        strokes = {**self.strokes, key: changed}
        values = self.values.copy()
        values[changed.box] = self.base[changed.box]
        for stroke in strokes.values():  # outside the box, this ends as it began
            if not stroke.is_undone:
                values[stroke.box][0, 0][stroke.pixels] = stroke.label
        return Drawn(self.base, strokes, values)

    def relabelled(self, moves: Mapping[int, int]) -> "Drawn":
        """Each label becomes what `moves` says, in the strokes that can be undone too."""
        rising = [moves.get(label, label) for label in range(MOST_LABEL + 1)]
        table = np.array([*rising, *(-label for label in rising[:0:-1])], np.int16)
        strokes = {key: replace(s, label=int(table[s.label])) for key, s in self.strokes.items()}
        is_moved = any(label != moves.get(label, label) for label in self.labels)
        return Drawn(table[self.base], strokes, table[self.values] if is_moved else self.values)


class Marks:
    """What is `drawn` on one input, and its file. `digest` gives that of the image."""

    def __init__(self, job: Job, request: Request, like: Source, digest: Callable[[], str]) -> None:
        self._job = job
        self._request = request
        self._like = like
        self._digest = digest
        self.paths = [*job.marked_parts.values()] or [job.companions.get("scribbles", job.output)]
        self._load()

    def _load(self) -> None:
        job = self._job
        self.note_file()
        found = [path for path in self.paths if os.path.isfile(path)]
        values = np.zeros(self._like.extent, np.int16)
        if found:
            path = job.companions["scribbles"] if job.marked_parts else found[0]
            with OpenInput(replace(job, companions={"scribbles": path}), self._request) as files:
                values = files.scribbles.read() if files.scribbles else values
        if values.max() > MOST_LABEL:
            raise FileProblem(f"the scribbles {path} have labels above {MOST_LABEL}; renumber them")
        self._foreign = [path for path in found if job.marked_parts or not is_free(path)]
        values = values.astype(np.int16, copy=False)
        self.drawn = Drawn(values, {}, values)

    def _signature(self) -> list[tuple[int, ...]]:
        """A file that was put back from its copy has the same one."""
        found = (os.stat(path) for path in self.paths if os.path.isfile(path))
        return [(each.st_mtime_ns, each.st_size) for each in found]

    def note_file(self) -> None:
        """Its file holds what is drawn."""
        self._seen = self._signature()

    def follow_file(self) -> bool:
        """Read it again if another program has changed it, and say whether one has."""
        if is_changed := self._signature() != self._seen:
            seen = self._seen
            try:
                self._load()
            except FileProblem:
                self._seen = seen
                raise
        return is_changed

    @property
    def lock(self) -> str | None:
        """Why they may not be changed."""
        if self._foreign and not self._request.overwrite:
            return (
                f"segfcm did not write {self._foreign[0]}, so these marks stay as they are; "
                "to change them, start again with --overwrite"
            )
        return None

    @property
    def target(self) -> Path:
        """The file that it came from; if that has another format, one beside it, which wins."""
        is_alike = split_name(self.paths[0])[1] == split_name(self._job.output)[1]
        return self.paths[0] if is_alike and not self._job.marked_parts else self._job.output

    def write(self, values: Array) -> None:
        """With no marks there is no file, unless it has to hide the marks of another program."""
        if not values.any() and not self._hides_others():
            with writing_to(self.target):
                self.target.unlink(missing_ok=True)
            return
        stored = values.astype(np.uint8)
        if values.min() < 0:
            stored = np.where(values < 0, EXACT - values, values).astype(np.uint16)
        stamp = stamp_text({"drawn_on": self._digest()})
        write(self.target, Output(stored[None], self._like, stamp))

    def _hides_others(self) -> bool:
        stem = self._job.stem.casefold()
        others = (path for path in self.target.parent.glob("*") if path != self.target)
        is_stack = bool(self._job.input.parts)
        return is_stack or any(
            split_name(p)[0].casefold() in (stem, f"{stem}_scribbles") for p in others
        )

    def adopt(self, drawn: Drawn) -> None:
        """Once its values are written."""
        if drawn.values is not self.drawn.values:
            self.paths = [self.target]
            self._job = replace(self._job, marked_parts={})
            self._foreign = []
            self.note_file()
        self.drawn = drawn


def place_for_marks(job: Job) -> Path:
    """Beside a job's output in the folder of scribbles. A store is not written in one piece."""
    stem, suffix = split_name(job.output)
    suffix = ".tif" if suffix == ".zarr" else suffix
    return job.output.with_name(f"{stem.removesuffix('.ome')}_scribbles{suffix}")
