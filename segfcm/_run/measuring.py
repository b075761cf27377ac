"""From label maps to the tables of `measure`."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from segfcm._io import reading
from segfcm._io.aligned import AlignedFile, LabelMap, blamed_on
from segfcm._io.formats import is_zarr
from segfcm._io.options import ReadOptions
from segfcm._io.reading import with_spacing
from segfcm._io.source import GIVEN, FileProblem, Source
from segfcm._measure.classes import ClassTally
from segfcm._measure.rules import Rules
from segfcm._run.jobs import Job, Request
from segfcm._run.records import Record
from segfcm._text import position_of
from segfcm._threads import Progress

_AXES = {"frame": 0, "slice": 1}


@dataclass(frozen=True)
class Measuring:
    """What is the same for every label map.

    Attributes:
        objects: A label, its name, or `all`.
        per: `frame` or `slice`, if each gets rows of its own.
        values: Those that the maps have between them, if they are to be named.
    """

    reading: ReadOptions
    names: tuple[str, ...] = ()
    objects: str | None = None
    rules: Rules = Rules()
    per: str | None = None
    max_memory: int | None = None
    values: frozenset[int] = frozenset()


@contextmanager
def _opened(job: Job, asked: Measuring) -> Iterator[LabelMap]:
    with reading.opened(job.input, ReadOptions(asked.reading.axes)) as source:
        yield LabelMap(source.without_guessed_channels(), asked.max_memory)


def with_values(jobs: Sequence[Job], asked: Measuring) -> Measuring:
    """So that a name means one label in all the maps of other programs."""
    values = set[int]()
    for job in jobs if asked.names and len(jobs) > 1 else ():
        with suppress(FileProblem), _opened(job, asked) as labels:
            values.update(() if labels.classes else labels.counts)
    return replace(asked, values=frozenset(values))


def measure(asked: Measuring, job: Job, request: Request, progress: Progress = None) -> Record:
    """With `objects`, it also writes their map to the job's output."""
    with _opened(job, asked) as labels, ExitStack() as stack:
        others = dict[str, AlignedFile]()
        like = labels.source
        if path := job.companions.get("image"):
            like = _over_time(like, path, asked.per)
            how = ReadOptions(channels=asked.reading.channels)
            others["image"] = AlignedFile(path, "image", like, asked.max_memory, stack, reading=how)
        if path := job.companions.get("parents"):
            others["parents"] = AlignedFile(path, "parents", labels.source, asked.max_memory, stack)
        if like is not labels.source:
            asked = replace(asked, per=asked.per or "frame")
        image = others.get("image")
        labels.source = source = _with_pixel_size(labels, image, asked)
        if asked.names:
            labels.take_names(asked.names, asked.values)
        label = _label_of_objects(labels, asked.objects)
        counted = None
        axis = _axis_of_rows(like, asked.per)
        needs_places = (
            image or asked.per or (asked.objects and label in (None, *labels.classes[1:]))
        )
        masked = labels.masked_as_second(is_only_counted=not needs_places)
        if asked.objects:
            from segfcm._run.map_objects import count_objects

            counted = count_objects(labels, label, others, job, request, asked.rules)
        tallies = _tallies(labels, image, axis, is_foreground=bool(counted) and label is None)
    if masked:
        pixels = tallies[0].pixels
        pixels[labels.classes[1]] -= masked
        pixels[0] = pixels.get(0, 0) + masked
    warnings = [*labels.warnings, *source.warnings]
    warnings += [said for each in (*others.values(), counted) if each for said in each.warnings]
    reasons: list[str] = []
    if said := source.size_in_words:
        (warnings if source.has_bare_resolution else reasons).append(said)
    label = 1 if counted and label is None else label
    rowed = _labels_with_rows(labels, tallies, label, warnings)
    frames = 1 if asked.per == "frame" else like.size("t")
    reasons += filter(None, [source.time_in_words(frames)])
    of_image = {"image": str(job.companions["image"])} if image else {}
    rows = []
    for at, tally in enumerate(tallies):
        for row in _class_rows(tally, rowed, source, labels.names, frames):
            row |= {asked.per: at} if asked.per else {}
            if counted and row["label"] == label:
                row["objects"] = counted.count(asked.per, at)
            rows.append(row | of_image)
    record = {"classes": rows, "warnings": warnings, "reasons": reasons, "_notes": reasons}
    if counted and image:
        counted.objects["image"] = np.full(counted.count(), of_image["image"], object)
    return record | ({"_counted": counted} if counted else {})


def _labels_with_rows(
    labels: LabelMap, tallies: Sequence[ClassTally], of_objects: int | None, warnings: list[str]
) -> list[int]:
    """A class that a map lacks still gets its row, unless the map's values are not its labels."""
    present = {value for tally in tallies for value in tally.pixels}
    rowed = present | set(labels.classes if {0, *labels.classes} >= present else ())
    if 0 not in labels.names and of_objects != 0:
        rowed.discard(0)
    if not rowed:
        warnings.append("it has no label but 0")
    if of_objects is not None and of_objects not in rowed:
        warnings.append(f"it has no pixel with the label {of_objects}")
        rowed.add(of_objects)
    return sorted(rowed)


def _over_time(labels: Source, image: Path, per: str | None) -> Source:
    """One map, as if it were there for each time point of an image. `per` may settle its axes."""
    if labels.size("t") > 1 or (image.is_dir() and not is_zarr(image)):
        return labels
    with blamed_on("image", image), reading.opened(reading.Input(image)) as source:
        is_series = per == "frame" and source.guess and labels.ndim < source.ndim
        frames = source.size("z" if is_series else "t")
    if frames == 1:
        return labels
    kept = [
        (axis, size) for axis, size in zip(labels.axes, labels.shape, strict=True) if axis in "zyx"
    ]
    axes, shape = zip(("t", frames), *kept, strict=True)
    return replace(labels, axes="".join(axes), shape=shape)


def _label_of_objects(labels: LabelMap, word: str | None) -> int | None:
    """None for `all`, unless a class has that name."""
    if not word or (word == "all" and position_of(word, [*labels.names.values()]) is None):
        return None
    return labels.label_of(word, "--objects")


def _axis_of_rows(source: Source, per: str | None) -> int | None:
    if per and source.extent[axis := _AXES[per]] == 1 < source.extent[1 - axis]:
        other, axes = ("slice", "tyx") if per == "frame" else ("frame", "zyx")
        raise FileProblem(f"it has {other}s and no {per}s; use --per {other}, or --axes {axes}")
    return _AXES[per] if per else None


def _with_pixel_size(labels: LabelMap, image: AlignedFile | None, asked: Measuring) -> Source:
    """The user's, or what segfcm knew when it wrote the map, or the file's, or its image's."""
    source = labels.source
    stored = labels.stored
    if given := asked.reading.spacing:
        source = with_spacing(source, given)
        return source if given.sizes else replace(source, spacing={})
    if "spacing" in stored and (not source.is_map or stored.get("size_origin") == GIVEN):
        is_same = (stored["unit"], stored["spacing"].keys()) == (source.unit, source.spacing.keys())
        if not (is_same and "affine" in source.geometry):
            kept = {k: v for k, v in source.geometry.items() if k != "affine"}
            kept |= {"affine": source.affine(stored["unit"])} if "affine" in source.geometry else {}
            source = replace(source, spacing=stored["spacing"], unit=stored["unit"], geometry=kept)
        source = replace(source, size_origin=stored.get("size_origin", source.size_origin))
    is_settled = source.pixel_size or "affine" in source.geometry or source.size_origin == GIVEN
    if image and image.source.pixel_size and not is_settled:
        like = image.source
        return replace(source, spacing=like.spacing, unit=like.unit, size_origin=like.size_origin)
    return source


def _tallies(
    labels: LabelMap, image: AlignedFile | None, axis: int | None, is_foreground: bool
) -> list[ClassTally]:
    """One for each place along the `axis`, or one in all. A foreground is one class."""
    tallies = defaultdict[int, ClassTally](ClassTally)
    for box in labels.boxes():
        found = labels.read(box)
        found = (found != 0).view(np.uint8) if is_foreground else found
        if image and image.frames > labels.source.size("t"):
            box = box and (slice(0, image.frames), *box[1:])
            found = np.broadcast_to(found, (image.frames, *found.shape[1:]))
        values = image.read(box) if image else None
        if axis is None:
            tallies[0].add(found, values)
            continue
        for at, plane in enumerate(np.moveaxis(found, axis, 0)):
            own = None if values is None else np.moveaxis(values, axis + 1, 0)[at]
            tallies[at + (box[axis].start if box else 0)].add(plane, own)
    return [tallies[at] for at in sorted(tallies)]


def _class_rows(
    tally: ClassTally, labels: list[int], source: Source, names: dict[int, str], frames: int
) -> Iterator[Record]:
    """The tally is over so many `frames`, and a size is the mean of those."""
    labelled = sum(tally.pixels.get(label, 0) for label in labels)
    (each, unit) = source.pixel_size or (1, "pixel")
    total = math.fsum(tally.pixels.values())
    for label in labels:
        pixels = tally.pixels.get(label, 0)
        moments = tally.moments.get(label)
        row: Record = {"label": label, "name": names.get(label), "pixels": pixels}
        row |= {"share": 100 * pixels / max(labelled, 1), "size_unit": unit}
        row["size"] = pixels * each / frames if source.pixel_size else pixels
        row["share_of_image"] = 100 * pixels / total
        columns = moments.columns() if moments else {}
        yield row | {name: _plain(value.item()) for name, value in columns.items()}


def _plain(value: Any) -> Any:
    return value if value == value else None
