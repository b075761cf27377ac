"""Flags that several commands share, also those made from the tables of settings and outputs."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer.core import TyperCommand, TyperGroup

from segfcm._run.outputs import SIDE_OUTPUTS
from segfcm._settings import DECLARATIONS, INPUT, MODEL, PREPARING, SOLVING
from segfcm._text import SettingsError, flag

OUTPUT, SCORING, MANY, LARGE = "Output", "Scoring", "Many images", "Larger than memory"
OBJECTS = "Objects"
_PANELS = (None, OBJECTS, INPUT, OUTPUT, SCORING, MANY, LARGE, PREPARING, SOLVING, MODEL)
Command = Callable[..., int]


class PlainHelp(TyperCommand):
    """Help with the everyday flags first and the paper's last, and no Python types."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        self.params.sort(key=lambda param: _PANELS.index(getattr(param, "rich_help_panel", None)))
        for param in self.get_params(ctx):
            if getattr(param, "is_flag", True):  # a switch or an argument
                vars(param)["display_type_rich"] = lambda ctx: None
        super().format_help(ctx, formatter)


class PlainGroupHelp(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        for param in self.get_params(ctx):
            vars(param)["display_type_rich"] = lambda ctx: None
        super().format_help(ctx, formatter)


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
            panel = None if name == "preview" else OUTPUT
            own.append(_parameter(name, bool, option(output.flag, panel=panel, help=output.help)))
        k, preset, *others = (_setting(name) for name in DECLARATIONS if name not in left_out)
        command.__signature__ = signature.replace(parameters=[first, k, preset, *own, *others])  # type: ignore[attr-defined]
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


def _percent(parameter: typer.CallbackParam, value: float | None) -> float | None:
    if value is not None and not 0 <= value < float("inf"):
        raise SettingsError(f"{parameter.opts[0]} must be a percentage, not {value}")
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
MinDice = Annotated[
    float | None,
    option(
        "--min-dice",
        panel=SCORING,
        metavar="PERCENT",
        callback=_percent,
        help="Exit with 3 if any true class has a lower Dice.",
    ),
]
AsNumbered = Annotated[
    bool,
    option(
        "--as-numbered",
        panel=SCORING,
        help="Pair classes by the order of their values, so that a swap counts as wrong.",
    ),
]
Channels = Annotated[
    str | None,
    option(
        "--channels",
        panel=INPUT,
        metavar="LIST",
        help="Use these channels: positions from 1, or the file's names for them.",
    ),
]
Spacing = Annotated[
    str | None,
    option(
        "--spacing",
        panel=INPUT,
        metavar="SIZE",
        help="The pixel size, such as 0.65um or, for z, y and x, 2,0.5,0.5um.",
    ),
]
Stack = Annotated[
    Literal["z", "c", "t"] | None,
    option(
        "--stack",
        panel=INPUT,
        metavar="z|c|t",
        help="Join the inputs, or a folder's files, as slices, channels or time points.",
    ),
]
Crop = Annotated[
    str | None,
    option("--crop", panel=INPUT, metavar="Y0:Y1,X0:X1", help="Label only this box."),
]
Raw = Annotated[
    str | None,
    option(
        "--raw",
        panel=INPUT,
        metavar="SHAPE,TYPE",
        help="Read bare numbers, such as 300x512x512,uint16.",
    ),
]
Overwrite = Annotated[
    bool,
    option("--overwrite", panel=OUTPUT, help="Replace files there that segfcm did not write."),
]
Axes = Annotated[
    str | None,
    option(
        "--axes",
        panel=INPUT,
        metavar="AXES",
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
