"""What a user may ask for. Each setting is declared once: its check, its flag and its help.

Text is parsed on the way in, by `Settings.of`, and formatted on the way out, by `as_dict`. This
module imports no NumPy.
"""

import math
import numbers
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, NamedTuple, Self

from segfcm._fcm.objective import KERNELS, NEIGHBORS, PENALTIES, WEIGHTS, model_name
from segfcm._steps.step import (
    STEPS,
    Cleanup,
    Correction,
    Filter,
    Step,
    Transform,
    parse_step,
    syntax,
)
from segfcm._text import Message, SettingsError, finite, flag, require, shortest

MODELS = ("auto", "mfcm", "pmfcm", "kmfcm", "pkmfcm")
SCALES = ("u01", "n01", "none", "joint", "balanced")
NOISES = ("gaussian", "salt-pepper")
STARTS = ("auto", "peaks", "random")
FEATURES = ("basic", "deep")
ORDERS = ("darkest", "smoothest", "given")
PRESETS = ("plain", "fluorescence", "spots", "stain", "page", "color", "lines", "texture", "ihc")
FREEDOMS = {"equal": 0.0, "half": 0.5, "own": 1.0}  # how far classes differ in spread or size
MAX_CLASSES, MAX_TRAINED_CLASSES = 65_535, 32
_NO_EFFECT = ("threads", "names")  # on the labels
# Sections of `--help-all`.
# The sections of --help.
METHOD = "The method (robust, kernel, spatially penalized fuzzy c-means)"
INPUT = "Input"
MODEL = "More of the method"
PREPARING = "Before solving"
SOLVING = "Solving"

Auto = Literal["auto"]


@dataclass(frozen=True)
class Scale:
    """A `kind` from `SCALES`; `to` one interval; or `from` an interval for each channel."""

    kind: str
    intervals: tuple[tuple[float, float], ...] = ()

    @classmethod
    def parse(cls, value: Any) -> "Scale":
        text = ":".join(map(str, value)) if isinstance(value, tuple | list) else str(value).lower()
        if text in SCALES:
            return cls(text)
        pairs = [map(finite, pair.split(":")) for pair in text.removeprefix("from:").split("/")]
        scale = cls("from" if text.startswith("from:") else "to", tuple((a, b) for a, b in pairs))
        require(all(low < high for low, high in scale.intervals))
        require(scale.kind == "from" or len(pairs) == 1)
        return scale

    @property
    def separates_units(self) -> bool:
        """Whether it stretches each channel by a factor of its own."""
        widths = [high - low for low, high in self.intervals]
        if self.kind == "from":
            return not math.isclose(min(widths), max(widths), rel_tol=1e-6)
        return self.kind not in ("joint", "none")

    def __str__(self) -> str:
        pairs = "/".join(f"{shortest(low)}:{shortest(high)}" for low, high in self.intervals)
        return {"from": f"from:{pairs}", "to": pairs}.get(self.kind, self.kind)


@dataclass(frozen=True)
class ClassNumbers:
    """Numbers for each class as they were given: a row for each, or one row of them all."""

    rows: tuple[tuple[float, ...], ...]

    @classmethod
    def of(cls, given: Iterable[Any]) -> Self:
        """From text such as `9,9,9/200,40,40`, from numbers, or from rows of numbers."""
        if isinstance(given, str):
            given = [row.split(",") for row in given.replace(";", "/").split("/")]
        rows = [
            tuple(map(finite, [row] if isinstance(row, numbers.Number) else row)) for row in given
        ]
        require(len({len(row) for row in rows}) == 1 and rows[0])
        return cls(tuple(rows) if len(rows[0]) > 1 else (tuple(row[0] for row in rows),))

    @property
    def size(self) -> int:
        return len(self.rows) * len(self.rows[0])

    def __str__(self) -> str:
        return "/".join(",".join(map(shortest, row)) for row in self.rows)


@dataclass(frozen=True)
class GivenCenters(ClassNumbers):
    fixed: bool = False

    @property
    def channels(self) -> int | None:
        """None for a single row, which does not say."""
        return len(self.rows[0]) if len(self.rows) > 1 else None

    def __str__(self) -> str:
        return ("fixed:" if self.fixed else "") + super().__str__()


class Noise(NamedTuple):
    kind: str
    percent: float

    def __str__(self) -> str:
        return f"{self.kind}:{shortest(self.percent)}"


class Check(NamedTuple):
    """`parse` gives a setting's value, or raises; `expected` says what it takes."""

    parse: Callable[[Any], Any]
    expected: str | Callable[[], str]


class Declaration(NamedTuple):
    """A setting's check and help. `choices` are what the shell completes and `all` stands for."""

    check: Check
    section: str | None
    placeholder: str | None
    help: str
    choices: tuple[Any, ...]


def _real(accept: Callable[[float], bool], expected: str, *words: str) -> Check:
    def parse(value: Any) -> Any:
        if isinstance(value, str) and value in words:
            return value
        require(accept(finite(value)))
        return float(value)

    return Check(parse, expected)


def _whole(low: int, high: float = math.inf, *words: str) -> Check:
    def parse(value: Any) -> Any:
        if isinstance(value, str) and value in words:
            return value
        require(isinstance(value, str) or type(value) is int or finite(value) == int(value))
        require(low <= int(value) <= high)
        return int(value)

    span = f", {low} or more" if high == math.inf else f" from {low} to {high}"
    return Check(parse, ", or ".join([f"a whole number{span}", *words]))


def _one_of(names: Sequence[Any]) -> Check:
    texts = [str(name) for name in names]
    return Check(lambda value: names[texts.index(str(value).lower())], f"one of {', '.join(texts)}")


def _split_chain(text: str) -> list[str]:
    """The parts between plus signs, other than those of exponents."""
    return re.split(r"(?<![\d.][eE])\+", text)


def _chain(family: type[Step]) -> Check:
    def parse(value: Any) -> Any:
        require(isinstance(value, str))
        if value in ("auto", "none"):
            return value if value == "auto" else ()
        return tuple(parse_step(family, part) for part in _split_chain(value))

    return Check(parse, lambda: f"auto, none, or any of {syntax(family)}, joined by +")


def _switch(value: Any) -> bool | None:
    require(value in (True, False))
    return True if value else None


def _noises(value: Any) -> tuple[Noise, ...] | None:
    text = value if isinstance(value, str) else "+".join(value) or "none"
    if text in ("none", "auto"):
        return None
    pairs = (part.split(":") for part in _split_chain(text))
    noises = tuple(Noise(kind, finite(percent)) for kind, percent in pairs)
    require(all(kind in NOISES and 0 <= percent <= 100 for kind, percent in noises))
    return noises


def _names(value: Any) -> tuple[str, ...]:
    names = tuple(name.strip() for name in (value.split(",") if isinstance(value, str) else value))
    require(all(names) and len(set(names)) == len(names) > 1)
    return names


def _start(value: Any) -> str | GivenCenters:
    if not isinstance(value, str):
        return GivenCenters.of(value)
    if value in STARTS:
        return value
    return GivenCenters(
        ClassNumbers.of(value.removeprefix("fixed:")).rows, value.startswith("fixed:")
    )


def _for_each_class(what: str, text: str) -> Any:
    def parse(value: Any) -> str | ClassNumbers:
        return value if isinstance(value, str) and value in FREEDOMS else ClassNumbers.of(value)

    check = Check(parse, f"{', '.join(FREEDOMS)}, or {what}")
    return _setting(check, MODEL, "HOW", f"{text}: {{}}, or {what}.", tuple(FREEDOMS))


def _setting(
    check: Check,
    section: str | None,
    placeholder: str | None,
    text: str,
    choices: Sequence[Any] = (),
    default: Any = None,
) -> Any:
    """Declare a setting. `{}` in its help stands for its choices. A switch has no placeholder."""
    text = text.format(", ".join(map(str, choices)))
    declared = Declaration(check, section, placeholder, text, tuple(choices))
    return field(default=default, metadata={"declared": declared})


def _choice(
    names: Sequence[str], section: str | None, text: str, default: str | None = None
) -> Any:
    return _setting(_one_of(names), section, "NAME", text, names, default)


def _steps(family: type[Step], text: str, section: str = PREPARING) -> Any:
    choices = ("none", *STEPS[family], "auto")
    return _setting(_chain(family), section, "STEPS", text, choices)


_POSITIVE = _real(lambda number: number > 0, "a number above 0")
_NOT_NEGATIVE = _real(lambda number: number >= 0, "a number, 0 or more")
_NEIGHBORHOODS = sorted(size for sizes in NEIGHBORS.values() for size in sizes)


@dataclass(frozen=True)
class Settings:
    """A request. None means not given: the model's default, or the choice of `auto`."""

    classes: int | Auto = _setting(
        _whole(2, MAX_CLASSES, "auto"),
        None,
        "K",
        "Number of classes, or auto (the default).",
        default="auto",
    )
    preset: str | None = _choice(("auto", *PRESETS), None, "The kind of image: {}.")
    names: tuple[str, ...] | None = _setting(
        Check(_names, "a different name for each class, joined by commas"),
        None,
        "A,B,...",
        "Names for the classes, in their labels' order.",
    )
    features: str | None = _choice(
        FEATURES, INPUT, "What scribbles are learned from: {}, which adds pretrained networks."
    )
    min_size: int | None = _setting(
        _whole(0), SOLVING, "N", "Islands and holes of fewer pixels join their surroundings."
    )
    order: str | None = _choice(ORDERS, SOLVING, "Which class gets label 1: {}, as in --init.")
    model: str = _choice(
        MODELS, METHOD, "{}. The default, auto, chooses what you do not give.", "auto"
    )
    weight: str | None = _choice(WEIGHTS, METHOD, "Robust weight: {}.")
    weight_beta: float | None = _setting(
        _POSITIVE, MODEL, "X", "The weight's scale; by default the data's diameter."
    )
    weight_p: float | None = _setting(
        _real(lambda p: 0 <= p <= 2, "a number from 0 to 2"), MODEL, "X", "p of the lp weight."
    )
    kernel: str | None = _choice(KERNELS, METHOD, "{}.")
    kernel_beta: float | None = _setting(
        _POSITIVE, MODEL, "X", "The kernel's beta; by default from the data."
    )
    kernel_theta: float | None = _setting(_NOT_NEGATIVE, MODEL, "X", "theta of poly and tanh.")
    kernel_degree: int | None = _setting(_whole(1, 16), MODEL, "N", "Degree of poly.")
    penalty: str | None = _choice(PENALTIES, MODEL, "Spatial penalty: {}.")
    neighbors: int | None = _setting(
        _one_of(_NEIGHBORHOODS), METHOD, "N", "4 or 8; in volumes 6, 18 or 26; in tables 2."
    )
    gamma: float | Literal["auto", "cv"] | None = _setting(
        _real(lambda gamma: 0 <= gamma < 1e30, "0 or more, auto or cv", "auto", "cv"),
        MODEL,
        "X",
        "The penalty's strength, auto (from the noise) or cv (held-out search).",
        choices=("auto", "cv"),
    )
    reach: int | Auto | None = _setting(
        _whole(0, 50, "auto"),
        MODEL,
        "N",
        "Radius of an edge-aware smoothing of the memberships, or auto.",
        ("auto",),
    )
    fuzziness: float | None = _setting(
        _real(lambda m: 1.00001 <= m <= 100, "a number above 1, at most 100"),
        MODEL,
        "X",
        "Above 1; 2 by default.",
    )
    class_spread: str | ClassNumbers | None = _for_each_class(
        "a deviation for each", "The classes' widths"
    )
    class_size: str | ClassNumbers | None = _for_each_class(
        "a share for each", "The classes' sizes"
    )
    scale: Scale | None = _setting(
        Check(Scale.parse, f"{', '.join(SCALES)}, LO:HI or from:LO:HI, with LO below HI"),
        PREPARING,
        "HOW",
        "{}, LO:HI, or from:LO:HI.",
        choices=SCALES,
    )
    filter: tuple[Filter, ...] | Auto | None = _steps(
        Filter, "Denoising: {}. Join by +, as in median+tv:5.", METHOD
    )
    transform: tuple[Transform, ...] | Auto | None = _steps(
        Transform, "What the classes differ in: {}. Join several by +."
    )
    bias: tuple[Correction, ...] | Auto | None = _steps(
        Correction, "Shading or background to remove: {}. Numbers may follow, as in dark:31."
    )
    borders: tuple[Cleanup, ...] | Auto | None = _steps(
        Cleanup, "After solving, move each border to its own object's edge: {}. Numbers may follow."
    )
    init: str | GivenCenters | None = _setting(
        Check(_start, f"{', '.join(STARTS)}, or centers such as 40,120,200 or 9,9,9/200,40,40"),
        SOLVING,
        "START",
        "{}, or centers: 40,120,200 or, in color, 9,9,9/200,40,40. After fixed: they do not move.",
        choices=STARTS,
    )
    restarts: int | None = _setting(
        _whole(1), SOLVING, "N", "Solve from N starts, and keep the least objective."
    )
    max_iter: int | None = _setting(_whole(1), SOLVING, "N", "Most iterations.")
    tol: float | None = _setting(
        _NOT_NEGATIVE, SOLVING, "X", "Stop when no membership moves by X; 0 runs every iteration."
    )
    seed: int = _setting(
        _whole(0), SOLVING, "N", "Seed of the starts and the noise; 0 by default.", default=0
    )
    threads: int | None = _setting(
        _whole(1), SOLVING, "N", "By default all usable cores. The labels do not depend on it."
    )
    noise: tuple[Noise, ...] | None = _setting(
        Check(_noises, "gaussian:PERCENT or salt-pepper:PERCENT, with a percent from 0 to 100"),
        INPUT,
        "KIND:PERCENT",
        "Add gaussian or salt-pepper noise first. May be repeated.",
    )
    gray: bool | None = _setting(
        Check(_switch, "true or false"), INPUT, None, "Use brightness alone."
    )
    diameter: float | None = None  # of the objects, in the finest pixels; only `count` gives it
    corrects: bool = False  # whether scribbles correct any result, and may add classes to it
    added_names: tuple[str, ...] = ()  # for the labels after the result's own

    @classmethod
    def of(cls, **given: Any) -> "Settings":
        """Settings from keywords or the text of flags. Raises SettingsError for a wrong one."""
        return cls.checked(**{name: parse(name, v) for name, v in given.items() if v is not None})

    @classmethod
    def correcting(cls, **given: Any) -> "Settings":
        """The same for scribbles that correct. Names beyond k are for the classes that they add."""
        names = parse("names", given["names"]) if given.get("names") else ()
        classes = parse("classes", given.get("classes") or "auto")
        own = len(names) if classes == "auto" else classes
        settings = cls.of(**given | {"names": names[:own] or None})
        return replace(settings, corrects=True, added_names=names[own:])

    @classmethod
    def checked(cls, **parsed: Any) -> "Settings":
        """Settings from parsed values. Raises SettingsError if they contradict each other."""
        settings = cls(**parsed)
        settings._refuse_contradictions()
        return settings

    @property
    def centers(self) -> GivenCenters | None:
        return self.init if isinstance(self.init, GivenCenters) else None

    @property
    def named_preset(self) -> str | None:
        return None if self.preset == "auto" else self.preset

    @property
    def scribbles_correct(self) -> bool:
        """Whether these say what the classes are, so that scribbles have none to teach."""
        return bool(self.named_preset or self.centers or self.corrects)

    @property
    def steps(self) -> tuple[Step, ...]:
        """The steps that are given, in the order in which they run."""
        chains = (self.filter, self.transform, self.bias)
        return tuple(step for chain in chains if isinstance(chain, tuple) for step in chain)

    def given(self, *names: str) -> dict[str, Any]:
        """Those of the named settings that are given."""
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def check_names(self, classes: int) -> None:
        if self.names and len(self.names) != classes:
            said = f"there are {len(self.names)} `names` for {classes} classes; give one for each"
            raise ValueError(Message(said))

    def as_dict(self) -> dict[str, Any]:
        """What is given and can change a result, as numbers and text that `of` takes back."""
        return {k: _plain(v) for k, v in self.given(*DECLARATIONS).items() if k not in _NO_EFFECT}

    def _refuse_contradictions(self) -> None:
        for name, plain, letter in (("kernel", "linear", "k"), ("penalty", "none", "p")):
            value = getattr(self, name)
            if self.model != "auto" and value and (value != plain) != (letter in self.model):
                fitting = model_name(
                    self.kernel or ("rbf" if "k" in self.model else "linear"),
                    self.penalty or ("s2" if "p" in self.model else "none"),
                )
                raise _wrong(
                    f"`model={self.model}` contradicts `{name}={value}`; "
                    f"use `model={fitting}`, or leave one of them out"
                )
        unpenalized = self.penalty == "none" or self.model in ("mfcm", "kmfcm")
        if unpenalized and self.gamma not in (None, "auto", 0):
            raise _wrong(
                f"`gamma={self.gamma}` needs a penalty; use `model=pmfcm` or `model=pkmfcm`, "
                "or leave `gamma` out"
            )
        if self.names and self.classes not in ("auto", len(self.names)):
            raise _wrong(
                f"there are {len(self.names)} `names`; give {self.classes}, as `classes` asks"
            )
        if (centers := self.centers) and self.classes != "auto":
            count = centers.size // (centers.channels or 1)
            if count % self.classes or (centers.channels and count != self.classes):
                raise _wrong(
                    f"`init` gives {count} centers; give {self.classes}, as `classes` asks"
                )


DECLARATIONS: dict[str, Declaration] = {
    each.name: each.metadata["declared"] for each in fields(Settings) if each.metadata
}


def parse(name: str, value: Any) -> Any:
    """One setting's value in its own type."""
    if name not in DECLARATIONS:
        raise SettingsError(f"there is no setting {name!r}; use {', '.join(DECLARATIONS)}")
    return _checked(name, value, DECLARATIONS[name].check)


def _checked(name: str, value: Any, check: Check) -> Any:
    try:
        return check.parse(value)
    except (ValueError, TypeError, OverflowError, AttributeError):
        shown = " ".join(repr(value).split())[:80]
        expected = check.expected() if callable(check.expected) else check.expected
        raise _wrong(f"`{name}` must be {expected}, not {shown}") from None


def parse_min_size(value: Any) -> Any:
    """The fewest pixels of an object, `auto` or None."""
    return None if value is None else _checked("min_size", value, _whole(0, math.inf, "auto"))


def parse_gap(value: Any) -> int:
    return int(_checked("gap", value, _whole(0)))


def parse_diameter(value: Any) -> float | None:
    return None if value is None else float(_checked("diameter", value, _POSITIVE))


def as_flags(settings: dict[str, Any]) -> list[str]:
    """The command-line words that give the settings of `Settings.as_dict`."""
    words = []
    for name, value in settings.items():
        if value is True:
            words.append(flag(name))
        elif value is not False:
            words += [flag(name), shortest(value) if isinstance(value, float) else str(value)]
    return words


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return "+".join(map(str, value)) or "none"
    return value if isinstance(value, int | float) else str(value)


def _wrong(template: str) -> SettingsError:
    return SettingsError(Message(template))
