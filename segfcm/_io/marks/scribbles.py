"""A file of scribbles, of any kind, as a label for each pixel of its image."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from segfcm._image.image import Array, Box, as_labels
from segfcm._io import format_table, orientation
from segfcm._io.companions import Companion, blamed_on
from segfcm._io.marks import points
from segfcm._io.marks.paint import Paint, Painting, read_painting
from segfcm._io.reading import check_memory, opened_beside
from segfcm._io.source import FileProblem, Source, decoding
from segfcm._settings import MAX_TRAINED_CLASSES

_ROLE = "scribbles"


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
        self._path, self._like, self._key = path, like, key
        self._points: tuple[Array, Array] | None = None
        self.painting: Painting | None = None
        self.warnings: list[str] = []
        with blamed_on(_ROLE, path):
            if path.suffix.lower() in format_table.POINTS:
                with decoding():
                    self._points = points.read_points(path.read_bytes(), like.extent[1:], names)
            else:
                self.painting = _painting(
                    stack.enter_context(opened_beside(path, like)), like, limit
                )
        if not (self._points or self.painting):
            self._labels = Companion(path, _ROLE, like, limit, stack)
            self.warnings = self._labels.warnings

    def read(self, box: Box | None = None) -> Array:
        """The labels in a box (t, z, y, x), or all. Marks of one frame are the first's."""
        box = box or tuple(slice(0, size) for size in self._like.extent)
        marks = np.zeros([part.stop - part.start for part in box], np.uint16)
        if self._points:
            places = np.c_[np.zeros(len(self._points[0]), int), self._points[0]]
            places -= [part.start for part in box]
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


def _is_paper(gray: Array) -> bool:
    """Black and gray strokes on white are paint: no label image is mostly 255 with a little 0."""
    return bool(np.mean(gray == 255) > 0.5 and (gray == 0).any())
