"""From a label map to the rows of its classes and objects."""

import math
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal

import numpy as np

from segfcm._image.image import Array, Box
from segfcm._image.tiles import boxes
from segfcm._io import memory, overrides, reading
from segfcm._io.choices import Reading
from segfcm._io.companions import Companion, as_plane
from segfcm._io.source import FileProblem, Output, Source
from segfcm._io.writing import write
from segfcm._measure.classes import ClassTally
from segfcm._run import records
from segfcm._run.jobs import Job
from segfcm._run.records import Record
from segfcm._text import position_of

_BOX_SIDES = {2: (1, 1, 2048, 2048), 3: (1, 128, 128, 256)}  # by rank
_MOST_WHOLE = 1 << 22  # pixels; more are read box by box, where the file allows that
_OBJECT_BYTES, _SPLIT_BYTES = 64, 160  # for each pixel


@dataclass(frozen=True)
class Measuring:
    """What is the same for every label map. `objects` is a label, or its name."""

    reading: Reading
    names: tuple[str, ...] = ()
    objects: str | None = None
    split: bool = False
    fill_holes: bool = False
    min_size: int | Literal["auto"] | None = None
    drop_border: bool = False
    max_memory: int | None = None


@dataclass
class Measured:
    classes: list[Record]
    objects: dict[str, Array] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def measure(job: Job, asked: Measuring) -> Measured:
    """With `objects`, it also writes their map to the job's output."""
    with ExitStack() as stack:
        source = stack.enter_context(reading.opened(job.input, Reading(asked.reading.axes)))
        stored, source = records.restored(source.record), source.without_guessed_channels()
        if source.lossy:
            raise FileProblem("it is a JPEG, whose values are no labels; give the PNG or TIFF")
        image = None
        if path := job.companions.get("image"):
            channels = Reading(channels=asked.reading.channels)
            image = Companion(path, "image", source, asked.max_memory, stack, reading=channels)
        source = _with_pixel_size(source.with_indices(must_number=True), stored, image, asked)
        names = dict(zip(stored.get("label_values", ()), stored.get("names") or (), strict=False))
        names = dict(enumerate(asked.names, 1)) or names
        found = Measured(
            [],
            warnings=[*map(str, stored.get("warnings") or ()), *(image.warnings if image else ())],
        )
        if asked.objects:
            label = _label_of(asked.objects, names)
            found.objects = _objects(source, image, label, job.output, asked)
        tally = ClassTally()
        for box in _boxes(source, asked.max_memory):
            tally.add(_labels(source, box), image.read(box) if image else None)
    # A class that this image lacks still gets its row, unless the map's values are not its labels.
    known = stored.get("label_values") or ()
    tally.pixels |= {
        n: 0 for n in known if n not in tally.pixels and {0, *known} >= set(tally.pixels)
    }
    found.classes = _class_rows(tally, source, names)
    if not found.classes:
        found.warnings.append("it has no label but 0")
    if asked.objects:
        if not (row := next((row for row in found.classes if row["label"] == label), None)):
            found.warnings.append(f"it has no pixel with the label {label}")
            found.classes.append(row := _class_row(label, 0, 1, source, names))
        row["objects"] = len(found.objects["object"])
    return found


def _with_pixel_size(
    source: Source, stored: Record, image: Companion | None, asked: Measuring
) -> Source:
    """The user's, or what segfcm knew when it wrote the map, or the file's, or its image's."""
    if asked.reading.spacing:
        return overrides.with_spacing(source, asked.reading.spacing)
    if "spacing" in stored and (stored["unit"] != source.unit or "affine" not in source.geometry):
        kept = {k: v for k, v in source.geometry.items() if k != "affine"}
        kept |= {"affine": source.affine(stored["unit"])} if "affine" in source.geometry else {}
        source = replace(source, spacing=stored["spacing"], unit=stored["unit"], geometry=kept)
    if image and image.source.pixel_size and not (source.pixel_size or "affine" in source.geometry):
        return replace(source, spacing=image.source.spacing, unit=image.source.unit)
    return source


def _label_of(word: str, names: dict[int, str]) -> int:
    if (at := position_of(word, [*names.values()])) is not None:
        return [*names][at]
    if not word.isdecimal():
        known = f", or one of {', '.join(names.values())}" if names else ""
        raise FileProblem(f"it has no class called {word}; give --objects a label{known}")
    return int(word)


def _boxes(source: Source, limit: int | None) -> list[Box | None]:
    if source.lazy and math.prod(source.extent) > _MOST_WHOLE and find_spec("zarr"):
        return list(boxes(source.extent, _BOX_SIDES[source.rank]))
    reading.check_memory(source, limit)
    return [None]


def _labels(source: Source, box: Box | None) -> Array:
    """Whole numbers. What is transparent or no number is 0; a color is its hexadecimal code."""
    values, visible = source.read(box)
    if len(values) == 3 and np.all(values == values[:1]):
        values = values[:1]
    labels = as_plane(values, None, "labels")
    if labels.dtype.kind == "f":
        labels = np.nan_to_num(labels, posinf=0, neginf=0)
        if np.any(labels % 1):
            raise FileProblem(
                "its values are not whole numbers; give a label map, as segment writes"
            )
    labels = labels.astype(
        {"f": np.int64, "b": np.uint8}.get(labels.dtype.kind, labels.dtype), copy=False
    )
    return labels if visible is None else labels * visible


def _class_rows(tally: ClassTally, source: Source, names: dict[int, str]) -> list[Record]:
    labelled, rows = sum(n for label, n in tally.pixels.items() if label), []
    for label in sorted(tally.pixels.keys() - {0}):
        rows.append(_class_row(label, tally.pixels[label], labelled, source, names))
        if moments := tally.moments.get(label):
            rows[-1] |= {name: _plain(value.item()) for name, value in moments.columns().items()}
    return rows


def _class_row(
    label: int, pixels: int, labelled: int, source: Source, names: dict[int, str]
) -> Record:
    each, unit = source.pixel_size or (1, "pixel")
    row: Record = {"label": label, "name": names.get(label), "pixels": pixels}
    row |= {"share": 100 * pixels / max(labelled, 1), "size": pixels * each, "size_unit": unit}
    return row | {"share_of_image": 100 * pixels / math.prod(source.extent)}


def _plain(value: Any) -> Any:
    return value if value == value else None


def _objects(
    source: Source, image: Companion | None, label: int, path: Path, asked: Measuring
) -> dict[str, Array]:
    """Each time point has objects of its own."""
    from segfcm._measure.objects import measure_objects
    from segfcm._measure.splitting import numbered_objects

    need = math.prod(source.extent) * (_SPLIT_BYTES if asked.split else _OBJECT_BYTES)
    if need > (limit := asked.max_memory or memory.machine_memory()):
        raise FileProblem(
            f"its objects need {memory.spoken_size(need)} of memory, and the limit is "
            f"{memory.spoken_size(limit)}; raise --max-memory, or leave out --objects"
        )
    flat = () if source.rank == 3 else (0,)
    steps, unit = np.array(source.steps[len(flat) :]), source.unit if source.pixel_size else None
    steps = steps if unit else steps / steps.min()
    how = asked.split, asked.fill_holes, asked.min_size, asked.drop_border
    regions, values = _labels(source, None) == label, image.read() if image else None
    numbers, tables, count = np.zeros(regions.shape, np.int32), [], 0
    for frame, region in enumerate(regions):
        own = numbered_objects(region[flat], steps.tolist(), *how)
        seen = None if values is None else values[:, frame].reshape(-1, *own.shape)
        table = measure_objects(own, steps.tolist(), seen).table
        table["object"], numbers[frame] = table["object"] + count, np.where(own, own + count, 0)
        tables.append(
            table | ({"frame": np.full(len(table["object"]), frame)} if len(regions) > 1 else {})
        )
        count += len(table["object"])
    narrow = numbers.astype(np.uint16 if count < 1 << 16 else np.uint32)
    write(path, Output(narrow[None], source, has_no_data=True))
    found = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    found["size"] = found["size"] if unit else found["pixels"]
    units = {"size_unit": (source.pixel_size or (1, "pixel"))[1], "length_unit": unit or "pixel"}
    return found | {name: np.full(count, text, object) for name, text in units.items()}
