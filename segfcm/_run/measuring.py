"""From a label map to the rows of its classes."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from segfcm._io import overrides, reading
from segfcm._io.choices import Reading
from segfcm._io.companions import Companion
from segfcm._io.source import FileProblem, Source
from segfcm._measure.classes import ClassTally
from segfcm._measure.rules import Rules
from segfcm._run import pixel_sizes
from segfcm._run.jobs import Job
from segfcm._run.label_maps import LabelMap
from segfcm._run.records import Record
from segfcm._text import position_of

if TYPE_CHECKING:
    from segfcm._run.counting import Counted

_AXES = {"frame": 0, "slice": 1}


@dataclass(frozen=True)
class Measuring:
    """What is the same for every label map.

    Attributes:
        objects: A label, its name, or `all`.
        per: `frame` or `slice`, if each gets rows of its own.
        values: Those that the maps have between them, if they are to be named.
    """

    reading: Reading
    names: tuple[str, ...] = ()
    objects: str | None = None
    rules: Rules = Rules()
    per: str | None = None
    preview: bool = False
    max_memory: int | None = None
    values: frozenset[int] = frozenset()


@dataclass
class Measured:
    classes: list[Record]
    counted: "Counted | None" = None
    warnings: list[str] = field(default_factory=list)
    reasons: list[str] = field(default_factory=list)


@contextmanager
def _opened(job: Job, asked: Measuring) -> Iterator[LabelMap]:
    with reading.opened(job.input, Reading(asked.reading.axes)) as source:
        yield LabelMap(source.without_guessed_channels(), asked.max_memory)


def with_values(jobs: Sequence[Job], asked: Measuring) -> Measuring:
    """So that a name means one label in all the maps of other programs."""
    values = set[int]()
    for job in jobs if asked.names and len(jobs) > 1 else ():
        with suppress(FileProblem), _opened(job, asked) as labels:
            values.update(() if labels.classes else labels.counts)
    return replace(asked, values=frozenset(values))


def measure(job: Job, asked: Measuring) -> Measured:
    """With `objects`, it also writes their map to the job's output."""
    with _opened(job, asked) as labels, ExitStack() as stack:
        others = {
            role: Companion(path, role, labels.source, asked.max_memory, stack, reading=how)
            for role, how in (
                ("image", Reading(channels=asked.reading.channels)),
                ("parents", None),
            )
            if (path := job.companions.get(role))
        }
        image = others.get("image")
        labels.source = source = _with_pixel_size(labels, image, asked)
        if asked.names:
            labels.take_names(asked.names, asked.values)
        label, counted = _label_of_objects(labels, asked.objects), None
        axis = _axis_of_rows(source, asked.per)
        needs_places = (
            image or asked.per or (asked.objects and label in (None, *labels.classes[1:]))
        )
        masked = labels.masked_as_second(is_only_counted=not needs_places)
        if asked.objects:
            from segfcm._run.counting import count_objects

            counted = count_objects(
                labels, label, others, job, asked.rules, asked.preview, asked.max_memory
            )
        tallies = _tallies(labels, image, axis, is_foreground=bool(counted) and label is None)
    if masked:
        pixels = tallies[0].pixels
        pixels[labels.classes[1]] -= masked
        pixels[0] = pixels.get(0, 0) + masked
    found = Measured([], counted, [*labels.warnings, *source.warnings])
    found.warnings += [
        warning for each in (*others.values(), counted) if each for warning in each.warnings
    ]
    if said := pixel_sizes.in_words(source):
        (found.warnings if source.has_bare_resolution else found.reasons).append(said)
    label = 1 if counted and label is None else label
    present = {value for tally in tallies for value in tally.pixels}
    # A class that this map lacks still gets its row, unless the map's values are not its labels.
    rowed = present | set(labels.classes if {0, *labels.classes} >= present else ())
    rowed -= set() if 0 in labels.names or label == 0 else {0}
    if not rowed:
        found.warnings.append("it has no label but 0")
    if label is not None and label not in rowed:
        found.warnings.append(f"it has no pixel with the label {label}")
        rowed.add(label)
    for at, tally in enumerate(tallies):
        for row in _class_rows(tally, sorted(rowed), source, labels.names):
            row |= {asked.per: at} if asked.per else {}
            if counted and row["label"] == label:
                row["objects"] = counted.count(asked.per, at)
            found.classes.append(row)
    return found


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


def _with_pixel_size(labels: LabelMap, image: Companion | None, asked: Measuring) -> Source:
    """The user's, or what segfcm knew when it wrote the map, or the file's, or its image's."""
    source, stored = labels.source, labels.stored
    if given := asked.reading.spacing:
        source = overrides.with_spacing(source, given)
        return source if given.sizes else replace(source, spacing={})
    if "spacing" in stored and (not source.is_map or stored.get("size_origin") == overrides.GIVEN):
        is_same = (stored["unit"], stored["spacing"].keys()) == (source.unit, source.spacing.keys())
        if not (is_same and "affine" in source.geometry):
            kept = {k: v for k, v in source.geometry.items() if k != "affine"}
            kept |= {"affine": source.affine(stored["unit"])} if "affine" in source.geometry else {}
            source = replace(source, spacing=stored["spacing"], unit=stored["unit"], geometry=kept)
        source = replace(source, size_origin=stored.get("size_origin", source.size_origin))
    is_settled = (
        source.pixel_size or "affine" in source.geometry or source.size_origin == overrides.GIVEN
    )
    if image and image.source.pixel_size and not is_settled:
        like = image.source
        return replace(source, spacing=like.spacing, unit=like.unit, size_origin=like.size_origin)
    return source


def _tallies(
    labels: LabelMap, image: Companion | None, axis: int | None, is_foreground: bool
) -> list[ClassTally]:
    """One for each place along the `axis`, or one in all. A foreground is one class."""
    tallies = defaultdict[int, ClassTally](ClassTally)
    for box in labels.boxes():
        found, values = labels.read(box), image.read(box) if image else None
        found = (found != 0).view(np.uint8) if is_foreground else found
        if axis is None:
            tallies[0].add(found, values)
            continue
        for at, plane in enumerate(np.moveaxis(found, axis, 0)):
            own = None if values is None else np.moveaxis(values, axis + 1, 0)[at]
            tallies[at + (box[axis].start if box else 0)].add(plane, own)
    return [tallies[at] for at in sorted(tallies)]


def _class_rows(
    tally: ClassTally, labels: list[int], source: Source, names: dict[int, str]
) -> Iterator[Record]:
    labelled = sum(tally.pixels.get(label, 0) for label in labels)
    (each, unit), total = source.pixel_size or (1, "pixel"), math.fsum(tally.pixels.values())
    for label in labels:
        pixels, moments = tally.pixels.get(label, 0), tally.moments.get(label)
        row: Record = {"label": label, "name": names.get(label), "pixels": pixels}
        row |= {"share": 100 * pixels / max(labelled, 1), "size": pixels * each, "size_unit": unit}
        row["share_of_image"] = 100 * pixels / total
        columns = moments.columns() if moments else {}
        yield row | {name: _plain(value.item()) for name, value in columns.items()}


def _plain(value: Any) -> Any:
    return value if value == value else None
