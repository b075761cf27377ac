"""A table's features and truth, and the table written back with its labels."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import IO

import numpy as np

from segfcm._io.source import FileProblem
from segfcm._io.table_layout import Row, TableLayout, cell_number, decimal_marks, is_number, is_text
from segfcm._io.writing import as_text, rows_to

_ID_NAME = re.compile(
    r"(?i)(|#|(.*[ _.-])?(id|index|idx|no\.?|nr\.?)|row|key|unnamed: \d+|(?-i:.*[a-z]I[dD]))"
)


Array = np.ndarray
_CHUNK = 4096
_RISKY = re.compile(r"\n *(?!-[\d.,]+(\n|$))[-=+@\t\r]")  # a first look for formulas
_SUMMARY = re.compile(r"(?i)\s*(grand )?(totals?|sum|summe|gesamt|mean|average)\s*:?\s*")


def column_titles(header: Row | None, width: int) -> list[str]:
    """What a message calls each column."""
    return [name.strip() or f"column {i + 1}" for i, name in enumerate(header or [""] * width)]


def choose_columns(
    header: Row | None, rows: list[Row], wanted: str | None, truth: str | None, warnings: list[str]
) -> tuple[list[int], int | None]:
    """The positions of the features and the truth, judged from the first `rows`."""
    shown = column_titles(header, len(rows[0]))
    names = [name.strip() for name in header or [""] * len(shown)]
    truth_at = None if truth is None else _position(truth, names, "--truth-column")
    if wanted:
        chosen = list(dict.fromkeys(_positions(wanted, names)))
        if truth_at in chosen:
            raise FileProblem(f"{shown[truth_at]} is the truth; leave it out of --columns")
        return chosen, truth_at
    kinds = {
        i: _kind([row[i] for row in rows], names[i] if header else None, i)
        for i in range(len(names))
        if i != truth_at
    }
    if unused := [f"{shown[i]} ({kind})" for i, kind in kinds.items() if kind != "numbers"]:
        warnings.append(f"not used as features: {', '.join(unused)}; --columns overrides this")
    if len(unused) == len(kinds):
        raise FileProblem("it has no column of numbers to cluster; name some with --columns")
    return [i for i, kind in kinds.items() if kind == "numbers"], truth_at


def _kind(column: list[str], name: str | None, at: int) -> str:
    numbers = sum(map(is_number, column))
    texts = sum(map(is_text, column))
    if numbers <= texts:
        return "text" if texts else "empty"
    filled = [re.sub(r"[.,]0$", "", cell.strip()) for cell in column if is_number(cell)]
    if not all(cell.isdecimal() for cell in filled) or len(filled) < 3:
        return "numbers"
    counting = at == 0 and len(filled) > 4 and set(np.diff([float(cell) for cell in filled])) == {1}
    distinct = len(set(filled)) > 0.8 * len(filled)
    padded = any(len(cell) > 1 and cell[0] == "0" for cell in filled)
    named = name is not None and _ID_NAME.fullmatch(name)
    return "an id" if counting or (distinct and (named or padded)) else "numbers"


def _position(word: str, names: list[str], flag: str) -> int:
    """Names win over positions, which count from 1, or back from -1."""
    word = word.strip()
    for candidates, wanted in (
        (names, word),
        ([name.casefold() for name in names], word.casefold()),
    ):
        if wanted and candidates.count(wanted) == 1:
            return candidates.index(wanted)
    if re.fullmatch(r"-?\d+", word) and 0 < abs(int(word)) <= len(names):
        return int(word) - 1 if int(word) > 0 else len(names) + int(word)
    known = f", or one of {', '.join(filter(None, names[:20]))}" if any(names) else ""
    cause = "several columns have that name" if word in names else "there is no such column"
    raise FileProblem(f"{flag} {word}: {cause}; give 1 to {len(names)}, -1 for the last{known}")


def _positions(text: str, names: list[str]) -> Iterator[int]:
    for word in [text] if text in names else text.split(","):
        if word.strip() not in names and (span := re.fullmatch(r"\s*(\d+)-(\d+)\s*", word)):
            first, last = sorted(
                _position(end, [""] * len(names), "--columns") for end in span.groups()
            )
            yield from range(first, last + 1)
        else:
            yield _position(word, names, "--columns")


@dataclass(frozen=True)
class Table:
    """`features` is (rows, columns); a row with nothing to cluster is all NaN."""

    layout: TableLayout
    names: list[str]
    features: Array
    truth: Array | None
    mark: str
    warnings: list[str]

    @property
    def first_line(self) -> str:
        """A pattern for the first line that `write` gives, whatever the labels."""
        delimiter = self.layout.delimiter.replace(" ", ",")
        row = self.layout.header or next(self.layout.rows())[1]
        line = io.StringIO()
        csv.writer(line, delimiter=delimiter, lineterminator=delimiter).writerow(map(as_text, row))
        if self.layout.header:
            added = rf"(segfcm_)*label({re.escape(delimiter)}(segfcm_)*membership_\d+)*"
        else:
            added = rf"\d+({re.escape(delimiter)}[01][.,]\d{{6}})*"
        return re.escape(line.getvalue()) + added

    def write(self, file: IO[bytes], labels: Array, memberships: Array | None) -> None:
        """The cells as they were read, then the label and the memberships."""
        layout = self.layout
        encoding = "utf-8" if layout.is_plain_utf8 else "utf-8-sig"
        with rows_to(file, layout.delimiter.replace(" ", ","), encoding) as put:
            if layout.header:
                added = [
                    "label",
                    *(
                        f"membership_{k + 1}"
                        for k in range(0 if memberships is None else len(memberships))
                    ),
                ]
                while set(added) & set(layout.header):
                    added = ["segfcm_" + name for name in added]
                put([*map(as_text, layout.header), *added])
            for number, ((_, row), label) in enumerate(
                zip(layout.rows(), labels.tolist(), strict=True)
            ):
                if _RISKY.search("\n" + "\n".join(row)):
                    row = list(map(as_text, row))
                row.append(str(label))
                if memberships is not None:
                    row += [
                        f"{u:.6f}".replace(".", self.mark) for u in memberships[:, number].tolist()
                    ]
                put(row)


def read_table(
    layout: TableLayout, wanted: str | None, truth_column: str | None, mark: str | None
) -> Table:
    """`wanted` lists the features, and `mark` is the decimal mark; None leaves them to be found."""
    warnings = []
    if titles := layout.skip - bool(layout.header):
        warnings.append(f"{titles} title row(s) above the table are left out")
    seen = [row for _, row in islice(layout.rows(), 1000)]
    if not seen:
        raise FileProblem("it has a header and no rows; check the export")
    shown = column_titles(layout.header, layout.width)
    chosen, truth_at = choose_columns(layout.header, seen, wanted, truth_column, warnings)
    samples = [[row[i] for row in seen] for i in chosen]
    marks = [mark] * len(chosen) if mark else decimal_marks(samples, layout.delimiter)
    blocks = []
    truths = []
    classes = dict[str, int]()
    for lines, rows in _chunks(layout):
        blocks.append(_numbers(lines, rows, dict(zip(chosen, marks, strict=True)), shown))
        if truth_at is not None:
            truths.append(np.array([classes.setdefault(r[truth_at], len(classes)) for r in rows]))
    features = np.concatenate(blocks)
    del blocks
    totals = [any(map(_SUMMARY.fullmatch, row)) for row in (rows[-1], *seen[:-1])]
    if len(features) > 2 and totals[0] and not any(totals[1:]):
        features[-1] = np.nan
    names = [shown[i] for i in chosen]
    warnings += _fill_gaps(features, names)
    truth = _class_numbers(list(classes), marks[0])[np.concatenate(truths)] if truths else None
    if truth is not None and np.isnan(truth).all():
        raise FileProblem(f"--truth-column {truth_column} holds no class; name another column")
    return Table(layout, names, features, truth, marks[0], warnings)


def _chunks(layout: TableLayout) -> Iterator[tuple[Sequence[int], Sequence[Row]]]:
    rows = layout.rows()
    while chunk := list(islice(rows, _CHUNK)):
        lines, contents = zip(*chunk, strict=True)
        yield lines, contents


def _numbers(
    lines: Sequence[int], rows: Sequence[Row], marks: dict[int, str], shown: list[str]
) -> Array:
    """The columns in `marks`. A footnote's row is all NaN; text among numbers is an error."""
    block = np.empty((len(rows), len(marks)))
    texts = []
    for out, (at, mark) in zip(block.T, marks.items(), strict=True):
        column = [row[at] for row in rows]
        try:
            if mark == "," and "." in "".join(column):
                raise ValueError
            out[:] = list(
                map(float, column if mark == "." else (c.replace(",", ".") for c in column))
            )
        except ValueError:
            values = [cell_number(cell, mark) for cell in column]
            texts += [(i, at) for i, value in enumerate(values) if value is None]
            out[:] = [np.nan if value is None else value for value in values]
    for i, at in sorted(texts):
        if _SUMMARY.fullmatch(rows[i][at]):
            block[i] = np.nan
        elif (
            not np.isnan(block[i]).all()
            or is_number(rows[i][at])
            or (len(marks) == 1 and len(texts) > 2)
        ):
            raise FileProblem(
                f"line {lines[i]} has {rows[i][at][:40]!r} under {shown[at]}, which is no number "
                f"with the decimal mark {marks[at]!r}; correct the cell, or choose --columns"
            )
    return block


def _fill_gaps(features: Array, names: list[str]) -> list[str]:
    """A missing cell takes its column's median, so that its row still gets a label."""
    missing = ~np.isfinite(features)
    blank = missing.all(axis=1)
    for column, gaps, name in zip(features.T, missing.T, names, strict=True):
        if gaps.all():
            raise FileProblem(f"{name} holds no number; leave it out with --columns")
        if gaps.any():
            column[gaps & ~blank] = np.median(column[~gaps])
    notes = []
    if filled := missing[~blank].sum():
        rows = missing[~blank].any(axis=1).sum()
        notes.append(f"{filled} missing cell(s) in {rows} row(s) take their column's median")
    if blank.any():
        notes.append(f"{blank.sum()} row(s) with no numbers, or with totals, get label 0")
    return notes


def _class_numbers(texts: list[str], mark: str) -> Array:
    """A number for each spelling of a class, in the classes' order; NaN where there is none."""
    names = [text.strip() for text in texts]
    values = [cell_number(name, mark) for name in names]
    if None not in values:
        return np.array(values, float)
    order = {name: i for i, name in enumerate(sorted(set(names) - {"", "?", "NA", "N/A"}))}
    return np.array([order.get(name, np.nan) for name in names], float)
