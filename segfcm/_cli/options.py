"""Flags that several commands share, also those made from the tables of settings and outputs."""

import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from segfcm._run.outputs import SIDE_OUTPUTS
from segfcm._settings import DECLARATIONS, INPUT
from segfcm._text import SettingsError, flag

OUTPUT, SCORING = "Output", "Scoring"
Command = Callable[..., int]


def option(*names: str, panel: str | None = None, metavar: str | None = None, **more: Any) -> Any:
    return typer.Option(*names, rich_help_panel=panel, metavar=metavar, show_default=False, **more)


def with_settings(*left_out: str, side_outputs: bool = False) -> Callable[[Command], Command]:
    """Give a command's `**given` a flag for each setting, whose value arrives as text or None.

    With `side_outputs`, it also gets a switch for each of those.
    """

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command)
        first, *own, _ = signature.parameters.values()
        own = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in own]
        for name, output in SIDE_OUTPUTS.items() if side_outputs else ():
            own.append(_parameter(name, bool, option(output.flag, panel=OUTPUT, help=output.help)))
        k, *others = (_setting(name) for name in DECLARATIONS if name not in left_out)
        command.__signature__ = signature.replace(parameters=[first, k, *own, *others])  # type: ignore[attr-defined]
        return command

    return decorate


def _setting(name: str) -> inspect.Parameter:
    _, panel, placeholder, text, choices = DECLARATIONS[name]
    details = option(
        *dict.fromkeys((flag(name), "--" + name.replace("_", "-"))),
        panel=panel,
        metavar=placeholder,
        help=text,
        autocompletion=(lambda: list(choices)) if choices else None,
    )
    return _parameter(name, list[str] if name == "noise" else str if placeholder else bool, details)


def _parameter(name: str, kind: Any, details: Any) -> inspect.Parameter:
    annotation = Annotated[kind | None, details]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _axes(text: str | None) -> str | None:
    if text is None:
        return None
    axes = text.lower().replace("s", "c")
    if not re.fullmatch("[ctzyx]+", axes) or any(axes.count(letter) > 1 for letter in "zyx"):
        raise SettingsError(f"--axes {text}: use c, t, z, y and x once each, as in zyx or yxc")
    return axes


def _percent(value: float | None) -> float | None:
    if value is not None and not 0 <= value < float("inf"):
        raise SettingsError(f"--min-sa must be a percentage, not {value}")
    return value


def memory_limit(text: str | None) -> int | None:
    from segfcm._io.memory import parse_size

    try:
        return None if text is None else parse_size(text)
    except ValueError:
        raise SettingsError(
            f"--max-memory must be a size such as 500M or 8G, not {text!r}"
        ) from None


def named_mask(mask: str | None) -> str | None:
    """A file called `auto` was a mask before that word was, and stays one."""
    return mask if mask == "nonzero" or (mask == "auto" and not Path(mask).exists()) else None


def mask_file(mask: str | None) -> Path | None:
    return None if mask is None or named_mask(mask) else Path(mask)


Mask = Annotated[
    str | None,
    option(
        "--mask",
        panel=INPUT,
        metavar="PATH|auto|nonzero",
        help="Only pixels where this file is not 0 (a folder is matched by stem); auto leaves out "
        "padding, frames and air; nonzero the input's zeros.",
    ),
]
Truth = Annotated[
    Path | None,
    option(
        "--truth",
        panel=SCORING,
        metavar="PATH",
        readable=False,
        help="True classes to score against. A folder is matched by stem.",
    ),
]
MinSa = Annotated[
    float | None,
    option(
        "--min-sa",
        panel=SCORING,
        metavar="PERCENT",
        callback=_percent,
        help="Exit with 3 if a score is lower.",
    ),
]
Axes = Annotated[
    str | None,
    option(
        "--axes",
        panel=INPUT,
        metavar="AXES",
        callback=_axes,
        help="What the input's axes are, such as zyx, cyx or yxc.",
    ),
]
MaxMemory = Annotated[
    str | None,
    option(
        "--max-memory",
        panel=INPUT,
        metavar="SIZE",
        help="Refuse an input that needs more, such as 8G. By default, what the machine has.",
    ),
]
Recursive = Annotated[bool, option("--recursive", panel=INPUT, help="Also look in folders below.")]
Json = Annotated[
    bool, option("--json", panel=OUTPUT, help="Print one line of JSON for each result.")
]
Quiet = Annotated[
    bool, option("--quiet", "-q", panel=OUTPUT, help="Print only errors, and JSON if asked.")
]
