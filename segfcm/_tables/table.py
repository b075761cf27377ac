"""A table's features and truth, and the table written back with its labels."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import IO

import numpy as np

from segfcm._files.report import as_text, rows_to
from segfcm._files.source import FileProblem
from segfcm._tables import cells
from segfcm._tables.layout import Layout, Row

Array = np.ndarray
_CHUNK = 4096
_ID_NAME = re.compile(
    r"(?i)(|#|(.*[ _.-])?(id|index|idx|no\.?|nr\.?)|row|key|unnamed: \d+|(?-i:.*[a-z]I[dD]))"
)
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


_RISKY = re.compile(r"\n *(?!-[\d.,]+(\n|$))[-=+@\t\r]")


def read(layout: Layout, columns: str | None, truth_column: str | None, mark: str | None) -> Table:
    warnings = []
    if titles := layout.skip - bool(layout.header):
        warnings.append(f"{titles} title row(s) above the table are left out")
    seen = [row for _, row in islice(layout.rows(), 1000)]
    if not seen:
        raise FileProblem("it has a header and no rows; check the export")
    names = [name.strip() for name in layout.header or [""] * layout.width]
    shown = [name or f"column {i + 1}" for i, name in enumerate(names)]
    truth_at = None if truth_column is None else _position(truth_column, names, "--truth-column")
    if columns:
        chosen = list(dict.fromkeys(_positions(columns, names)))
        if truth_at in chosen:
            raise FileProblem(
                f"{shown[truth_at]} is the truth, so it cannot be a feature; change --columns"
            )
    else:
        kinds = {
            i: _kind([row[i] for row in seen], names[i] if layout.header else None, i)
            for i in range(layout.width)
            if i != truth_at
        }
        chosen = [i for i, kind in kinds.items() if kind == "numbers"]
        if unused := [f"{shown[i]} ({kind})" for i, kind in kinds.items() if kind != "numbers"]:
            warnings.append(f"not used as features: {', '.join(unused)}; --columns overrides this")
        if not chosen:
            raise FileProblem("it has no column of numbers to cluster; name some with --columns")
    mark = mark or cells.decimal_mark((row[i] for row in seen for i in chosen), layout.delimiter)
    blocks, truths, classes = [], [], dict[str, int]()
    for lines, rows in _chunks(layout):
        blocks.append(_numbers(lines, rows, chosen, shown, mark))
        if truth_at is not None:
            truths.append(
                np.array([classes.setdefault(row[truth_at], len(classes)) for row in rows])
            )
    features = np.concatenate(blocks)
    del blocks
    if (
        len(features) > 2
        and any(map(_SUMMARY.fullmatch, rows[-1]))
        and not any(map(_SUMMARY.fullmatch, seen[0]))
    ):
        features[-1] = np.nan
    warnings += _fill_gaps(features, [shown[i] for i in chosen])
    truth = _class_numbers(list(classes), mark)[np.concatenate(truths)] if truths else None
    return Table(layout, [shown[i] for i in chosen], features, truth, mark, warnings)


def _chunks(layout: Layout) -> Iterator[tuple[Sequence[int], Sequence[Row]]]:
    rows = layout.rows()
    while chunk := list(islice(rows, _CHUNK)):
        lines, contents = zip(*chunk, strict=True)
        yield lines, contents


def _kind(column: list[str], name: str | None, at: int) -> str:
    numbers, texts = sum(map(cells.is_number, column)), sum(map(cells.is_text, column))
    if numbers <= texts:
        return "text" if texts else "empty"
    filled = [cell.strip() for cell in column if cells.is_number(cell)]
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


def _numbers(
    lines: Sequence[int], rows: Sequence[Row], chosen: list[int], shown: list[str], mark: str
) -> Array:
    """A row with no number at all, such as a footnote, is all NaN. Text among numbers is an error."""
    block, texts = np.empty((len(rows), len(chosen))), []
    for out, at in zip(block.T, chosen, strict=True):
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
            or (len(chosen) == 1 and len(texts) > 2)
        ):
            raise FileProblem(
                f"line {lines[i]} has {rows[i][at][:40]!r} under {shown[at]}, which is not a number "
                f"with the decimal mark {mark!r}; mend the cell, or choose features with --columns"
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
    gaps = missing[~blank]
    return [
        note
        for count, note in (
            (
                gaps.sum(),
                f"{gaps.sum()} missing cell(s) in {gaps.any(axis=1).sum()} row(s) take their column's median",
            ),
            (blank.sum(), f"{blank.sum()} row(s) with no numbers, or with totals, get label 0"),
        )
        if count
    ]


def _class_numbers(texts: list[str], mark: str) -> Array:
    """A number for each spelling of a class, in the classes' order; NaN where there is none."""
    names = [text.strip() for text in texts]
    values = [cells.number(name, mark) for name in names]
    if None not in values:
        return np.array(values, float)
    order = {name: i for i, name in enumerate(sorted(set(names) - {"", "?", "NA", "N/A"}))}
    return np.array([order.get(name, np.nan) for name in names], float)
