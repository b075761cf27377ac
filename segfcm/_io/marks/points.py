"""Marks from a CSV file of points."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from segfcm._image.image import Array
from segfcm._io.source import FileProblem, Source
from segfcm._io.tables import cells
from segfcm._io.tables.layout import recognize
from segfcm._settings import MAX_CLASSES
from segfcm._text import position_of

_SYNONYMS = {"class": "label", "frame": "t", "time": "t"}


def read_points(data: bytes, like: Source, names: Sequence[str]) -> tuple[Array, Array]:
    """Places (n, 4) along t, z, y and x in the image, and labels, which `names` may spell."""
    layout, extent = recognize(data, None), dict(zip("tzyx", like.extent, strict=True))
    if layout.header:  # every row below it is a point, however it looks
        rows = (row for _, row in layout.all_rows())
        above = (at for at, row in enumerate(rows) if row[:2] == layout.header[:2])
        layout = replace(layout, skip=1 + next(above, layout.skip - 1))
    heads = [head.strip().lower() for head in layout.header or ()]
    renamed = _SYNONYMS | _napari_axes(heads, like)
    heads = [head if renamed.get(head) in heads else renamed.get(head, head) for head in heads]
    needed = "xyz"[: like.rank]
    if missing := [name for name in (*needed, "label") if name not in heads]:
        columns = ", ".join(needed)
        raise FileProblem(f"it has no column {missing[0]}; name its columns {columns} and label")
    axes = needed + "t" * ("t" in heads and extent["t"] > 1)
    mark, places, labels = "." if layout.delimiter == "," else None, [], []
    for line, row in layout.rows():
        texts = dict(zip(heads, (cell.strip() for cell in row), strict=False))
        place = {axis: _number(texts[axis], mark) for axis in axes}
        for axis in axes:
            if np.isnan(place[axis]):
                cell = repr(texts[axis][:40]) if texts[axis] else "nothing"
                raise FileProblem(f"line {line} has {cell} under {axis}; give a number there")
        if not all(-0.5 <= place[axis] < extent[axis] for axis in axes):
            sizes = " x ".join(str(extent[axis]) for axis in axes)
            raise FileProblem(f"line {line} has no point inside the {sizes} pixels; count from 0")
        text = texts["label"]
        at = position_of(text, names)
        label = _number(text, mark) if at is None else at + 1
        if not (1 <= label <= MAX_CLASSES and label == int(label)):
            raise FileProblem(
                f"line {line} has the label {text[:40]!r}; use numbers from 1, or words of --names"
            )
        places.append([place.get(axis, 0) for axis in "tzyx"])
        labels.append(label)
    nearest = np.rint(np.reshape(places, (-1, 4))).astype(int).clip(0, np.subtract(like.extent, 1))
    return nearest, np.array(labels, np.uint16)


def _napari_axes(heads: Sequence[str], like: Source) -> dict[str, str]:
    """Its columns `axis-0` and so on are the image's axes, of which y and x come last."""
    count = sum(bool(re.fullmatch(r"axis-\d", head)) for head in heads)
    long = "".join(axis for axis in "tz" if like.size(axis) > 1) + "yx"
    for axes in (long, like.axes, long[-like.rank :]):
        if count in (0, len(axes)):
            return {f"axis-{number}": axis for number, axis in enumerate(axes)}
    raise FileProblem(
        f"it has {count} axis columns, but the image has the axes {long}; name them so"
    )


def _number(cell: str, mark: str | None) -> float:
    """Coordinates have no separators of thousands, so any comma is a decimal mark."""
    value = cells.number(cell, mark or ("," if "," in cell else "."))
    return np.nan if value is None else value
