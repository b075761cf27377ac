"""Which columns of a table are its features, and which is its truth."""

import re
from collections.abc import Iterator

import numpy as np

from segfcm._io.source import FileProblem
from segfcm._io.tables import cells
from segfcm._io.tables.layout import Row

_ID_NAME = re.compile(
    r"(?i)(|#|(.*[ _.-])?(id|index|idx|no\.?|nr\.?)|row|key|unnamed: \d+|(?-i:.*[a-z]I[dD]))"
)


def titles(header: Row | None, width: int) -> list[str]:
    """What a message calls each column."""
    return [name.strip() or f"column {i + 1}" for i, name in enumerate(header or [""] * width)]


def choose(
    header: Row | None, rows: list[Row], wanted: str | None, truth: str | None, warnings: list[str]
) -> tuple[list[int], int | None]:
    """The positions of the features and the truth, judged from the first `rows`."""
    shown = titles(header, len(rows[0]))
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
    numbers, texts = sum(map(cells.is_number, column)), sum(map(cells.is_text, column))
    if numbers <= texts:
        return "text" if texts else "empty"
    filled = [re.sub(r"[.,]0$", "", cell.strip()) for cell in column if cells.is_number(cell)]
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
