"""CSV files in which users' text stays text."""

import csv
import io
import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import IO, Any

_HARMLESS = re.compile(r"[-+]?[\d.,' \xa0]*([eE][-+]?\d+)?%?")


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula; an apostrophe keeps it text."""
    risky = cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
    return "'" + cell if risky and not _HARMLESS.fullmatch(cell.strip(" ")) else cell


def cell(value: Any) -> str:
    """Text as it is, nothing for None, and JSON for the rest."""
    if value is None:
        return ""
    return as_text(value) if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


@contextmanager
def rows_to(
    file: IO[bytes], delimiter: str = ",", encoding: str = "utf-8"
) -> Iterator[Callable[[Iterable[str]], object]]:
    """A function that writes one row. The file stays open."""
    text = io.TextIOWrapper(file, encoding, errors="backslashreplace", newline="")
    try:
        yield csv.writer(text, delimiter=delimiter).writerow
    finally:
        text.detach()


def write_table(file: IO[bytes], columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    with rows_to(file) as put:
        put(map(as_text, columns))
        for row in rows:
            put([cell(row.get(name)) for name in columns])


def header_pattern(first: Sequence[str], further: Sequence[str]) -> str:
    """For a header that starts with these columns, and has only such `further` ones."""
    return ",".join(first) + f"(,({'|'.join(further)}))*"
