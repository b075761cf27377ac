"""The tables that `measure` and `count` write. Each has its columns declared once."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import IO

from segfcm._io.writing import atomic_write, header_pattern, write_table
from segfcm._measure.columns import COLUMNS, Column, Table
from segfcm._run.outputs import SIZES_CHART
from segfcm._run.records import Record
from segfcm._run.reports import TableForm
from segfcm._run.stamps import is_free
from segfcm._text import SettingsError

_IMAGES_VERSION = 1
_INPUT = Column("input", "the file")
_FRAME = Column("frame", "the time point, from 0")
CLASSES = (
    _INPUT,
    Column("label", "the class's number"),
    Column("name", "its name"),
    Column("pixels", "its pixels"),
    Column("share", "their percent of the labelled pixels"),
    Column("size", "its area or volume"),
    Column("size_unit", "the unit of sizes"),
    Column("share_of_image", "its percent of all the pixels"),
    Column("mean_{channel}", "its mean value"),
    Column("sd_{channel}", "the standard deviation"),
    _FRAME,
    Column("slice", "the slice, from 0"),
    Column("objects", "how many objects it has"),
    Column("image", "the file of --image"),
)
IMAGES = (
    _INPUT,
    Column("count", "its objects"),
    Column("dropped", "the pieces that were left out"),
    Column("share", "the objects' percent of the labelled pixels"),
    Column("density", "objects for each unit of labelled area or volume"),
    Column("d10", "the equivalent diameter that a tenth of the objects are below"),
    Column("d50", "the median diameter"),
    Column("d90", "the diameter that nine tenths are below"),
    Column("density_unit", "the unit of the density"),
    Column("length_unit", "the unit of the diameters"),
    Column("positives", "its positive objects"),
    Column("positive_percent", "their percent of the count"),
    Column("warnings", "as a JSON list"),
    Column("error", "why it has no count"),
    Column("version", "that of this table's format"),
    Column("page", "the page or scene of its file, from 1"),
    _FRAME,
)
PARENTS = (
    _INPUT,
    Column("parent", "its number in the map of --within"),
    Column("children", "the objects that lie in it"),
    _FRAME,
)
# For each file: its columns, and the last of those that it always has.
_TABLES = {
    "classes.csv": (CLASSES, "share_of_image"),
    "objects.csv": (COLUMNS, "length_unit"),
    "images.csv": (IMAGES, "version"),
    "parents.csv": (PARENTS, "children"),
}
OF_OBJECTS = ("objects.csv", "images.csv", SIZES_CHART)


def _first_columns(name: str) -> list[str]:
    columns, last = _TABLES[name]
    names = [column.name for column in columns]
    return names[: names.index(last) + 1]


def _header(name: str) -> str:
    return header_pattern(_first_columns(name), [column.pattern for column in _TABLES[name][0]])


def check_free(folder: Path, names: Iterable[str]) -> None:
    """A table is segfcm's own as long as nobody has added a column to it."""
    for name in names:
        if not is_free(folder / name, _header(name) if name in _TABLES else None):
            raise SettingsError(
                f"{folder / name} is not as segfcm wrote it; choose another -o, or add --overwrite"
            )


def left_from_earlier(folder: Path, written: Sequence[Path]) -> list[Path]:
    """Tables that lie beside those of this run, and may not fit them."""
    paths = (folder / name for name in _TABLES)
    return [path for path in paths if path not in written and path.is_file()]


def write_classes(folder: Path, records: Sequence[Record]) -> Path:
    rows = [_origin(record) | row for record in records for row in record.get("classes", ())]
    return _write(folder / "classes.csv", rows, rows)


def write_objects(folder: Path, records: Sequence[Record]) -> list[Path]:
    """From the records' `_counted`. An input that failed has a row too, in images.csv."""
    from segfcm._pages.drawing import save_picture
    from segfcm._pages.object_pictures import draw_sizes

    done = [record for record in records if "_counted" in record]
    objects = [(_origin(record), record["_counted"].objects) for record in done]
    parents = [(_origin(r), r["_counted"].parents) for r in done if r["_counted"].parents]
    written = [_write_columns(folder / "objects.csv", objects)]
    written.append(folder / "images.csv")
    with atomic_write(written[-1]) as file:
        _write_images(file, records)
    if parents:
        written.append(_write_columns(folder / "parents.csv", parents))
    save_picture(folder / SIZES_CHART, draw_sizes([table for _, table in objects]))
    return [*written, folder / SIZES_CHART]


def _origin(record: Record) -> Record:
    return {key: record[key] for key in ("input", "page") if key in record}


def _write_images(file: IO[bytes], records: Sequence[Record]) -> None:
    rows = [row for record in records for row in _image_rows(record)]
    write_table(file, _heads("images.csv", rows), rows)


IMAGES_FORM = TableForm(_write_images, _header("images.csv"))


def _image_rows(record: Record) -> list[Record]:
    common = _origin(record) | {"version": _IMAGES_VERSION}
    if "error" in record:
        return [common | {"error": record["error"]}]
    common["warnings"] = record["warnings"] or None
    return [common | row for row in record["_counted"].images]


def _write_columns(path: Path, tables: Sequence[tuple[Record, Table]]) -> Path:
    def rows() -> Iterator[Record]:
        for origin, table in tables:
            for values in zip(*(column.tolist() for column in table.values()), strict=True):
                cells = zip(table, values, strict=True)
                yield origin | {name: value for name, value in cells if value == value}

    return _write(path, (chain(origin, table) for origin, table in tables), rows())


def _write(path: Path, columns: Iterable[Iterable[str]], rows: Iterable[Record]) -> Path:
    with atomic_write(path) as file:
        write_table(file, _heads(path.name, columns), rows)
    return path


def _heads(name: str, columns: Iterable[Iterable[str]]) -> list[str]:
    """In the order of their declaration. Those of one axis or channel stay together."""
    declared = _TABLES[name][0]

    def place(head: str) -> tuple[int, int, int]:
        at = next(at for at, each in enumerate(declared) if re.fullmatch(each.pattern, head))
        if head.startswith(("start_", "stop_")):
            return at - head.startswith("stop_"), "zyx".index(head[-1]), at
        if "{channel}" not in declared[at].name:
            return at, 0, 0
        first = next(at for at, each in enumerate(declared) if "{channel}" in each.name)
        return first, int(head.rpartition("_")[2]), at

    return sorted(dict.fromkeys(chain(_first_columns(name), *columns)), key=place)
