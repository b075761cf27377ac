"""Boxes of a job's image, mask and truth, read without the rest."""

import math
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from segfcm._io import reading
from segfcm._io.reading import Input
from segfcm._io.source import FileProblem, Source, to_canonical
from segfcm._prepare.grid import Box, boxes
from segfcm._prepare.lift import Scene
from segfcm._prepare.survey import blocks
from segfcm._run.loading import header_warnings, scene_of
from segfcm._run.planning import Job, Task

Array = np.ndarray
_BUDGET = 1 << 23  # pixels on which the settings are fitted
_SIDES = {2: 512, 3: 48}  # of the blocks that they come in


def native_index(source: Source, box: Box, axes: str) -> Box:
    """A box (t, z, y, x) as an index for an array with these axes."""
    if any(source.axes.count(letter) > 1 for letter in "tzyx"):
        raise FileProblem("several of its axes are time; name them with --axes")
    return tuple(slice(None) if axis == "c" else box["tzyx".index(axis)] for axis in axes)


class Reader:
    """The files stay open for as long as it lives."""

    def __init__(self, job: Job, task: Task) -> None:
        self._stack, self._task = ExitStack(), task
        self.source = self._stack.enter_context(reading.opened(job.input, task.axes))
        self.warnings = header_warnings(self.source)
        self._image = self._sliceable(self.source)
        self._others = {
            role: self._companion(path, role)
            for role, path in (("mask", job.mask), ("truth", job.truth))
            if path
        }

    def __del__(self) -> None:
        self._stack.close()

    def _sliceable(self, source: Source) -> Array:
        if not source.lazy:
            reading.check_memory(source, 0, self._task.max_memory)
        with reading.decoding():
            return (source.lazy or source.load)()

    def _companion(self, path: Path, role: str) -> tuple[Source, Array]:
        with reading.blamed_on(role, path):
            source = reading.aligned(
                self._stack.enter_context(reading.opened(Input(path))), self.source
            )
            if source.lazy:
                reading.check_extent(source, source.extent, self.source)
                return source, self._sliceable(source)
        plane = reading.companion(path, role, self.source, self._task.max_memory, self.warnings)
        return Source(plane.shape, plane.dtype, "tzyx", lambda: plane), plane

    def _read(self, source: Source, array: Array, box: Box) -> tuple[Array, Array | None]:
        box = (box[0] if source.size("t") > 1 else slice(0, 1), *box[1:])
        index = native_index(source, box, source.axes)
        with reading.decoding():
            return source.develop(to_canonical(np.asarray(array[index]), source.axes))

    def plane(self, role: str, box: Box, read_as: str | None = None) -> Array | None:
        """The `mask` or `truth` in a box of one frame, if there is one."""
        if role not in self._others:
            return None
        return reading.as_plane(*self._read(*self._others[role], box), read_as or role)

    def scene(self, box: Box) -> Scene:
        values, visible = self._read(self.source, self._image, box)
        scene = scene_of(self.source, values, visible, self.plane("mask", box), self._task)
        corner = np.array([[part.start for part in box[1:]]])
        return replace(scene, corners=corner, extent=self.source.extent[1:])

    def survey(self) -> Scene:
        """Blocks from all over the image that have pixels inside the mask, as frames."""
        extent = self.source.extent
        side = _SIDES[3 if extent[1] > 1 else 2]
        if math.prod(extent) <= _BUDGET:
            return _joined([self.scene(box) for box in boxes(extent, (1, *extent[1:]))])
        budget = _BUDGET
        while True:  # a mask may cover little: look closer until enough of it has been met
            kept, seen = [], 0
            for box in blocks(extent, budget, side):
                scene = self.scene(box)
                if scene.has_pixels and seen < 2 * _BUDGET:
                    kept.append(scene)
                    seen += scene.values[0].size
            if seen >= _BUDGET // 6 or budget >= math.prod(extent):
                break
            budget *= 8
        if not kept:
            raise FileProblem("the mask leaves no pixel; give a mask that covers the image")
        return _joined(kept)


def _joined(scenes: list[Scene]) -> Scene:
    masks = [np.ones(s.values.shape[1:], bool) if s.mask is None else s.mask for s in scenes]
    return replace(
        scenes[0],
        values=np.concatenate([scene.values for scene in scenes], axis=1),
        mask=np.concatenate(masks),
        corners=np.concatenate([np.asarray(scene.corners) for scene in scenes]),
    )
