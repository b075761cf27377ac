"""A table's features and truth, and the table written back with its labels."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import IO

import numpy as np

from segfcm._io.csv_files import as_text, rows_to
from segfcm._io.source import FileProblem
from segfcm._io.tables import cells, columns
from segfcm._io.tables.layout import Layout, Row

Array = np.ndarray
_CHUNK = 4096
_RISKY = re.compile(r"\n *(?!-[\d.,]+(\n|$))[-=+@\t\r]")  # a first look for formulas
_SUMMARY = re.compile(r"(?i)\s*(grand )?(totals?|sum|summe|gesamt|mean|average)\s*:?\s*")


@dataclass(frozen=True)
class Table:
    """`features` is (rows, columns); a row with nothing to cluster is all NaN."""

    layout: Layout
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
        encoding = "utf-8" if layout.encoding == "utf-8" else "utf-8-sig"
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


def read(layout: Layout, wanted: str | None, truth_column: str | None, mark: str | None) -> Table:
    """`wanted` lists the features, and `mark` is the decimal mark; None leaves them to be found."""
    warnings = []
    if titles := layout.skip - bool(layout.header):
        warnings.append(f"{titles} title row(s) above the table are left out")
    seen = [row for _, row in islice(layout.rows(), 1000)]
    if not seen:
        raise FileProblem("it has a header and no rows; check the export")
    shown = columns.titles(layout.header, layout.width)
    chosen, truth_at = columns.choose(layout.header, seen, wanted, truth_column, warnings)
    samples = [[row[i] for row in seen] for i in chosen]
    marks = [mark] * len(chosen) if mark else cells.decimal_marks(samples, layout.delimiter)
    blocks, truths, classes = [], [], dict[str, int]()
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


def _chunks(layout: Layout) -> Iterator[tuple[Sequence[int], Sequence[Row]]]:
    rows = layout.rows()
    while chunk := list(islice(rows, _CHUNK)):
        lines, contents = zip(*chunk, strict=True)
        yield lines, contents


def _numbers(
    lines: Sequence[int], rows: Sequence[Row], marks: dict[int, str], shown: list[str]
) -> Array:
    """The columns in `marks`. A footnote's row is all NaN; text among numbers is an error."""
    block, texts = np.empty((len(rows), len(marks))), []
    for out, (at, mark) in zip(block.T, marks.items(), strict=True):
        column = [row[at] for row in rows]
        try:
            if mark == "," and "." in "".join(column):
                raise ValueError
            out[:] = list(
                map(float, column if mark == "." else (c.replace(",", ".") for c in column))
            )
        except ValueError:
            values = [cells.number(cell, mark) for cell in column]
            texts += [(i, at) for i, value in enumerate(values) if value is None]
            out[:] = [np.nan if value is None else value for value in values]
    for i, at in sorted(texts):
        if _SUMMARY.fullmatch(rows[i][at]):
            block[i] = np.nan
        elif (
            not np.isnan(block[i]).all()
            or cells.is_number(rows[i][at])
            or (len(marks) == 1 and len(texts) > 2)
        ):
            raise FileProblem(
                f"line {lines[i]} has {rows[i][at][:40]!r} under {shown[at]}, which is no number "
                f"with the decimal mark {marks[at]!r}; mend the cell, or choose --columns"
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
    values = [cells.number(name, mark) for name in names]
    if None not in values:
        return np.array(values, float)
    order = {name: i for i, name in enumerate(sorted(set(names) - {"", "?", "NA", "N/A"}))}
    return np.array([order.get(name, np.nan) for name in names], float)
