"""How a table is written: its numbers' spelling, its delimiter, title rows and header."""

import csv
import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

from segfcm._io.source import FileProblem

MISSING = frozenset(
    {"", "?", "-", "–", "—", ".", "na", "n/a", "n.a.", "nan", "null", "none", "nil"}
    | {"#n/a", "#div/0!", "#value!", "#num!", "#ref!", "inf", "-inf"}
)
_SPACES = " \xa0\u202f\u2009'’"
_CURRENCIES = "$€£¥"
_PLAIN = r"[-+]?(\d+M?\d*|M\d+)([eE][-+]?\d+)?"
_GROUPED = r"[-+]?[1-9]\d{0,2}(([GS]\d{3})+|([GS]\d\d)+[GS]\d{3})(M\d*)?"
_SPELLINGS = {
    mark: re.compile(
        f"{_PLAIN}|{_GROUPED}".replace("M", re.escape(mark)).replace("GS", group + _SPACES)
    )
    for mark, group in ((".", ","), (",", "."))
}


Row = list[str]
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_PADDING = re.compile(r"\0+(?=[\t;|, \"\r\n]|$)")  # as fixed-width exports leave after a text
_CONTROLS = re.compile("[\x01-\x08]")  # no text has these
_SNIFFED = 1 << 16  # letters from which the delimiter is judged
_LOOK = 200  # rows from which the layout is judged


def cell_number(cell: str, mark: str) -> float | None:
    """The number, with `mark` before its decimals; NaN for a missing one, and None for text."""
    text = unicodedata.normalize("NFKC", cell).strip()
    if text.lower() in MISSING:
        return math.nan
    text = re.sub(
        f"[{_CURRENCIES}][ \xa0]?|%$", "", text.replace("−", "-").removeprefix("'")
    ).strip()
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    if not _SPELLINGS[mark].fullmatch(text):
        return None
    return float(re.sub(f"[{_SPACES}{',' if mark == '.' else '.'}]", "", text).replace(",", "."))


def is_number(cell: str) -> bool:
    """In any spelling. A missing number is none."""
    return any((value := cell_number(cell, mark)) is not None and value == value for mark in ".,")


def is_text(cell: str) -> bool:
    return cell_number(cell, ".") is None and cell_number(cell, ",") is None


def decimal_marks(columns: Sequence[Sequence[str]], delimiter: str) -> list[str]:
    """For each column, the mark that reads more of its cells, or else more of the table's.

    If both marks read every cell, and to different numbers, that is an error.
    """
    leanings = []
    unclear = ""
    bare = False
    for column in columns:
        leanings.append(0)
        for cell in column:
            point = cell_number(cell, ".")
            comma = cell_number(cell, ",")
            if (point is None) != (comma is None):
                leanings[-1] += 1 if comma is None else -1
            elif point is not None and point == point:
                unclear = unclear or (cell.strip() if point != comma else "")
                bare |= point == comma and abs(point) >= 100
    if any(leanings) or not unclear:
        return ["." if (leaning or sum(leanings)) >= 0 else "," for leaning in leanings]
    if "." in unclear and (delimiter == "," or not bare):
        return ["."] * len(columns)
    if "," in unclear and delimiter == ";":
        return [","] * len(columns)
    raise FileProblem(
        f"{unclear} could have decimals or thousands; settle it with --decimal . or --decimal ,"
    )


@dataclass(frozen=True)
class TableLayout:
    """The rows of data start after `skip` rows that are not empty, of which one may be `header`."""

    text: str
    is_plain_utf8: bool
    delimiter: str = ","
    header: Row | None = None
    skip: int = 0
    width: int = 0

    def all_rows(self) -> Iterator[tuple[int, Row]]:
        """Each row that is not empty, with its line number."""
        text = io.StringIO(self.text, newline="")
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
                f"line {previous + 1} cannot be read ({error}); correct its quotes"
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


def recognize(data: bytes, has_header: bool | None, delimiter: str | None = None) -> TableLayout:
    if not data.strip():
        raise FileProblem("it is empty; save the table again")
    layout = TableLayout(*_decoded(data))
    layout = replace(layout, delimiter=delimiter or _sniffed_delimiter(layout.text))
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
        header = first
        first = first + 1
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


def _decoded(data: bytes) -> tuple[str, bool]:
    """The text, and whether it was plain UTF-8."""
    from charset_normalizer import from_bytes

    found = from_bytes(data, cp_isolation=_ENCODINGS, threshold=1).best()
    text = _PADDING.sub("", str(found or ""))
    is_binary = "\0" in str(found) and (_CONTROLS.search(text) or "\n" not in text)
    if not found or is_binary:
        raise FileProblem("it is not a text table; export it as CSV")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise FileProblem(f"line {line} has a NUL character inside a cell; remove it")
    return text, found.encoding in ("ascii", "utf_8") and not found.bom


def _sniffed_delimiter(text: str) -> str:
    """From the rows below any title. A comma may be a decimal mark, and a space may be anything."""
    if named := re.match(r'"?sep=(.)"?[\r\n]', text):
        return named[1]
    lines = [line for line in islice(io.StringIO(text, newline=None), _LOOK) if line.strip()]
    rows = [re.sub(" +", " ", line.strip(" \n")) for line in lines[len(lines) // 3 :]]
    sample = "\n".join(filter(re.compile(r"\d").search, rows))[:_SNIFFED]
    for delimiters in ("\t;|", ",", " "):
        with suppress(csv.Error):
            return csv.Sniffer().sniff(sample, delimiters).delimiter
    return ","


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
