"""What `measure` writes: the tables, and a histogram."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from segfcm._io.atomic import atomic_write
from segfcm._io.csv_files import write_table
from segfcm._io.format_table import head_of
from segfcm._run import ownership
from segfcm._run.measuring import Measured
from segfcm._run.outputs import SIZES_CHART
from segfcm._run.records import Record
from segfcm._text import SettingsError

# The columns that every table starts with.
_CLASSES = ("input", "label", "name", "pixels", "share", "size", "size_unit", "share_of_image")
_OBJECTS = ("input", "object", "pixels", "size", "size_unit", "equivalent_diameter", "length_unit")
_TABLES = {"classes.csv": _CLASSES, "objects.csv": _OBJECTS}


def check_free(folder: Path, with_objects: bool) -> None:
    """A table is segfcm's own if it starts with these columns."""
    for name in [*_TABLES, SIZES_CHART] if with_objects else ["classes.csv"]:
        is_ours = name in _TABLES and head_of(folder / name).startswith(
            ",".join(_TABLES[name]).encode()
        )
        if not (is_ours or ownership.is_free(folder / name)):
            raise SettingsError(
                f"{folder / name} is a file that segfcm did not write; "
                "choose another -o, or add --overwrite"
            )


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
    _draw_sizes(folder / SIZES_CHART, tables)
    return [folder / name for name in (*_TABLES, SIZES_CHART)]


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
