"""What makes an object, and conditions on its measures, such as `circularity>0.7`."""

import operator
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import TYPE_CHECKING, Literal, NamedTuple

from segfcm._text import Message, SettingsError

if TYPE_CHECKING:
    from segfcm._image.image import Array

_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_FORM = re.compile(r"\s*(\w+)\s*([<>]=?)\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*")


class Condition(NamedTuple):
    """It is parsed, and never run as code. `flag` is the argument that gave it."""

    column: str
    comparison: str
    limit: float
    flag: str

    @classmethod
    def parse(cls, text: str, flag: str) -> "Condition":
        from segfcm._measure.columns import COLUMNS, is_column

        if not (isinstance(text, str) and (found := _FORM.fullmatch(text))):
            said = f"`{flag}` must be a column, then <, <=, > or >=, then a number"
            raise SettingsError(Message(f"{said}, as in 'circularity>0.7', and not {text!r}"))
        column = found[1].lower()
        if not is_column(column):
            names = [each.name.format(axis="x", channel=1) for each in COLUMNS if each.compute]
            guess = "size" if column in ("area", "volume") else None
            near = guess or next(iter(get_close_matches(column, names, 1, 0.3)), "size")
            raise SettingsError(Message(f"`{flag}` names no column of the objects; try {near}"))
        return cls(column, found[2], float(found[3]), flag)

    def holds_for(self, table: Mapping[str, "Array"]) -> "Array":
        """For each object. One that has no value fails."""
        if self.column not in table or table[self.column].dtype.kind == "O":
            have = ", ".join(name for name, column in table.items() if column.dtype.kind != "O")
            raise ValueError(Message(f"`{self.flag}` names {self.column}; use one of {have}"))
        return _COMPARISONS[self.comparison](table[self.column], self.limit)


def conditions(texts: str | Sequence[str] | None, flag: str) -> tuple[Condition, ...]:
    listed = [texts] if isinstance(texts, str) else texts or ()
    return tuple(Condition.parse(text, flag) for text in listed)


@dataclass(frozen=True)
class Rules:
    """What makes an object, by the flags of `measure` and `count`."""

    split: bool = False
    fill_holes: bool = False
    min_size: int | Literal["auto"] | None = None
    grow: int = 0
    drop_border: bool = False
    ring: bool = False
    neighbors: int | None = None  # by default, all that share a corner
    gap: int = 0
    keep: tuple[Condition, ...] = ()
    positive: Condition | None = None
