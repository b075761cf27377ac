"""From label maps to the tables of `measure`."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from segfcm._io import reading
from segfcm._io.aligned import AlignedFile, LabelMap, blamed_on
from segfcm._io.formats import is_zarr
from segfcm._io.options import ReadOptions
from segfcm._io.reading import with_spacing
from segfcm._io.source import GIVEN, FileProblem, Source
from segfcm._io.writing import atomic_write, header_pattern, write_table
from segfcm._measure.classes import ClassTally, Rules
from segfcm._run.jobs import Job
from segfcm._run.outputs import SIZES_CHART
from segfcm._run.records import Record
from segfcm._run.stamps import is_free
from segfcm._text import SettingsError, position_of

if TYPE_CHECKING:
    from segfcm._run.counting import Counted


_AXES = {"frame": 0, "slice": 1}


Table = dict[str, np.ndarray]
# The columns that every table starts with.
_CLASSES = ("input", "label", "name", "pixels", "share", "size", "size_unit", "share_of_image")
_OBJECTS = ("input", "object", "pixels", "size", "size_unit", "equivalent_diameter", "length_unit")
_PARENTS = ("input", "parent", "children")
_TABLES = {"classes.csv": _CLASSES, "objects.csv": _OBJECTS, "parents.csv": _PARENTS}
_FURTHER_COLUMNS = (
    r"(mean|sd|min|max|sum)_\d+",
    r"(centroid|start|stop)_[zyx]",
    r"(major|middle|minor)_axis",
    *("touches_border", "objects", "parent", "frame", "slice", "image"),
)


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
    preview: bool = False
    max_memory: int | None = None
    values: frozenset[int] = frozenset()


@dataclass
class Measured:
    classes: list[Record]
    counted: "Counted | None" = None
    warnings: list[str] = field(default_factory=list)
    reasons: list[str] = field(default_factory=list)
    image: dict[str, str] = field(default_factory=dict)  # the column, if there are intensities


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


def measure(job: Job, asked: Measuring) -> Measured:
    """With `objects`, it also writes their map to the job's output."""
    with _opened(job, asked) as labels, ExitStack() as stack:
        others, like = dict[str, AlignedFile](), labels.source
        if path := job.companions.get("image"):
            like, how = (
                _over_time(like, path, asked.per),
                ReadOptions(channels=asked.reading.channels),
            )
            others["image"] = AlignedFile(path, "image", like, asked.max_memory, stack, reading=how)
        if path := job.companions.get("parents"):
            others["parents"] = AlignedFile(path, "parents", labels.source, asked.max_memory, stack)
        if like is not labels.source:
            asked = replace(asked, per=asked.per or "frame")
        image = others.get("image")
        labels.source = source = _with_pixel_size(labels, image, asked)
        if asked.names:
            labels.take_names(asked.names, asked.values)
        label, counted = _label_of_objects(labels, asked.objects), None
        axis = _axis_of_rows(like, asked.per)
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
    found.image = {"image": str(job.companions["image"])} if image else {}
    found.warnings += [
        warning for each in (*others.values(), counted) if each for warning in each.warnings
    ]
    if said := source.size_in_words:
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
    frames = 1 if asked.per == "frame" else like.size("t")
    found.reasons += filter(None, [source.time_in_words(frames)])
    for at, tally in enumerate(tallies):
        for row in _class_rows(tally, sorted(rowed), source, labels.names, frames):
            row |= {asked.per: at} if asked.per else {}
            if counted and row["label"] == label:
                row["objects"] = counted.count(asked.per, at)
            found.classes.append(row | found.image)
    return found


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
    source, stored = labels.source, labels.stored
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
    (each, unit), total = source.pixel_size or (1, "pixel"), math.fsum(tally.pixels.values())
    for label in labels:
        pixels, moments = tally.pixels.get(label, 0), tally.moments.get(label)
        row: Record = {"label": label, "name": names.get(label), "pixels": pixels}
        row |= {"share": 100 * pixels / max(labelled, 1), "size_unit": unit}
        row["size"] = pixels * each / frames if source.pixel_size else pixels
        row["share_of_image"] = 100 * pixels / total
        columns = moments.columns() if moments else {}
        yield row | {name: _plain(value.item()) for name, value in columns.items()}


def _plain(value: Any) -> Any:
    return value if value == value else None


def check_free(folder: Path, with_objects: bool, with_parents: bool) -> None:
    names = [
        "classes.csv",
        *["objects.csv", SIZES_CHART] * with_objects,
        *["parents.csv"] * with_parents,
    ]
    for path in (folder / name for name in names):
        first = _TABLES.get(path.name)
        if not is_free(path, header_pattern(first, _FURTHER_COLUMNS) if first else None):
            raise SettingsError(
                f"{path} is not as segfcm wrote it; choose another -o, or add --overwrite"
            )


def left_from_earlier(folder: Path, written: list[Path]) -> list[Path]:
    """Tables that lie beside those of this run, and may not fit them."""
    paths = (folder / name for name in _TABLES)
    return [path for path in paths if path not in written and path.is_file()]


def write_tables(folder: Path, done: dict[str, Measured]) -> list[Path]:
    """Returns what it wrote."""
    rows = [{"input": name} | row for name, found in done.items() for row in found.classes]
    written = [_write(folder / "classes.csv", rows, rows)]
    objects = {
        name: found.counted.objects
        | {
            head: np.full(len(found.counted.objects["object"]), text, object)
            for head, text in found.image.items()
        }
        for name, found in done.items()
        if found.counted
    }
    parents = {n: f.counted.parents for n, f in done.items() if f.counted and f.counted.parents}
    for name, tables in (("objects.csv", objects), ("parents.csv", parents)):
        written += [_write(folder / name, tables.values(), _rows(tables))] if tables else []
    if objects:
        _draw_sizes(folder / SIZES_CHART, [*objects.values()])
        written.append(folder / SIZES_CHART)
    return written


def _write(path: Path, columns: Iterable[Iterable[str]], rows: Iterable[Record]) -> Path:
    heads = dict.fromkeys(chain(_TABLES[path.name], *columns))
    with atomic_write(path) as file:
        write_table(file, sorted(heads, key="image".__eq__), rows)
    return path


def _rows(tables: Mapping[str, Table]) -> Iterator[Record]:
    for name, table in tables.items():
        for values in zip(*(column.tolist() for column in table.values()), strict=True):
            cells = zip(table, values, strict=True)
            yield {"input": name} | {column: value for column, value in cells if value == value}


def _draw_sizes(path: Path, tables: list[Table]) -> None:
    """A histogram of the diameters, for each unit that they come in."""
    from segfcm._pages import palette
    from segfcm._pages.drawing import histogram, save_picture, sheet

    diameters, units = (
        np.concatenate([table[name] for table in tables])
        for name in ("equivalent_diameter", "length_unit")
    )
    drawn = []
    for unit in sorted(set(units)) or ["pixel"]:
        own = diameters[units == unit]
        bins = int(np.clip(2 * len(own) ** 0.5, 10, 80))
        counts, edges = np.histogram(own, bins, (0, own.max(initial=0) * 1.02 or 1))
        middle = [float(np.median(own))] if own.size else []
        caption = f"{len(own)} objects by equivalent diameter ({unit}); the tallest bar has "
        caption += f"{counts.max()}" + "".join(
            f", and the line is the median, {m:.3g}" for m in middle
        )
        chart = histogram(counts[None], edges, palette.colors(1)[1:], (720, 280), middle)
        drawn.append([(caption, chart)])
    save_picture(path, sheet(drawn))
