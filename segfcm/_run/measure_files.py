"""What `measure` writes: the tables, and a histogram."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path

import numpy as np

from segfcm._io.atomic import atomic_write
from segfcm._io.csv_files import header_pattern, write_table
from segfcm._run import ownership
from segfcm._run.measuring import Measured
from segfcm._run.outputs import SIZES_CHART
from segfcm._run.records import Record
from segfcm._text import SettingsError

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
    *("touches_border", "objects", "parent", "frame", "slice"),
)


def check_free(folder: Path, with_objects: bool, with_parents: bool) -> None:
    names = [
        "classes.csv",
        *["objects.csv", SIZES_CHART] * with_objects,
        *["parents.csv"] * with_parents,
    ]
    for path in (folder / name for name in names):
        first = _TABLES.get(path.name)
        if not ownership.is_free(path, header_pattern(first, _FURTHER_COLUMNS) if first else None):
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
    objects = {name: found.counted.objects for name, found in done.items() if found.counted}
    parents = {n: f.counted.parents for n, f in done.items() if f.counted and f.counted.parents}
    for name, tables in (("objects.csv", objects), ("parents.csv", parents)):
        written += [_write(folder / name, tables.values(), _rows(tables))] if tables else []
    if objects:
        _draw_sizes(folder / SIZES_CHART, [*objects.values()])
        written.append(folder / SIZES_CHART)
    return written


def _write(path: Path, columns: Iterable[Iterable[str]], rows: Iterable[Record]) -> Path:
    with atomic_write(path) as file:
        write_table(file, [*dict.fromkeys(chain(_TABLES[path.name], *columns))], rows)
    return path


def _rows(tables: Mapping[str, Table]) -> Iterator[Record]:
    for name, table in tables.items():
        for values in zip(*(column.tolist() for column in table.values()), strict=True):
            cells = zip(table, values, strict=True)
            yield {"input": name} | {column: value for column, value in cells if value == value}


def _draw_sizes(path: Path, tables: list[Table]) -> None:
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
