"""What a cell holds: a number in one of its spellings, nothing, or text."""

import math
import re
import unicodedata
from collections.abc import Sequence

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


def number(cell: str, mark: str) -> float | None:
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
    return any((value := number(cell, mark)) is not None and value == value for mark in ".,")


def is_text(cell: str) -> bool:
    return number(cell, ".") is None and number(cell, ",") is None


def decimal_marks(columns: Sequence[Sequence[str]], delimiter: str) -> list[str]:
    """For each column, the mark that reads more of its cells, or else more of the table's.

    If both marks read every cell, and to different numbers, that is an error.
    """
    leanings, unclear, bare = [], "", False
    for column in columns:
        leanings.append(0)
        for cell in column:
            point, comma = number(cell, "."), number(cell, ",")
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
