"""What the page may ask for. An input is named by its number, and never by a path."""

import math
import os
import subprocess
import sys
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image as Picture

from segfcm._auto.presets import BY_NAME
from segfcm._auto.warnings import WITH_PAINT
from segfcm._image.image import Array, Box
from segfcm._pages import palette
from segfcm._pages.document import assembled
from segfcm._pages.drawing import composite, encoded, upright
from segfcm._pages.inputs import PaintedInputs
from segfcm._pages.marks import MOST_LABEL, Stroke
from segfcm._pages.results import SCRIBBLES, PageResults
from segfcm._pages.server import BadRequest, Reply, Routes
from segfcm._run import records
from segfcm._settings import MAX_TRAINED_CLASSES, PRESETS, Settings
from segfcm._text import finite, require, with_flags

Fields = dict[str, Any]
_MOST_SIDE, _MOST_BRUSH, _MOST_NAME = 4096, 400, 80  # of a tile in samples; pixels; letters
_GLANCE_SIDE, _THUMBNAIL = 640, 144


def _field(fields: Fields, name: str, parse: Callable[[Any], Any]) -> Any:
    try:
        return parse(fields[name])
    except (LookupError, ValueError, TypeError, AttributeError, OverflowError):
        raise BadRequest(name) from None


def _number(fields: Fields, name: str, least: int, most: int) -> int:
    return int(_field(fields, name, lambda text: range(least, most + 1).index(int(text)))) + least


def _using(fields: Fields) -> str:
    known = (SCRIBBLES, "auto", *PRESETS)
    return known[int(_field(fields, "using", known.index))]


@dataclass(frozen=True)
class Page:
    """`command` gives the words of the command for all inputs, with some settings and scribbles."""

    inputs: PaintedInputs
    results: PageResults
    model_path: Path
    command: Callable[[Settings, bool], list[str]]
    quoted: Callable[[Sequence[str]], str]

    @property
    def routes(self) -> Routes:
        reading = (self.start, self.state, self.image, self.result, self.notes, self.uncertainty)
        drawing = (self.picture, self.marks, self.labels, self.thumbnail)
        changing = (self.stroke, self.undo, self.choose, self.save, self.write)
        of_classes = (self.names, self.count, self.clear, self.remove, self.swap)
        routes: dict[tuple[str, str], Callable[[Fields], Any]]
        routes = {("GET", f"/{each.__name__}"): each for each in (*reading, *drawing)}
        routes |= {("POST", f"/{each.__name__}"): each for each in (*changing, *of_classes)}
        page = assembled("paint", ["viewer", "link", "layer", "drawing", "classes"])
        return {("GET", "/"): lambda _: Reply(page.encode(), "text/html; charset=utf-8"), **routes}

    def _index(self, fields: Fields) -> int:
        return _number(fields, "image", 0, len(self.inputs.jobs) - 1)

    def _plane(self, fields: Fields) -> Box:
        extent = self.inputs.loaded(self._index(fields)).image.shape
        t, z = (
            _number(fields, axis, 0, size - 1) for axis, size in zip("tz", extent, strict=False)
        )
        return slice(t, t + 1), slice(z, z + 1), slice(0, extent[2]), slice(0, extent[3])

    def _tile(self, fields: Fields) -> tuple[Box, int]:
        """A box in one slice, and the step between its samples."""
        plane, step, parts = self._plane(fields), _number(fields, "step", 1, 1 << 16), []
        for axis, length, whole in zip("yx", ("height", "width"), plane[2:], strict=True):
            start = _number(fields, axis, 0, whole.stop - 1)
            most = min(math.ceil((whole.stop - start) / step), _MOST_SIDE)
            parts.append(
                slice(start, min(start + step * _number(fields, length, 1, most), whole.stop))
            )
        return (*plane[:2], *parts), step

    def start(self, fields: Fields) -> Fields:
        kinds = {name: BY_NAME[name].kind for name in PRESETS}
        paths = [job.input.path.absolute() for job in self.inputs.jobs]
        folder = os.path.commonpath([path.parent for path in paths])
        return {
            "images": [str(path.relative_to(folder)) for path in paths],
            "presets": {"auto": "segfcm's own choice among these", **kinds},
            "colors": palette.as_hex(palette.steady(MOST_LABEL)),
            "model": str(self.model_path),
            "folder": os.getcwd(),
        }

    def state(self, fields: Fields) -> Fields:
        inputs = self.inputs
        inputs.follow_folder()
        marks = inputs.marks(self._index(fields)) if "image" in fields else None
        return {
            "revision": inputs.revision,
            "names": inputs.project.entry.names,
            "classes": inputs.project.entry.classes,
            "using": self.results.using,
            "notice": inputs.notice,
            "labels": inputs.marked_labels(),
            "marked": [*inputs.marked()],
            "lock": marks and marks.lock,
            "slices": marks and marks.slices,
        }

    def image(self, fields: Fields) -> Fields:
        loaded = self.inputs.loaded(index := self._index(fields))
        frames, depth, height, width = loaded.image.shape
        is_upward = upright(np.eye(2), loaded.source)[0, 0] == 0
        marked = np.count_nonzero(self.inputs.marks(index).values, axis=(2, 3))
        t, z = divmod(int(marked.argmax()), depth) if marked.any() else (0, depth // 2)
        return {
            **{"frames": frames, "depth": depth, "height": height, "width": width, "t": t, "z": z},
            "aspect": loaded.source.steps[1] / loaded.source.steps[2] * (-1 if is_upward else 1),
            "channels": loaded.channel_names,
        }

    def picture(self, fields: Fields) -> Reply:
        loaded, (box, step) = self.inputs.loaded(self._index(fields)), self._tile(fields)
        every = [str(at) for at in range(loaded.image.channels)]
        shown = _field(fields, "channels", lambda text: [*map(every.index, text.split(","))][:12])
        black, white = (_field(fields, name, finite) for name in ("black", "white"))
        limits = loaded.limits[shown]
        limits = limits[:, :1] + np.diff(limits) * [black, max(white, black + 1e-3)]
        planes = [loaded.image.values[at, *box][0, 0, ::step, ::step] for at in shown]
        return Reply(encoded(composite(planes, limits), "png", compress_level=1), "image/png")

    def marks(self, fields: Fields) -> Reply:
        """A sample takes any mark in its cell, so that thin strokes show from afar."""
        box, step = self._tile(fields)
        values = self.inputs.marks(self._index(fields)).values[box][0, 0]
        samples = values[::step, ::step].copy()
        rows = np.flatnonzero(values.any(axis=1))
        y, x = np.nonzero(values[rows])
        samples[rows[y] // step, x // step] = values[rows[y], x]
        return _deflated(samples)

    def _command(self, using: str) -> list[str]:
        return self.command(self.results.command_settings(using), bool(self.inputs.marked()))

    def result(self, fields: Fields) -> Fields:
        index, using, results = self._index(fields), _using(fields), self.results
        version, labelled = results.version(using), results.labelled(index, using)
        return {
            "version": str(version),
            "labels": labelled.model.classes.labels,
            "shares": labelled.counts and records.shares({"counts": labelled.counts}),
            "command": self.quoted(self._command(using)),
        }

    def notes(self, fields: Fields) -> Fields:
        notes, reliability = self.results.notes(index := self._index(fields), _using(fields))
        warnings = [*self.inputs.loaded(index).warnings, *map(with_flags, notes.warnings)]
        return {
            "reliability": reliability,
            "reasons": notes.reasons,
            "warnings": [*map(_sentence, warnings)],
        }

    def labels(self, fields: Fields) -> Reply:
        (box, step), is_uncertainty = self._tile(fields), "uncertainty" in fields
        values = self.results.read(self._index(fields), _using(fields), box, is_uncertainty)
        return _deflated(values[0, 0, ::step, ::step])

    def uncertainty(self, fields: Fields) -> float:
        return self.results.uncertainty(self._index(fields), _using(fields))

    def thumbnail(self, fields: Fields) -> Reply:
        """A preset's labels for the middle of a slice."""
        index, plane = self._index(fields), self._plane(fields)
        margins = [max(part.stop - _GLANCE_SIDE, 0) // 2 for part in plane[2:]]
        middle = (slice(m, part.stop - m) for m, part in zip(margins, plane[2:], strict=True))
        labels = self.results.glance(index, _using(fields), (*plane[:2], *middle))[0, 0]
        colors = np.vstack([np.zeros(3, np.uint8), palette.steady(MOST_LABEL)])
        picture = Picture.fromarray(colors[upright(labels, self.inputs.loaded(index).source)])
        picture.thumbnail((_THUMBNAIL, _THUMBNAIL))
        return Reply(encoded(picture, "png"), "image/png")

    def stroke(self, fields: Fields) -> Fields:
        points, label = _field(fields, "points", _points), _number(fields, "label", 0, MOST_LABEL)
        stroke = Stroke.along(
            points, _number(fields, "size", 1, _MOST_BRUSH), label, self._plane(fields)
        )
        inputs, index = self.inputs, self._index(fields)
        mask = inputs.loaded(index).image.mask
        if label and mask is not None and not mask[stroke.box][0, 0][stroke.pixels].any():
            raise ValueError(
                "that stroke lies outside --crop or the mask, where nothing is labelled"
            )
        with inputs.changing(index) as marks:
            is_first, key = not inputs.marked(), _field(fields, "key", str)
            marks.add(key, stroke)
            if is_first and not (inputs.project.entry.using or inputs.request.uses_networks):
                inputs.project.store(using="auto")  # so that the next strokes correct it too
        return self.state(fields)

    def undo(self, fields: Fields) -> Fields:
        with self.inputs.changing(self._index(fields)) as marks:
            marks.set_undone(_field(fields, "key", str), _field(fields, "undone", bool))
        return self.state(fields)

    def choose(self, fields: Fields) -> Fields:
        with self.inputs.changing_project() as project:
            project.store(using=_using(fields))
        return self.state({})

    def names(self, fields: Fields) -> Fields:
        with self.inputs.changing_project() as project:
            project.rename(_field(fields, "names", _names))
        return self.state({})

    def count(self, fields: Fields) -> Fields:
        """With 0, segfcm chooses k."""
        classes = _number(fields, "classes", 0, MOST_LABEL)
        if classes == 1 or classes > MAX_TRAINED_CLASSES:
            raise ValueError(f"there can be 2 to {MAX_TRAINED_CLASSES} classes")
        with self.inputs.changing_project() as project:
            project.store(classes=classes)
        return self.state({})

    def clear(self, fields: Fields) -> Fields:
        with self.inputs.changing_project():
            self.inputs.relabel_marks({_number(fields, "label", 1, MOST_LABEL): 0})
        return self.state({})

    def remove(self, fields: Fields) -> Fields:
        """The later classes move up, and `classes` are left."""
        label = _number(fields, "label", 1, MOST_LABEL)
        classes = _number(fields, "classes", 2, MOST_LABEL)
        moves = {label: 0} | {later: later - 1 for later in range(label + 1, MOST_LABEL + 1)}
        with self.inputs.changing_project() as project:
            self.inputs.relabel_marks(moves)
            project.store(names=_moved(project.entry.names, moves), classes=classes)
        return self.state({})

    def swap(self, fields: Fields) -> Fields:
        """A preset orders its labels itself, so only the names then change places."""
        one, other = (_number(fields, name, 1, MOST_LABEL) for name in ("label", "other"))
        moves = {one: other, other: one}
        with self.inputs.changing_project() as project:
            if self.results.using == SCRIBBLES:
                self.inputs.relabel_marks(moves)
            project.store(names=_moved(project.entry.names, moves))
        return self.state({})

    def write(self, fields: Fields) -> Fields:
        """It runs the very command that the page shows."""
        words = [sys.executable, "-P", "-m", *self._command(_using(fields)), "--quiet"]
        done = subprocess.run(words, capture_output=True, text=True, errors="replace", check=False)
        return {
            "folder": os.path.abspath("labels"),
            "errors": done.stderr if done.returncode else "",
        }

    def save(self, fields: Fields) -> Fields:
        """Another model is replaced only once the user has said so."""
        using, path = _using(fields), self.model_path
        if not fields.get("replace") and (held := self.results.would_lose(using, path)):
            return {"path": str(path), "holds": held}
        differs = self.results.save(using, path, self._index({"image": 0} | fields))
        return {"path": str(path), "differs": differs}


def _deflated(values: Array) -> Reply:
    return Reply(zlib.compress(values.astype(np.uint8).tobytes(), 1))


def _points(pairs: Sequence[Sequence[int]]) -> Array:
    """From x and y to y and x."""
    points = np.array(pairs, int)
    require(points.ndim == 2 and points.shape[1] == 2 and np.abs(points).max() < 1 << 24)
    return points[:, ::-1]


def _names(given: dict[str, Any]) -> dict[int, str]:
    names = {int(label): name[:_MOST_NAME] + "" for label, name in given.items()}
    require(all(0 < label <= MOST_LABEL for label in names))
    return names


def _moved(names: dict[int, str], moves: dict[int, int]) -> dict[int, str]:
    moved = ((moves.get(label, label), name) for label, name in names.items())
    return {label: name for label, name in sorted(moved) if label}


def _sentence(warning: str) -> str:
    """As the page says it. One that starts with a file's name keeps its letters."""
    said = warning.replace(WITH_PAINT, "").replace("--scribbles", "strokes")
    return f"{said[0].upper() if said.split()[0].isalpha() else said[0]}{said[1:]}."
