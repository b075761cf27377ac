"""One input's marks while they are drawn, which are always on disk too."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from PIL import Image as Picture
from PIL import ImageDraw

from segfcm._image.image import Array, Box
from segfcm._io.formats import split_name, write
from segfcm._io.source import FileProblem, Output, Source, stamp_text
from segfcm._run.jobs import Job, Request
from segfcm._run.loading import OpenInput
from segfcm._run.stamps import is_free

MOST_LABEL = 255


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
        self.paths = [*job.marked_parts.values()] or [job.companions.get("scribbles", job.output)]
        self._load()

    def _load(self) -> None:
        signature, job = self._signature(), self._job
        found = [path for path in self.paths if os.path.exists(path)]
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
        self._slices: list[list[int]] | None = None

    def _signature(self) -> list[tuple[int, ...]]:
        found = (os.stat(path) for path in self.paths if os.path.exists(path))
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
    def slices(self) -> list[list[int]]:
        """The frame and slice of each plane that has marks."""
        if self._slices is None:
            self._slices = np.argwhere(self.values.any(axis=(2, 3))).tolist()
        return self._slices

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
        self.values, self._counts, self._strokes, self._slices = values, counts, strokes, None

    def write_back(self) -> None:
        self._store(self.values)

    def relabel(self, table: Array) -> None:
        """Each label becomes its entry in the `table`, in the strokes that can be undone too."""
        if (table[self.labels] != self.labels).any():
            self._store(values := table[self.values])
            self.values, self._counts, self._slices = values, _counts(values), None
        self._base = table[self._base]
        self._strokes = {
            key: replace(stroke, label=int(table[stroke.label]))
            for key, stroke in self._strokes.items()
        }

    def _store(self, values: Array) -> None:
        """In the file that it came from; if that has another format, beside it, where it wins."""
        path, job = self._job.output, self._job
        if not job.marked_parts and split_name(self.paths[0])[1] == split_name(path)[1]:
            path = self.paths[0]
        write(path, Output(values[None], self._like, stamp_text({"drawn_on": self._digest()})))
        self._job, self.paths, self.foreign = replace(job, marked_parts={}), [path], []
        self._seen = self._signature()


def _counts(values: Array) -> Array:
    return np.bincount(values[values > 0], minlength=MOST_LABEL + 1)


def place_for_marks(job: Job) -> Path:
    """Beside a job's output in the folder of scribbles. A store is not written in one piece."""
    stem, suffix = split_name(job.output)
    suffix = ".tif" if suffix == ".zarr" else suffix
    return job.output.with_name(f"{stem.removesuffix('.ome')}_scribbles{suffix}")
