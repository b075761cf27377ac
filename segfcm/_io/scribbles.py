"""A file of scribbles, of any kind, as a label for each pixel of its image."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from segfcm._image.image import Array, Box, as_labels
from segfcm._io import orientation
from segfcm._io.aligned import AlignedFile, blamed_on
from segfcm._io.formats import POINTS
from segfcm._io.painting import Paint, Painting, read_painting
from segfcm._io.reading import check_memory, opened_beside
from segfcm._io.source import FileProblem, Source, decoding
from segfcm._io.stacks import Stack
from segfcm._io.table_layout import cell_number, recognize
from segfcm._settings import MAX_CLASSES, MAX_TRAINED_CLASSES
from segfcm._text import position_of

_ROLE = "scribbles"
_RINGING = 64
EXACT = 256  # in the files of `paint`, added to the label of a mark that changes only its pixel


_SYNONYMS = {"class": "label", "frame": "t", "time": "t"}


class Scribbles:
    """The marks for the image `like`. `key` numbers paints, and `names` a table's words."""

    def __init__(
        self,
        path: Path,
        like: Source,
        key: Sequence[Paint],
        names: Sequence[str],
        limit: int | None,
        stack: ExitStack,
    ) -> None:
        self._path = path
        self._like = like
        self._key = key
        self._points: tuple[Array, Array] | None = None
        self.painting: Painting | None = None
        self.warnings: list[str] = []
        with blamed_on(_ROLE, path):
            if path.suffix.lower() in POINTS:
                with decoding():
                    self._points = read_points(path.read_bytes(), like, names)
            else:
                self.painting = _painting(
                    stack.enter_context(opened_beside(path, like)), like, limit
                )
        if not (self._points or self.painting):
            self._labels = AlignedFile(path, _ROLE, like, limit, stack)
            self.warnings = self._labels.warnings

    @property
    def paintings(self) -> list[Painting]:
        return [self.painting] if self.painting else []

    def read(self, box: Box | None = None) -> Array:
        """The labels in a box (t, z, y, x), or all. Marks of one frame are the first's.

        Those of the exact brush of `paint` are negative.
        """
        marks = self._stored(box)
        is_own = not (self._points or self.painting) and "drawn_on" in self._labels.source.stamp
        if is_own and marks.max() > EXACT:
            return np.where(marks > EXACT, EXACT - marks.astype(np.int16), marks.astype(np.int16))
        return marks

    def _stored(self, box: Box | None) -> Array:
        box = box or tuple(slice(0, size) for size in self._like.extent)
        marks = np.zeros([part.stop - part.start for part in box], np.uint16)
        if self._points:
            places = self._points[0] - [part.start for part in box]
            inside = np.all((places >= 0) & (places < marks.shape), axis=1)
            marks[*places[inside].T] = self._points[1][inside]
            return marks
        frames = len(self._painted) if self.painting else self._labels.frames
        shown = (slice(box[0].start, min(box[0].stop, frames)), *box[1:])
        if box[0].start >= frames:
            return marks
        found = self._painted[shown] if self.painting else as_labels(self._labels.read(shown))
        if found is None:
            with blamed_on(_ROLE, self._path):
                raise FileProblem("its values are no labels; use whole numbers from 0 to 65,535")
        if found.shape == marks.shape:
            return found
        marks[: len(found)] = found
        return marks

    @cached_property
    def _painted(self) -> Array:
        assert self.painting
        return self.painting.labels(self._key)


class MarkedSlices:
    """The marks for a stack, from a file for each of some of its parts, by their positions."""

    def __init__(
        self, paths: Mapping[int, Path], like: Stack, open_one: Callable[[Path, Source], Scribbles]
    ) -> None:
        self._extent = like.extent
        letter = like.geometry["joined"]
        self._axis = "tzyx".index(letter)
        self._parts = []
        starts = np.cumsum([0, *(part.source.size(letter) for part in like.parts)]).tolist()
        for at, path in paths.items():
            with like.parts[at].opener() as source:
                self._parts.append((starts[at], starts[at + 1], open_one(path, source)))
        self.paintings = [each for *_, marks in self._parts for each in marks.paintings]
        self.warnings = [each for *_, marks in self._parts for each in marks.warnings]

    def read(self, box: Box | None = None) -> Array:
        box = box or tuple(slice(0, size) for size in self._extent)
        axis = self._axis
        found = np.zeros([part.stop - part.start for part in box], np.int32)
        for start, stop, marks in self._parts:
            low = max(start, box[axis].start)
            high = min(stop, box[axis].stop)
            if low < high:
                own = (*box[:axis], slice(low - start, high - start), *box[axis + 1 :])
                target = np.moveaxis(found, axis, 0)[low - box[axis].start : high - box[axis].start]
                target[...] = np.moveaxis(marks.read(own), axis, 0)
        return found if found.min() < 0 else found.astype(np.uint16)


def _painting(source: Source, like: Source, limit: int | None) -> Painting | None:
    """The paint in a file, unless it is a label image."""
    source = replace(orientation.with_axes_of(source, like), alphas=source.alphas)
    if source.with_indices(must_number=True) is not source:
        return None
    if (
        source.size("c") == 1
        and not source.palette
        and (source.dtype != np.uint8 or like.size("z") > 1)
    ):
        return None
    check_memory(source, limit)
    values, visible = source.read()
    if source.lossy and _is_two_tone(values):
        values = np.where(values[:1] > 127, np.uint8(255), np.uint8(0))
    sample = values[0][values[0] != 0]
    few = len(np.unique(sample[:: 1 + sample.size // 100_000])) <= MAX_TRAINED_CLASSES
    if few and visible is None and np.all(values == values[:1]) and not _is_paper(values[0]):
        return None
    orientation.check_extent(source, values.shape[1:], like)
    if len(values) not in (1, 3):
        raise FileProblem(f"it has {len(values)} channels; give a label image or a painted picture")
    opacity = None
    if visible is not None:
        opacity = replace(source, alphas=()).read()[0][-1] if source.alphas else visible
    colors = (values >> 8 if values.dtype == np.uint16 else values).astype(np.uint8)
    colors = np.moveaxis(np.broadcast_to(colors, (3, *colors.shape[1:])), 0, -1)
    like = replace(like, chosen=())  # the copy shows all channels
    check_memory(like, limit)
    painting = read_painting(colors, opacity, np.moveaxis(like.read()[0][:, : len(colors)], 0, -1))
    if len(values) == 1 and not few and np.count_nonzero(painting.strokes) > colors.size / 6:
        raise FileProblem("it has too many values for a label image; save it as PNG or TIFF")
    return painting


def _is_two_tone(values: Array) -> bool:
    """Whether bytes (channels, ...) are black and white, but for the ringing of JPEG."""
    gray = values[0].astype(int)
    is_gray = np.abs(values - gray).max() < _RINGING
    return bool(is_gray and np.mean(np.minimum(gray, 255 - gray) < _RINGING) > 0.995)


def _is_paper(gray: Array) -> bool:
    """Black and gray strokes on white are paint: no label image is mostly 255 with a little 0."""
    return bool(np.mean(gray == 255) > 0.5 and (gray == 0).any())


def read_points(data: bytes, like: Source, names: Sequence[str]) -> tuple[Array, Array]:
    """Places (n, 4) along t, z, y and x in the image, and labels, which `names` may spell."""
    layout = recognize(data, None)
    extent = dict(zip("tzyx", like.extent, strict=True))
    if layout.header:  # every row below it is a point, however it looks
        rows = (row for _, row in layout.all_rows())
        above = (at for at, row in enumerate(rows) if row[:2] == layout.header[:2])
        layout = replace(layout, skip=1 + next(above, layout.skip - 1))
    heads = [head.strip().lower() for head in layout.header or ()]
    renamed = _SYNONYMS | _napari_axes(heads, like)
    heads = [head if renamed.get(head) in heads else renamed.get(head, head) for head in heads]
    needed = "xyz"[: like.ndim]
    if missing := [name for name in (*needed, "label") if name not in heads]:
        columns = ", ".join(needed)
        raise FileProblem(f"it has no column {missing[0]}; name its columns {columns} and label")
    axes = needed + "t" * ("t" in heads and extent["t"] > 1)
    mark = "." if layout.delimiter == "," else None
    places = []
    labels = []
    for line, row in layout.rows():
        texts = dict(zip(heads, (cell.strip() for cell in row), strict=False))
        place = {axis: _number(texts[axis], mark) for axis in axes}
        for axis in axes:
            if np.isnan(place[axis]):
                cell = repr(texts[axis][:40]) if texts[axis] else "nothing"
                raise FileProblem(f"line {line} has {cell} under {axis}; give a number there")
        if not all(-0.5 <= place[axis] < extent[axis] for axis in axes):
            sizes = " x ".join(str(extent[axis]) for axis in axes)
            raise FileProblem(f"line {line} has no point inside the {sizes} pixels; count from 0")
        text = texts["label"]
        at = position_of(text, names)
        label = _number(text, mark) if at is None else at + 1
        if not (1 <= label <= MAX_CLASSES and label == int(label)):
            raise FileProblem(
                f"line {line} has the label {text[:40]!r}; use numbers from 1, or words of --names"
            )
        places.append([place.get(axis, 0) for axis in "tzyx"])
        labels.append(label)
    nearest = np.rint(np.reshape(places, (-1, 4))).astype(int).clip(0, np.subtract(like.extent, 1))
    return nearest, np.array(labels, np.uint16)


def _napari_axes(heads: Sequence[str], like: Source) -> dict[str, str]:
    """Its columns `axis-0` and so on are the image's axes, of which y and x come last."""
    count = sum(bool(re.fullmatch(r"axis-\d", head)) for head in heads)
    long = "".join(axis for axis in "tz" if like.size(axis) > 1) + "yx"
    for axes in (long, like.axes, long[-like.ndim :]):
        if count in (0, len(axes)):
            return {f"axis-{number}": axis for number, axis in enumerate(axes)}
    raise FileProblem(
        f"it has {count} axis columns, but the image has the axes {long}; name them so"
    )


def _number(cell: str, mark: str | None) -> float:
    """Coordinates have no separators of thousands, so any comma is a decimal mark."""
    value = cell_number(cell, mark or ("," if "," in cell else "."))
    return np.nan if value is None else value
