"""Marks from a CSV file of points."""

from collections.abc import Sequence

import numpy as np

from segfcm._image.image import Array
from segfcm._io.source import FileProblem
from segfcm._io.tables import cells
from segfcm._io.tables.layout import recognize
from segfcm._settings import MAX_CLASSES


def read_points(data: bytes, extent: Sequence[int], names: Sequence[str]) -> tuple[Array, Array]:
    """Places (n, 3) within `extent` (z, y, x), and their labels, which `names` may spell."""
    layout = recognize(data, None)
    heads = [head.strip().lower() for head in layout.header or ()]
    rank = 3 if extent[0] > 1 else 2
    napari = {f"axis-{i}": axis for i, axis in enumerate("zyx"[-rank:])}
    heads = [(napari | {"class": "label"}).get(head, head) for head in heads]
    if missing := [name for name in (*"xyz"[:rank], "label") if name not in heads]:
        columns = ", ".join("xyz"[:rank])
        raise FileProblem(f"it has no column {missing[0]}; name its columns {columns} and label")
    mark, places, labels = "." if layout.delimiter == "," else None, [], []
    for line, row in layout.rows():
        texts = dict(zip(heads, (cell.strip() for cell in row), strict=False))
        place = [_number(texts[axis], mark) for axis in "zyx"[-rank:]]
        if not all(-0.5 <= at < size for at, size in zip(place, extent[-rank:], strict=True)):
            sizes = " x ".join(map(str, extent[::-1][:rank]))
            raise FileProblem(f"line {line} has no point inside the {sizes} pixels; count from 0")
        text = texts["label"]
        label = names.index(text) + 1 if text in names else _number(text, mark)
        if not (1 <= label <= MAX_CLASSES and label == int(label)):
            raise FileProblem(
                f"line {line} has the label {text[:40]!r}; use numbers from 1, or words of --names"
            )
        places.append([0] * (3 - rank) + place)
        labels.append(label)
    nearest = np.rint(np.reshape(places, (-1, 3))).astype(int).clip(0, np.subtract(extent, 1))
    return nearest, np.array(labels, np.uint16)


def _number(cell: str, mark: str | None) -> float:
    """Coordinates have no separators of thousands, so any comma is a decimal mark."""
    value = cells.number(cell, mark or ("," if "," in cell else "."))
    return np.nan if value is None else value
