"""The shape of a table's text: its encoding, delimiter, title rows and header."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

from segfcm._io.source import FileProblem
from segfcm._io.tables.cells import is_number, is_text

Row = list[str]
_DELIMITERS = "\t;|, "
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOK = 200  # rows from which the layout is judged


@dataclass(frozen=True)
class Layout:
    """The rows of data start after `skip` rows that are not empty, of which one may be `header`."""

    data: bytes
    encoding: str
    delimiter: str = ","
    header: Row | None = None
    skip: int = 0
    width: int = 0

    def all_rows(self) -> Iterator[tuple[int, Row]]:
        """Each row that is not empty, with its line number."""
        text = io.TextIOWrapper(io.BytesIO(self.data), self.encoding, newline="")
        lines = (line.strip() for line in text) if self.delimiter == " " else text
        rows = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        previous = 0
        try:
            for row in rows:
                # No cell of a table of numbers runs over this many lines.
                if rows.line_num - previous > 20:
                    raise csv.Error("a quote is never closed")
                previous = rows.line_num
                if "".join(row).strip(" \t\xa0\x1a"):
                    yield previous, row
        except csv.Error as error:
            raise FileProblem(
                f"line {previous + 1} cannot be read ({error}); mend its quotes"
            ) from None

    def rows(self) -> Iterator[tuple[int, Row]]:
        """The rows of data, each `width` cells long."""
        for line, row in islice(self.all_rows(), self.skip, None):
            if len(row) != self.width:
                if "".join(row[self.width :]).strip():
                    raise FileProblem(
                        f"line {line} has {len(row)} cells, but the table has {self.width}; "
                        f"put quotes around cells that hold {self.delimiter!r}"
                    )
                row = (row + [""] * self.width)[: self.width]
            yield line, row


def recognize(data: bytes, has_header: bool | None) -> Layout:
    if not data.strip():
        raise FileProblem("it is empty; save the table again")
    layout = Layout(data, _encoding(data))
    start = data[:64].decode(layout.encoding, "ignore")
    named = re.match(r'"?sep=(.)"?[\r\n]', start)
    options = [replace(layout, delimiter=mark) for mark in (named[1] if named else _DELIMITERS)]
    layout = max(options, key=_fitness)
    rows = [row for _, row in islice(layout.all_rows(), _LOOK)]
    body = rows[len(rows) // 2 :]
    numeric = [
        i
        for i in range(max(map(len, rows), default=0))
        if sum(is_number(row[i]) - is_text(row[i]) for row in body if i < len(row)) > 0
    ]
    if not numeric:
        raise FileProblem("it has no column of numbers; give a CSV file with at least one")
    width = Counter(map(_filled_width, body)).most_common(1)[0][0]
    first = _first_data_row(rows, numeric, width)
    above = [i for i in range(first) if 2 * _filled(rows[i]) > width and not _is_remark(rows[i])]
    header = next(
        (i for i in above if _filled(rows[i]) == max(_filled(rows[j]) for j in above)), None
    )
    if width == 1 and above:
        header = above[-1]
    if header is None and (
        has_header or (has_header is None and _counts_up(rows[first:], numeric))
    ):
        header, first = first, first + 1
    if has_header is False:
        header = None
    if header is None and layout.delimiter == "," and _is_one_column(rows, first):
        return replace(layout, delimiter=";", header=rows[first - 1], skip=first, width=1)
    usual = Counter(map(len, body)).most_common(1)[0][0]
    ordinary = [row for row in rows[first:] if len(row) <= usual]
    width = max(
        map(_filled_width, ordinary + ([] if header is None else [rows[header]])), default=width
    )
    names = None if header is None else rows[header]
    if names and len(names) == width - 1 and all(len(row) == width for row in body):
        names = ["", *names]  # R writes no name over the row names
    names = names and (names + [""] * width)[:width]
    return replace(layout, header=names, skip=first, width=width)


def _is_one_column(rows: list[Row], first: int) -> bool:
    """Whether one name stands over numbers whose decimal commas look like delimiters."""
    numbers = (re.fullmatch(r"-?\d+(,\d+)?", ",".join(row)) for row in rows[first:])
    return first > 0 and len(rows[first - 1]) == 1 and all(numbers)


def _encoding(data: bytes) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            candidates = [name]
            break
    else:
        candidates = ["utf-8", "cp1252", "latin-1"]
        if data[:200].count(0) > 4 or data.startswith((b"PK\x03\x04", b"\x1f\x8b")):
            even, odd = data[:200:2].count(0), data[1:200:2].count(0)
            wide = min(even, odd) == 0 and 3 * max(even, odd) > len(data[:200])
            candidates = ["utf-16-be" if even else "utf-16-le"] if wide else []
    for name in candidates:
        decoder = codecs.getincrementaldecoder(name)()
        try:
            for at in range(0, len(data), 1 << 20):
                decoder.decode(data[at : at + (1 << 20)], final=at + (1 << 20) >= len(data))
        except UnicodeDecodeError:
            continue
        return name
    raise FileProblem("it is not a text table; export it as CSV")


def _fitness(layout: Layout) -> float:
    """The share of cells that are numbers in rows of one width. A comma may be a decimal mark."""
    try:
        rows = [row for _, row in islice(layout.all_rows(), 60)]
    except FileProblem:
        return -1
    rows = rows[len(rows) // 3 :]
    if not rows:
        return -1
    width, times = Counter(map(len, rows)).most_common(1)[0]
    cells = [cell for row in rows for cell in row]
    numbers = sum(map(is_number, cells)) / len(cells)
    rare = layout.delimiter in "\t;|"
    if width == 1:
        return 0.9 * numbers * (layout.delimiter == ",")
    return (numbers > 0) * (times / len(rows)) * (2 * rare + (layout.delimiter == ",") + numbers)


def _filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _filled_width(row: Row) -> int:
    return max((i + 1 for i, cell in enumerate(row) if cell.strip()), default=0)


def _is_remark(row: Row) -> bool:
    return row[0].startswith("sep=")


def _first_data_row(rows: list[Row], numeric: list[int], width: int) -> int:
    """The first with numbers where the table has them, unless it is a short line above a header."""

    def balance(row: Row) -> int:
        return sum(is_number(row[i]) - is_text(row[i]) for i in numeric if i < len(row))

    def wordy(row: Row) -> bool:
        return any(is_text(row[i]) for i in numeric if i < len(row)) and balance(row) <= 0

    for at, row in enumerate(rows):
        if not wordy(row):
            heading = (
                r for r in rows[at + 1 : at + 8] if wordy(r) and _filled(r) >= max(width - 1, 2)
            )
            if _filled(row) >= width - (width > 3) or next(heading, None) is None:
                return at
    return 0


def _counts_up(rows: list[Row], numeric: list[int]) -> bool:
    """Whether the first row alone is 0, 1, 2 or 2021, 2022: names that happen to be numbers."""

    def run(row: Row) -> bool:
        cells = [row[i].strip() for i in numeric if i < len(row) and row[i].strip()]
        values = [int(cell) for cell in cells if cell.isdecimal()]
        return len(values) == len(cells) > 1 and values == list(
            range(values[0], values[0] + len(values))
        )

    whole = all(row[i].strip().isdecimal() for row in rows[1:] for i in numeric[1:] if i < len(row))
    return (
        len(rows) > 2
        and run(rows[0])
        and not any(map(run, rows[1:]))
        and (len(numeric) > 3 or not whole)
    )
