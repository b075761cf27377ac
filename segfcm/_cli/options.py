"""Flags that several commands share, also those made from the tables of settings and outputs."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from segfcm._cli.help import OUTPUT, SCORING
from segfcm._run.outputs import SIDE_OUTPUTS
from segfcm._settings import DECLARATIONS, INPUT
from segfcm._text import SettingsError, flag

Command = Callable[..., int]


def option(names: str, metavar: str | None, section: str | None, text: str, **more: Any) -> Any:
    """A flag, or several names for one. Without a `section`, it stands in the short help."""
    words = names.split()
    return typer.Option(*words, metavar=metavar, rich_help_panel=section, help=text, **more)


def path_option(names: str, metavar: str, section: str | None, text: str) -> Any:
    """A file that cannot be read gets its own message later, and does not stop the others."""
    return option(names, metavar, section, text, readable=False)


def path_argument(metavar: str, text: str) -> Any:
    return typer.Argument(metavar=metavar, help=text, readable=False)


def with_settings(*left_out: str, side_outputs: bool = False) -> Callable[[Command], Command]:
    """Give a command's `**given` a flag for each setting, whose value arrives as text or None.

    With `side_outputs`, it also gets a switch for each of those.
    """

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command)
        first, *own, _ = signature.parameters.values()
        own = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in own]
        for name, output in SIDE_OUTPUTS.items() if side_outputs else ():
            section = None if name == "preview" else OUTPUT
            own.append(_parameter(name, bool, option(output.flag, None, section, output.help)))
        k, preset, *others = (_setting(name) for name in DECLARATIONS if name not in left_out)
        command.__signature__ = signature.replace(parameters=[first, k, preset, *own, *others])  # type: ignore[attr-defined]
        return command

    return decorate


def _setting(name: str) -> inspect.Parameter:
    _, section, placeholder, text, choices = DECLARATIONS[name]
    names = " ".join(dict.fromkeys((flag(name), "--" + name.replace("_", "-"))))
    complete = (lambda: list(choices)) if choices else None
    kind = list[str] if name == "noise" else str if placeholder else bool
    return _parameter(
        name, kind, option(names, placeholder, section, text, autocompletion=complete)
    )


def _parameter(name: str, kind: Any, details: Any) -> inspect.Parameter:
    annotation = Annotated[kind | None, details]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _percent(parameter: typer.CallbackParam, value: float | None) -> float | None:
    if value is not None and not 0 <= value < float("inf"):
        raise SettingsError(f"{parameter.opts[0]} must be a percentage, not {value}")
    if value is not None and 0 < value <= 1:
        raise SettingsError(
            f"{parameter.opts[0]} is a percentage, so {value:g} would pass nearly anything; "
            f"for {100 * value:g}%, give {100 * value:g}"
        )
    return value


def memory_limit(text: str | None) -> int | None:
    from segfcm._io.memory import parse_size

    try:
        return None if text is None else parse_size(text)
    except ValueError:
        raise SettingsError(
            f"--max-memory must be a size such as 500M or 8G, not {text!r}"
        ) from None


def as_argument(path: Path) -> str:
    """For a command that is printed, where a name must not look like a flag."""
    return f"./{path}" if str(path).startswith("-") and str(path) != "-" else str(path)


def named_mask(mask: str | None) -> str | None:
    return mask if mask in ("auto", "nonzero") else None


def mask_file(mask: str | None) -> Path | None:
    return None if mask is None or named_mask(mask) else Path(mask)


def mask_labels(text: str | None, mask: str | None) -> tuple[str, ...]:
    if text is not None and not mask_file(mask):
        raise SettingsError("--mask-label picks from a label map; add --mask PATH")
    return () if text is None else tuple(word.strip() for word in text.split(","))


def _gate(name: str, text: str) -> Any:
    return option(name, "PERCENT", SCORING, text, callback=_percent)


Mask = Annotated[
    str | None,
    option(
        "--mask",
        "PATH|auto|nonzero",
        None,
        "Label only where this file is not 0. auto leaves out padding, frames and air; "
        "nonzero the input's zeros.",
    ),
]
MaskLabel = Annotated[
    str | None,
    option("--mask-label", "N,...", INPUT, "Only these labels or names of --mask are inside."),
]
Truth = Annotated[
    Path | None, path_option("--truth", "PATH", None, "True classes to score against.")
]
MinSa = Annotated[float | None, _gate("--min-sa", "Exit with 3 if a score is lower.")]
MinDice = Annotated[float | None, _gate("--min-dice", "Exit with 3 if a class has a lower Dice.")]
AsNumbered = Annotated[
    bool, option("--as-numbered", None, SCORING, "Count swapped classes as wrong.")
]
Channels = Annotated[
    str | None,
    option("--channels", "LIST", None, "Use these channels: positions from 1, or names."),
]
Spacing = Annotated[
    str | None,
    option("--spacing", "SIZE", INPUT, "The pixel size: 0.65um, 2,0.5,0.5um (z, y, x), or none."),
]
Stack = Annotated[
    Literal["z", "c", "t"] | None,
    option("--stack", "z|c|t", None, "Join files as slices, channels or time points."),
]
Crop = Annotated[str | None, option("--crop", "Y0:Y1,X0:X1", INPUT, "Label only this box.")]
Raw = Annotated[
    str | None, option("--raw", "SHAPE,TYPE", INPUT, "Read bare numbers: 300x512x512,uint16.")
]
Axes = Annotated[
    str | None, option("--axes", "AXES", INPUT, "The input's axes, such as zyx or yxc.")
]
MaxMemory = Annotated[
    str | None,
    option("--max-memory", "SIZE", INPUT, "Refuse an input that needs more, such as 8G."),
]
Recursive = Annotated[bool, option("--recursive", None, INPUT, "Also look in folders below.")]
Overwrite = Annotated[
    bool, option("--overwrite", None, OUTPUT, "Replace files that segfcm did not write.")
]
Json = Annotated[bool, option("--json", None, None, "Print one line of JSON for each result.")]
Quiet = Annotated[bool, option("--quiet -q", None, OUTPUT, "Print only errors, and JSON if asked.")]
Verbose = Annotated[
    bool, option("--verbose -v", None, OUTPUT, "On a terminal, also print the settings.")
]
