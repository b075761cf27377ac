"""Flags that several commands share, and `--help`, which fits on about one screen."""

import inspect
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer.core import TyperCommand

from segfcm._io.options import ReadOptions, parse_crop
from segfcm._run.outputs import SIDE_OUTPUTS
from segfcm._settings import (
    DECLARATIONS,
    INPUT,
    METHOD,
    MODEL,
    PREPARING,
    SOLVING,
    Settings,
    as_flags,
)
from segfcm._text import SettingsError, flag

OBJECTS, OUTPUT, SCORING = "Objects", "Output", "Scoring"
MANY, BEYOND_MEMORY = "Many images", "Larger than memory"
_EVERYDAY = (None, OBJECTS, METHOD)
_SECTIONS = (*_EVERYDAY, INPUT, OUTPUT, SCORING, MANY, BEYOND_MEMORY, PREPARING, SOLVING, MODEL)
_MOST_FLAGS = 20  # a command with no more than these shows them all


if TYPE_CHECKING:
    from segfcm._run.jobs import Request
    from segfcm._run.planning import Inputs

Function = Callable[..., int]


class Command(TyperCommand):
    """A command whose flags stand in sections, the everyday ones first."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        flags = args[: args.index("--")] if "--" in args else args
        ctx.meta["words"] = list(args)
        ctx.meta["shows_all"] = "--help-all" in flags or len(self.params) <= _MOST_FLAGS
        return super().parse_args(ctx, ["--help"] if "--help-all" in flags else args)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        shows_all = ctx.meta.get("shows_all")
        self.format_usage(ctx, formatter)
        self.format_help_text(ctx, formatter)
        for section in _SECTIONS if shows_all else _EVERYDAY:
            rows = [
                _row(parameter)
                for parameter in self.params
                if getattr(parameter, "rich_help_panel", None) == section
            ]
            if rows:
                with formatter.section(section or "Options"):
                    formatter.write_dl(rows, col_max=22)
        formatter.write("\nExamples:\n")
        formatter.write("".join(f"  {line}\n" for line in (self.epilog or "").splitlines()))
        if not shows_all:
            formatter.write(f"\nFor all flags: {ctx.command_path} --help-all\n")


def _row(parameter: Any) -> tuple[str, str]:
    """The flag with its placeholder, and no Python type."""
    names = [name for name in (*parameter.opts, *parameter.secondary_opts) if name[0] == "-"]
    return f"{', '.join(names)} {parameter.metavar or ''}".strip(), parameter.help or ""


def option(names: str, metavar: str | None, section: str | None, text: str, **more: Any) -> Any:
    """A flag, or several names for one. Without a `section`, it stands in the short help."""
    words = names.split()
    return typer.Option(*words, metavar=metavar, rich_help_panel=section, help=text, **more)


def path_option(names: str, metavar: str, section: str | None, text: str) -> Any:
    """A file that cannot be read gets its own message later, and does not stop the others."""
    return option(names, metavar, section, text, readable=False)


def path_argument(metavar: str, text: str) -> Any:
    return typer.Argument(metavar=metavar, help=text, readable=False)


def with_flags_for(
    settings: Iterable[str] = DECLARATIONS, inputs: bool = True, side_outputs: bool = False
) -> Callable[[Function], Function]:
    """Give a command's `**given` a flag for each of these settings, whose value arrives as text.

    It may also get the `InputFlags`, and a switch for each side output.
    """

    def decorate(command: Function) -> Function:
        signature = inspect.signature(command)
        first, *own, _ = signature.parameters.values()
        own += inspect.signature(InputFlags).parameters.values() if inputs else ()
        own = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in own]
        for name, output in SIDE_OUTPUTS.items() if side_outputs else ():
            section = None if name == "preview" else OUTPUT
            own.append(_parameter(name, bool, option(output.flag, None, section, output.help)))
        flags = [*map(_setting, settings)]
        command.__signature__ = signature.replace(parameters=[first, *flags[:2], *own, *flags[2:]])  # type: ignore[attr-defined]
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


def settings_of(given: dict[str, Any], correct: bool, scribbles: Path | None) -> Settings:
    if correct and not scribbles:
        raise SettingsError("--correct needs marks; add --scribbles PATH")
    return Settings.correcting(**given) if correct else Settings.of(**given)


def memory_limit(text: str | None) -> int | None:
    from segfcm._io.reading import parse_size

    try:
        return None if text is None else parse_size(text)
    except ValueError:
        raise SettingsError(
            f"--max-memory must be a size such as 500M or 8G, not {text!r}"
        ) from None


def named_mask(mask: str | None) -> str | None:
    return mask if mask in ("auto", "nonzero") else None


def mask_file(mask: str | None) -> Path | None:
    return None if mask is None or named_mask(mask) else Path(mask)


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
Axes = Annotated[
    str | None, option("--axes", "AXES", INPUT, "The input's axes, such as zyx or yxc.")
]
MaxMemory = Annotated[
    str | None,
    option("--max-memory", "SIZE", INPUT, "Refuse an input that needs more, such as 8G."),
]
Recursive = Annotated[bool, option("--recursive", None, INPUT, "Also look in folders below.")]
Overwrite = Annotated[
    bool, option("--overwrite", None, OUTPUT, "Also replace files that hold work of yours.")
]
Keep = Annotated[
    list[str] | None,
    option("--keep", "RULE", OBJECTS, "Keep only those that pass, as in 'circularity>0.7'."),
]
DropBorder = Annotated[
    bool, option("--drop-border", None, OBJECTS, "Drop those that touch the border.")
]
ObjectPreview = Annotated[
    bool, option("--preview", None, OBJECTS, "Draw their outlines and numbers.")
]
Report = Annotated[
    list[Path] | None,
    path_option("--report", "FILE", None, "A .csv table or an .html page of all results."),
]
Scribbles = Annotated[
    Path | None,
    path_option("--scribbles", "PATH", None, "Marks that teach the classes, or correct --preset."),
]
Correct = Annotated[
    bool,
    option(
        "--correct", None, INPUT, "Let --scribbles correct the result of auto too, and add classes."
    ),
]
LoadModel = Annotated[Path | None, path_option("--load-model", "FILE", MANY, "Use saved classes.")]
Json = Annotated[bool, option("--json", None, None, "Print one line of JSON for each result.")]
Quiet = Annotated[bool, option("--quiet -q", None, OUTPUT, "Print only errors, and JSON if asked.")]
Verbose = Annotated[
    bool, option("--verbose -v", None, OUTPUT, "On a terminal, also print the settings.")
]


@dataclass(frozen=True)
class InputFlags:
    """Which pixels a command reads, as the user wrote it."""

    mask: Mask = None
    mask_label: Annotated[
        str | None,
        option("--mask-label", "N,...", INPUT, "Only these labels or names of --mask are inside."),
    ] = None
    channels: Channels = None
    stack: Annotated[
        Literal["z", "c", "t"] | None,
        option("--stack", "z|c|t", None, "Join files as slices, channels or time points."),
    ] = None
    crop: Annotated[str | None, option("--crop", "Y0:Y1,X0:X1", INPUT, "Label only this box.")] = (
        None
    )
    spacing: Spacing = None
    axes: Axes = None
    raw: Annotated[
        str | None, option("--raw", "SHAPE,TYPE", INPUT, "Read bare numbers: 300x512x512,uint16.")
    ] = None
    max_memory: MaxMemory = None

    @classmethod
    def taken_from(cls, given: dict[str, Any]) -> "InputFlags":
        return cls(**{each.name: given.pop(each.name) for each in fields(cls)})

    def request(self, settings: Settings, **more: Any) -> "Request":
        if self.mask_label is not None and not mask_file(self.mask):
            raise SettingsError("--mask-label picks from a label map; add --mask PATH")
        labels = () if self.mask_label is None else map(str.strip, self.mask_label.split(","))
        reading = ReadOptions.of(self.axes, self.channels, self.spacing, self.raw)
        crop = parse_crop(self.crop)
        limit = memory_limit(self.max_memory)

        from segfcm._run.jobs import Request

        return Request(
            settings,
            reading=reading,
            crop=crop,
            named_mask=named_mask(self.mask),
            mask_labels=tuple(labels),
            max_memory=limit,
            **more,
        )

    def inputs(
        self, paths: Sequence[Path], recursive: bool = False, **companions: Path | None
    ) -> "Inputs":
        from segfcm._run.planning import Inputs

        return Inputs(paths, {"mask": mask_file(self.mask), **companions}, recursive, self.stack)

    def command(
        self, paths: Sequence[Path], flags: dict[str, Any], name: str = "segment"
    ) -> list[str]:
        """The words of a command that reads the same pixels, with further flags."""
        names = [f"./{path}" if re.match("-.", str(path)) else str(path) for path in paths]
        given = {name: value for name, value in (vars(self) | flags).items() if value is not None}
        return ["segfcm", name, *names, *as_flags(given)]
