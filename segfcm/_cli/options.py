"""Flags that several commands share. The model's settings are defined here once."""

import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from segfcm import _settings
from segfcm._settings import SettingsError, spelled

INPUT, OUTPUT, SCORING = "Input", "Output", "Scoring"
_MODEL, _PREPARING, _SOLVING = "Model", "Before solving", "Solving"

# Keyword name: panel, placeholder, help, and the words that the shell completes.
_SETTINGS: dict[str, tuple[str, str, str, tuple[str, ...]]] = {
    "classes": (_MODEL, "K", "Number of classes, or auto (the default).", ("auto",)),
    "model": (
        _MODEL,
        "NAME",
        "{}. auto, the default, chooses each setting that you do not give.",
        _settings.MODELS,
    ),
    "weight": (_MODEL, "NAME", "Robust weight: {}.", _settings.WEIGHTS),
    "weight_beta": (_MODEL, "X", "Its scale; by default the data's diameter.", ()),
    "weight_p": (_MODEL, "X", "p of the lp weight, 0 to 2.", ()),
    "kernel": (_MODEL, "NAME", "{}.", _settings.KERNELS),
    "kernel_beta": (_MODEL, "X", "The kernel's beta; by default from the data.", ()),
    "kernel_theta": (_MODEL, "X", "theta of poly and tanh.", ()),
    "kernel_degree": (_MODEL, "N", "Degree of poly.", ()),
    "penalty": (_MODEL, "NAME", "Spatial penalty: {}.", _settings.PENALTIES),
    "neighbors": (_MODEL, "N", "4 or 8; in volumes 6, 18 or 26; in tables 2.", ()),
    "gamma": (
        _MODEL,
        "X",
        "The penalty's strength, auto (from the noise) or cv (held-out search).",
        ("auto", "cv"),
    ),
    "fuzziness": (_MODEL, "X", "Above 1; 2 by default.", ()),
    "scale": (_PREPARING, "HOW", "{}, LO:HI, or from:LO:HI.", _settings.SCALES),
    "filter": (
        _PREPARING,
        "STEPS",
        f"auto, none, or any of {spelled(_settings.FILTERS)}, joined by +. "
        "Numbers may be left out.",
        (),
    ),
    "bias": (
        _PREPARING,
        "HOW",
        f"auto, none, or one of {spelled(_settings.BIASES)}. Numbers may be left out.",
        (),
    ),
    "init": (
        _SOLVING,
        "START",
        "{}, or centers: 40,120,200 or, in color, 9,9,9/200,40,40. After fixed: they do not move.",
        _settings.STARTS,
    ),
    "restarts": (_SOLVING, "N", "Solve from N starts, and keep the least objective.", ()),
    "max_iter": (_SOLVING, "N", "Most iterations.", ()),
    "tol": (_SOLVING, "X", "Stop when no membership moves by X; 0 runs every iteration.", ()),
    "seed": (_SOLVING, "N", "Seed of the starts and the noise; 0 by default.", ()),
    "threads": (_SOLVING, "N", "By default all usable cores. The labels do not depend on it.", ()),
    "noise": (
        INPUT,
        "KIND:PERCENT",
        "Add gaussian or salt-pepper noise first. May be repeated.",
        (),
    ),
    "gray": (INPUT, "", "Use brightness alone.", ()),
}


def option(*names: str, panel: str | None = None, metavar: str | None = None, **more: Any) -> Any:
    return typer.Option(*names, rich_help_panel=panel, metavar=metavar, show_default=False, **more)


def with_settings(*left_out: str) -> Callable[[Callable[..., int]], Callable[..., int]]:
    """Give a command's `**settings` one flag for each setting. Values arrive as text, or None."""

    def decorate(command: Callable[..., int]) -> Callable[..., int]:
        signature = inspect.signature(command)
        first, *own, _ = signature.parameters.values()
        added = [_parameter(name) for name in _SETTINGS if name not in left_out]
        own = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in own]
        command.__signature__ = signature.replace(parameters=[first, added[0], *own, *added[1:]])  # type: ignore[attr-defined]
        return command

    return decorate


def _parameter(name: str) -> inspect.Parameter:
    panel, placeholder, text, words = _SETTINGS[name]
    kind: Any = list[str] | None if name == "noise" else str | None if placeholder else bool | None
    details = option(
        *dict.fromkeys((_settings.flag(name), "--" + name.replace("_", "-"))),
        panel=None if name == "classes" else panel,
        metavar=placeholder or None,
        help=text.format(", ".join(words)),
        autocompletion=(lambda: list(words)) if words else None,
    )
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind, details]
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


def mask_file(mask: str | None) -> Path | None:
    return None if mask in (None, "nonzero") else Path(str(mask))


Mask = Annotated[
    str | None,
    option(
        "--mask",
        panel=INPUT,
        metavar="PATH|nonzero",
        help="Only pixels where this file, or the input, is not 0. A folder is matched by stem.",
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
