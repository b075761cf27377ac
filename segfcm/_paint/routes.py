"""What the page may ask for. An input is named by its number, and never by a path."""

import json
import math
import os
import subprocess
import sys
import tempfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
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
from segfcm._paint.classes import ClassEditor, Edit
from segfcm._paint.fields import Fields, as_names, as_points, number_in, parsed, using_of
from segfcm._paint.inputs import PaintedInputs
from segfcm._paint.marks import MOST_LABEL, Stroke
from segfcm._paint.results import SCRIBBLES, PageResults
from segfcm._paint.server import Reply, Routes
from segfcm._run import records
from segfcm._settings import PRESETS, Settings
from segfcm._text import finite, with_flags

_MOST_SIDE = 4096  # samples of a tile
_MOST_BRUSH = 400  # pixels
_PREVIEW_SIDE = 640  # pixels of an image that a preset's picture shows
_THUMBNAIL = 144  # pixels of that picture


@dataclass(frozen=True)
class Page:
    """`command` gives the words of `segment` or `count` for all inputs, with some settings."""

    inputs: PaintedInputs
    results: PageResults
    classes: ClassEditor
    model_path: Path
    output: Path
    command: Callable[[str, Settings, bool], list[str]]
    quoted: Callable[[Sequence[str]], str]

    @property
    def routes(self) -> Routes:
        reading = (self.start, self.state, self.image, self.result, self.notes, self.uncertainty)
        drawing = (self.picture, self.marks, self.labels, self.thumbnail)
        changing = (self.stroke, self.undo, self.names, self.save, self.write, self.count)
        of_classes = (self.choose, self.add, self.free, self.clear, self.remove, self.swap)
        routes: dict[tuple[str, str], Callable[[Fields], Any]]
        routes = {("GET", f"/{each.__name__}"): each for each in (*reading, *drawing)}
        routes |= {("POST", f"/{each.__name__}"): each for each in (*changing, *of_classes)}
        page = assembled("paint", ["viewer", "link", "layer", "drawing", "classes", "handover"])
        return {("GET", "/"): lambda _: Reply(page.encode(), "text/html; charset=utf-8"), **routes}

    def _index(self, fields: Fields) -> int:
        return number_in(fields, "image", 0, len(self.inputs.jobs) - 1)

    def _plane(self, fields: Fields) -> Box:
        extent = self.inputs.loaded(self._index(fields)).image.shape
        t, z = (
            number_in(fields, axis, 0, size - 1) for axis, size in zip("tz", extent, strict=False)
        )
        return slice(t, t + 1), slice(z, z + 1), slice(0, extent[2]), slice(0, extent[3])

    def _tile(self, fields: Fields) -> tuple[Box, int]:
        """A box in one slice, and the step between its samples."""
        plane = self._plane(fields)
        step = number_in(fields, "step", 1, 1 << 16)
        parts = []
        for axis, length, whole in zip("yx", ("height", "width"), plane[2:], strict=True):
            start = number_in(fields, axis, 0, whole.stop - 1)
            most = min(math.ceil((whole.stop - start) / step), _MOST_SIDE)
            parts.append(
                slice(start, min(start + step * number_in(fields, length, 1, most), whole.stop))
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
        with inputs.lock:
            inputs.follow_folder()
            marks = inputs.marks(self._index(fields)) if "image" in fields else None
            return {
                "revision": inputs.revision,
                "layout": self.classes.layout,
                "names": inputs.project.entry.names,
                "classes": inputs.project.entry.classes,
                "using": self.results.using,
                "notice": inputs.notice,
                "labels": inputs.marked_labels(),
                "taught": inputs.taught_labels(),
                "marked": [*inputs.marked()],
                "lock": marks and marks.lock,
                "slices": marks and marks.drawn.slices,
            }

    def image(self, fields: Fields) -> Fields:
        loaded = self.inputs.loaded(index := self._index(fields))
        frames, depth, height, width = loaded.image.shape
        is_upward = upright(np.eye(2), loaded.source)[0, 0] == 0
        marked = np.count_nonzero(self.inputs.marks(index).drawn.values, axis=(2, 3))
        t, z = divmod(int(marked.argmax()), depth) if marked.any() else (0, depth // 2)
        return {
            **{"frames": frames, "depth": depth, "height": height, "width": width, "t": t, "z": z},
            "aspect": loaded.source.steps[1] / loaded.source.steps[2] * (-1 if is_upward else 1),
            "channels": loaded.channel_names,
        }

    def picture(self, fields: Fields) -> Reply:
        loaded = self.inputs.loaded(self._index(fields))
        (box, step) = self._tile(fields)
        every = [str(at) for at in range(loaded.image.channels)]
        shown = parsed(fields, "channels", lambda text: [*map(every.index, text.split(","))][:12])
        black, white = (parsed(fields, name, finite) for name in ("black", "white"))
        limits = loaded.limits[shown]
        limits = limits[:, :1] + np.diff(limits) * [black, max(white, black + 1e-3)]
        planes = [loaded.image.values[at, *box][0, 0, ::step, ::step] for at in shown]
        return Reply(encoded(composite(planes, limits), "png", compress_level=1), "image/png")

    def marks(self, fields: Fields) -> Reply:
        """A sample takes any mark in its cell, so that thin strokes show from afar."""
        box, step = self._tile(fields)
        values = np.abs(self.inputs.marks(self._index(fields)).drawn.values[box][0, 0])
        samples = values[::step, ::step].copy()
        rows = np.flatnonzero(values.any(axis=1))
        y, x = np.nonzero(values[rows])
        samples[rows[y] // step, x // step] = values[rows[y], x]
        return _deflated(samples)

    def _command(self, using: str) -> list[str]:
        settings = self.results.command_settings(using)
        output = [] if self.output == Path("labels") else ["-o", f"{self.output}/"]
        return self.command("segment", settings, bool(self.inputs.marked())) + output

    def result(self, fields: Fields) -> Fields:
        index = self._index(fields)
        using = using_of(fields)
        results = self.results
        version = results.version(using)
        labelled = results.labelled(index, using)
        return {
            "version": str(version),
            "labels": labelled.classes.labels,
            "shares": labelled.counts and records.shares({"counts": labelled.counts}),
            "command": self.quoted(self._command(using)),
        }

    def notes(self, fields: Fields) -> Fields:
        notes, reliability = self.results.notes(index := self._index(fields), using_of(fields))
        warnings = [*self.inputs.loaded(index).warnings, *map(with_flags, notes.warnings)]
        return {
            "reliability": reliability,
            "reasons": notes.reasons,
            "warnings": [*map(_sentence, warnings)],
        }

    def labels(self, fields: Fields) -> Reply:
        (box, step) = self._tile(fields)
        is_uncertainty = "uncertainty" in fields
        values = self.results.read(self._index(fields), using_of(fields), box, is_uncertainty)
        return _deflated(values[0, 0, ::step, ::step])

    def uncertainty(self, fields: Fields) -> float:
        return self.results.uncertainty(self._index(fields), using_of(fields))

    def thumbnail(self, fields: Fields) -> Reply:
        """A preset's labels for the middle of a slice."""
        index = self._index(fields)
        plane = self._plane(fields)
        margins = [max(part.stop - _PREVIEW_SIDE, 0) // 2 for part in plane[2:]]
        middle = (slice(m, part.stop - m) for m, part in zip(margins, plane[2:], strict=True))
        labels = self.results.preview(index, using_of(fields), (*plane[:2], *middle))[0, 0]
        colors = np.vstack([np.zeros(3, np.uint8), palette.steady(MOST_LABEL)])
        picture = Picture.fromarray(colors[upright(labels, self.inputs.loaded(index).source)])
        picture.thumbnail((_THUMBNAIL, _THUMBNAIL))
        return Reply(encoded(picture, "png"), "image/png")

    def _label(self, fields: Fields, label: int) -> int:
        """As the classes are numbered now, which the page may not have heard yet."""
        return self.classes.present_label(label, str(fields.get("layout", self.classes.layout)))

    def stroke(self, fields: Fields) -> Fields:
        inputs = self.inputs
        index = self._index(fields)
        label = number_in(fields, "label", 0, MOST_LABEL)
        size = number_in(fields, "size", 1, _MOST_BRUSH)
        stroke = Stroke.along(parsed(fields, "points", as_points), size, label, self._plane(fields))
        mask = inputs.loaded(index).image.mask
        if label and mask is not None and not mask[stroke.box][0, 0][stroke.pixels].any():
            raise ValueError(
                "that stroke lies outside --crop or the mask, where nothing is labelled"
            )
        with inputs.lock:
            sign = -1 if fields.get("exact") else 1
            stroke = replace(stroke, label=sign * self._label(fields, label))
            drawn = inputs.marks(index).drawn.with_stroke(parsed(fields, "key", str), stroke)
            entry = inputs.project.entry
            if self.results.using == "auto" and not inputs.request.uses_networks:
                entry = entry.but(using="auto")  # so that further strokes do not start to teach
            inputs.change(entry, {index: drawn})
        return self.state(fields)

    def undo(self, fields: Fields) -> Fields:
        """Of a stroke, or else of a change of the classes."""
        key = parsed(fields, "key", str)
        is_undone = parsed(fields, "undone", bool)
        if fields.get("ofClasses"):
            self.classes.set_undone(key, is_undone)
            return self.state(fields)
        with self.inputs.lock:
            drawn = self.inputs.marks(index := self._index(fields)).drawn.with_undone(
                key, is_undone
            )
            self.inputs.change(self.inputs.project.entry, {index: drawn})
        return self.state(fields)

    def names(self, fields: Fields) -> Fields:
        typed = parsed(fields, "names", as_names)
        with self.inputs.lock:
            names = {self._label(fields, label): name for label, name in typed.items()}
            self.inputs.change(self.inputs.project.entry.renamed(names), {})
        return self.state({})

    def _edit(self, fields: Fields, edit: Callable[[int], Edit]) -> Fields:
        """`edit` is given the image in view."""
        image = self._index(fields)
        key, layout = (parsed(fields, name, str) for name in ("key", "layout"))
        can_undo = self.classes.apply(key, layout, image, partial(edit, image))
        return self.state(fields) | {"canUndo": can_undo}

    def choose(self, fields: Fields) -> Fields:
        return self._edit(fields, partial(self.classes.choose, using_of(fields)))

    def add(self, fields: Fields) -> Fields:
        state = self._edit(fields, self.classes.add)
        return state | {"added": self.classes.newest(fields["key"], self._index(fields))}

    def free(self, fields: Fields) -> Fields:
        return self._edit(fields, self.classes.let_count)

    def clear(self, fields: Fields) -> Fields:
        label = number_in(fields, "label", 1, MOST_LABEL)
        return self._edit(fields, lambda image: self.classes.clear(label, image))

    def remove(self, fields: Fields) -> Fields:
        label = number_in(fields, "label", 1, MOST_LABEL)
        return self._edit(fields, partial(self.classes.remove, label))

    def swap(self, fields: Fields) -> Fields:
        one, other = (number_in(fields, name, 1, MOST_LABEL) for name in ("label", "other"))
        return self._edit(fields, lambda _: self.classes.swap(one, other))

    def write(self, fields: Fields) -> Fields:
        """It runs the very command that the page shows."""
        done = _run(self._command(using_of(fields)))
        return {"folder": os.path.abspath(self.output), "errors": done.stderr}

    def count(self, fields: Fields) -> Fields:
        """The objects of one class in each input, by the command that it gives. Nothing is kept."""
        using = using_of(fields)
        label = number_in(fields, "label", 1, MOST_LABEL)
        settings = self.results.command_settings(using)
        words = self.command("count", settings, bool(self.inputs.marked()))
        if using != SCRIBBLES and settings.classes == "auto":
            words += ["-k", "auto"]
        words += ["--objects", str(label)]
        with tempfile.TemporaryDirectory() as folder:
            done = _run([*words, "--json", "-o", folder])
        found = [json.loads(line) for line in done.stdout.splitlines()]
        counts = [record.get("count") for record in found]
        return {"command": self.quoted(words), "counts": counts, "errors": done.stderr}

    def save(self, fields: Fields) -> Fields:
        """Another model is replaced only once the user has said so."""
        using = using_of(fields)
        path = self.model_path
        if not fields.get("replace") and (held := self.results.would_lose(using, path)):
            return {"path": str(path), "holds": held}
        differs = self.results.save(using, path, self._index({"image": 0} | fields))
        return {"path": str(path), "differs": differs}


def _run(command: Sequence[str]) -> subprocess.CompletedProcess[str]:
    """Its `stderr` is empty unless it fails."""
    words = [sys.executable, "-P", "-m", *command, "--quiet"]
    done = subprocess.run(words, capture_output=True, text=True, errors="replace", check=False)
    done.stderr = done.stderr if done.returncode else ""
    return done


def _deflated(values: Array) -> Reply:
    return Reply(zlib.compress(values.astype(np.uint8).tobytes(), 1))


def _sentence(warning: str) -> str:
    """As the page says it. One that starts with a file's name keeps its letters."""
    said = warning.replace(WITH_PAINT, "").replace("--scribbles", "strokes")
    return f"{said[0].upper() if said.split()[0].isalpha() else said[0]}{said[1:]}."
