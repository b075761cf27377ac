"""What `measure` reads and writes: a job for each label map, the tables, and a histogram."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from segfcm._io.atomic import atomic_write
from segfcm._io.csv_files import write_table
from segfcm._io.format_table import head_of
from segfcm._io.source import FileProblem
from segfcm._run import ownership
from segfcm._run.finding import Finder
from segfcm._run.jobs import Job
from segfcm._run.matching import CompanionFinder, without_sidecars
from segfcm._run.measuring import Measured
from segfcm._run.outputs import SIDE_OUTPUTS
from segfcm._run.planning import Protected, distinct_outputs
from segfcm._run.records import Record
from segfcm._text import SettingsError

# The columns that every table starts with.
_CLASSES = ("input", "label", "name", "pixels", "share", "size", "size_unit", "share_of_image")
_OBJECTS = ("input", "object", "pixels", "size", "size_unit", "equivalent_diameter", "length_unit")
_TABLES = {"classes.csv": _CLASSES, "objects.csv": _OBJECTS}
_HISTOGRAM = "object_sizes.png"


def plan(
    inputs: Sequence[Path],
    image: Path | None,
    folder: Path,
    with_objects: bool,
    recursive: bool,
    overwrite: bool,
) -> list[Job]:
    """A job's output is the map of its objects."""
    found = Finder(recursive, [folder], own_outputs=True).find(inputs)
    found = without_sidecars(found, [], ("objects", *SIDE_OUTPUTS))
    found = [item for item in found if item.input.path.name != _HISTOGRAM] or found
    images = image and CompanionFinder(image, "image", recursive, is_alone=len(found) == 1)
    protected = Protected([*(item.input.path for item in found), *(images.files if images else ())])
    for name in [*_TABLES, _HISTOGRAM][: 3 if with_objects else 1]:
        is_ours = head_of(folder / name).startswith(",".join(_TABLES.get(name, "?")).encode())
        if not (overwrite or is_ours or ownership.is_free(folder / name)):
            raise SettingsError(
                f"{folder / name} is a file that segfcm did not write; "
                "choose another -o, or add --overwrite"
            )
    # These formats cannot number any count of objects, or are not written in one piece.
    suffixes = dict.fromkeys((".png", ".zarr"), ".tif")
    maps = [
        replace(i, stem=f"{i.stem}_objects", suffix=suffixes.get(i.suffix, i.suffix)) for i in found
    ]
    jobs, stems = [], Counter(item.stem for item in found)
    for item, path in zip(found, distinct_outputs(maps, folder, ()), strict=True):
        try:
            if item.problem:
                raise FileProblem(item.problem)
            if with_objects and (path in protected or not (overwrite or ownership.is_free(path))):
                raise ownership.foreign(path)
            companions = {"image": images.of(item, stems[item.stem] == 1)} if images else {}
            jobs.append(Job(item.input, path, companions))
        except FileProblem as problem:
            jobs.append(Job(item.input, path, problem=str(problem)))
    return jobs


def write_tables(folder: Path, done: dict[str, Measured]) -> list[Path]:
    """Returns what it wrote."""
    rows = [{"input": name} | row for name, found in done.items() for row in found.classes]
    with atomic_write(folder / "classes.csv") as file:
        write_table(file, list(dict.fromkeys([*_CLASSES, *(k for row in rows for k in row)])), rows)
    if not (tables := [found.objects for found in done.values() if found.objects]):
        return [folder / "classes.csv"]
    with atomic_write(folder / "objects.csv") as file:
        columns = dict.fromkeys([*_OBJECTS, *(name for table in tables for name in table)])
        write_table(file, list(columns), _object_rows(done))
    _draw_sizes(folder / _HISTOGRAM, tables)
    return [folder / name for name in (*_TABLES, _HISTOGRAM)]


def _object_rows(done: dict[str, Measured]) -> Iterator[Record]:
    for name, found in done.items():
        for values in zip(*(column.tolist() for column in found.objects.values()), strict=True):
            cells = zip(found.objects, values, strict=True)
            yield {"input": name} | {column: value for column, value in cells if value == value}


def _draw_sizes(path: Path, tables: list[dict[str, np.ndarray]]) -> None:
    """A histogram of the diameters, for each unit that they come in."""
    from segfcm._draw import charts, palette, panels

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
        chart = charts.histogram(counts[None], edges, palette.colors(1)[1:], (720, 280), middle)
        drawn.append([(caption, chart)])
    panels.save(path, panels.sheet(drawn))
