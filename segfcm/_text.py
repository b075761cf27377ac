"""Numbers as text, and sentences that name arguments in their reader's own words."""

import math
import re
from collections.abc import Sequence
from typing import Any, Self

_ARGUMENT = re.compile(r"`([a-z_]+)(?:=([^`]+))?`")


class Message(str):
    """A sentence in which `name` or `name=value`, in backticks, stands for an argument.

    As a string it spells them as Python keywords; `with_flags` spells them for the command line.
    """

    template: str

    def __new__(cls, template: str) -> Self:
        message = super().__new__(cls, _ARGUMENT.sub(_as_keyword, template))
        message.template = template
        return message

    def __getnewargs__(self) -> tuple[str]:
        return (self.template,)


class SettingsError(ValueError):
    """A setting that is wrong whatever the input is."""


def with_flags(said: object) -> str:
    """A warning or an error as the command line words it."""
    if isinstance(said, Exception) and len(said.args) == 1 and isinstance(said.args[0], Message):
        said = said.args[0]
    return _ARGUMENT.sub(_as_flag, said.template) if isinstance(said, Message) else str(said)


def flag(name: str) -> str:
    """The shortest flag of a keyword argument."""
    return {"classes": "-k", "fuzziness": "-m"}.get(name, "--" + name.replace("_", "-"))


def _as_flag(found: re.Match[str]) -> str:
    name, value = found.groups()
    return flag(name) if value in (None, "True") else f"{flag(name)} {value}"


def _as_keyword(found: re.Match[str]) -> str:
    name, value = found.groups()
    name = "k" if name == "classes" else name
    if value is None:
        return name
    return f"{name}={value}" if re.fullmatch(r"True|[-\d.e]+", value) else f'{name}="{value}"'


def shortest(number: float) -> str:
    """Text that reads back as exactly this number. It has no `+`, which joins steps."""
    return repr(float(number)).removesuffix(".0").replace("e+", "e")


def rounded(number: float, digits: int = 3) -> float:
    """A chosen number, cut to so many significant digits that a person can read it."""
    return float(f"{number:.{digits}g}")


def finite(value: Any) -> float:
    """A number, or its text, as a float. Raises ValueError for NaN, infinity, True and False."""
    require(not isinstance(value, bool) and math.isfinite(float(value)))
    return float(value)


def require(condition: object) -> None:
    """Raise a bare ValueError, which the caller turns into a sentence."""
    if not condition:
        raise ValueError


def plural(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def position_of(word: str, names: Sequence[str]) -> int | None:
    """Of a class's name, in any letter case unless that tells two names apart."""
    if word in names:
        return names.index(word)
    folded = [name.casefold() for name in names]
    return folded.index(word.casefold()) if folded.count(word.casefold()) == 1 else None
