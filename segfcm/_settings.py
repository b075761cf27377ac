"""The settings of a run: one frozen, validated value. This module imports no NumPy."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, NamedTuple, TypedDict, get_args

ModelName = Literal["auto", "mfcm", "pmfcm", "kmfcm", "pkmfcm"]
WeightName = Literal["l2", "l1-l2", "huber", "geman-mcclure", "welsch", "cauchy", "fair", "lp"]
KernelName = Literal["linear", "rbf", "poly", "tanh"]
PenaltyName = Literal["none", "s1", "s2"]

MODELS: tuple[str, ...] = get_args(ModelName)
WEIGHTS: tuple[str, ...] = get_args(WeightName)
KERNELS: tuple[str, ...] = get_args(KernelName)
PENALTIES: tuple[str, ...] = get_args(PenaltyName)
SCALES = ("u01", "n01", "none", "joint")
NOISES = ("gaussian", "salt-pepper")
STARTS = ("auto", "peaks", "random")
# The neighborhoods of tables, pictures and volumes, each with its default first.
NEIGHBORS = {1: (2,), 2: (8, 4), 3: (6, 18, 26)}
# Each filter and correction, with the numbers that may follow its name.
FILTERS = {
    "mean": (),
    "median": (),
    "impulse": ("LOW", "HIGH", "SHARE"),
    "clip": ("LOW", "HIGH"),
    "specks": ("STEP",),
    "gaussian": ("SIGMA",),
    "tv": ("WEIGHT",),
}
BIASES = {
    "gain": ("DEGREE",),
    "offset": ("DEGREE",),
    "dark": ("WINDOW", "LEVEL"),
    "bright": ("WINDOW", "LEVEL"),
}
FIXED = "fixed:"  # before the centers in `init`, it keeps them where they are
MAX_CLASSES = 65_535


class SettingsError(ValueError):
    """A setting that is wrong whatever the input is."""


class Options(TypedDict, total=False):
    """The keyword settings of `segment` and `cluster`; docs/settings.md explains each."""

    classes: int | Literal["auto"]
    model: ModelName
    weight: WeightName
    weight_beta: float
    weight_p: float
    kernel: KernelName
    kernel_beta: float
    kernel_theta: float
    kernel_degree: int
    penalty: PenaltyName
    neighbors: int
    gamma: float | Literal["auto", "cv"]
    fuzziness: float
    scale: str
    filter: str
    bias: str
    init: str | Sequence[float] | Sequence[Sequence[float]]
    restarts: int
    max_iter: int
    tol: float
    seed: int
    threads: int
    noise: str | Sequence[str]
    gray: bool


class Step(NamedTuple):
    """A filter, correction or noise, such as `tv:12.5`."""

    name: str
    numbers: tuple[float, ...] = ()

    def __str__(self) -> str:
        return ":".join([self.name, *map(shortest, self.numbers)])


@dataclass(frozen=True)
class Settings:
    """None means not given. Values may arrive as text, and are stored in their own types."""

    classes: Any = "auto"
    model: str = "auto"
    weight: str | None = None
    weight_beta: float | None = None
    weight_p: float | None = None
    kernel: str | None = None
    kernel_beta: float | None = None
    kernel_theta: float | None = None
    kernel_degree: int | None = None
    penalty: str | None = None
    neighbors: int | None = None
    gamma: Any = None
    fuzziness: float | None = None
    scale: str | None = None
    filter: str | None = None
    bias: str | None = None
    init: str | None = None
    restarts: int | None = None
    max_iter: int | None = None
    tol: float | None = None
    seed: int = 0
    threads: int | None = None
    noise: str | None = None
    gray: bool | None = None

    @classmethod
    def of(cls, **given: Any) -> "Settings":
        for name in given.keys() - _CHECKS.keys():
            raise SettingsError(f"there is no setting {name!r}; use {', '.join(_CHECKS)}")
        return cls(**{name: value for name, value in given.items() if value is not None})

    def __post_init__(self) -> None:
        for name, (check, expected) in _CHECKS.items():
            if (value := getattr(self, name)) is not None:
                try:
                    object.__setattr__(self, name, check(value))
                except (ValueError, TypeError, OverflowError):
                    shown = " ".join(repr(value).split())[:80]
                    raise SettingsError(f"{flag(name)} must be {expected}, not {shown}") from None
        self._refuse_contradictions()

    def _refuse_contradictions(self) -> None:
        if self.model != "auto":
            for name, value, plain, letter in (
                ("kernel", self.kernel, "linear", "k"),
                ("penalty", self.penalty, "none", "p"),
            ):
                if value is not None and (value != plain) != (letter in self.model):
                    fitting = model_name(
                        self.kernel or ("rbf" if "k" in self.model else "linear"),
                        self.penalty or ("s2" if "p" in self.model else "none"),
                    )
                    raise SettingsError(
                        f"--model {self.model} contradicts --{name} {value}; "
                        f"use --model {fitting}, or leave one of them out"
                    )
        unpenalized = self.penalty == "none" or self.model in ("mfcm", "kmfcm")
        if unpenalized and self.gamma not in (None, "auto", 0):
            raise SettingsError(
                f"--gamma {self.gamma} needs a penalty; use --model pmfcm or pkmfcm, "
                "or leave --gamma out"
            )
        if (centers := self.centers) and self.classes != "auto":
            count = len(centers) if len(centers) > 1 else len(centers[0])
            if count % self.classes or (len(centers) > 1 and count != self.classes):
                raise SettingsError(
                    f"--init gives {count} centers; give {self.classes}, as -k asks"
                )

    def filled(self, **defaults: Any) -> "Settings":
        """These settings, with the defaults wherever nothing was given."""
        return replace(self, **{k: v for k, v in defaults.items() if getattr(self, k) is None})

    @property
    def centers(self) -> list[list[float]]:
        """The groups of numbers in `init`; one group if it is a flat list, none if it is a name."""
        if self.init is None or self.init in STARTS:
            return []
        text = self.init.removeprefix(FIXED)
        return [[float(part) for part in center.split(",")] for center in text.split("/")]

    @property
    def fixed_centers(self) -> bool:
        return str(self.init).startswith(FIXED)

    def as_dict(self) -> dict[str, Any]:
        """What is set and can change a result, by keyword name."""
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        return {k: v for k, v in values.items() if k != "threads" and v is not None}


def flag(name: str) -> str:
    return {"classes": "-k", "fuzziness": "-m"}.get(name, "--" + name.replace("_", "-"))


def as_flags(settings: dict[str, Any]) -> list[str]:
    """The command-line words that give these settings."""
    words = []
    for name, value in settings.items():
        if value is True:
            words.append(flag(name))
        elif value is not False:
            words += [flag(name), shortest(value) if isinstance(value, float) else str(value)]
    return words


def model_name(kernel: str, penalty: str) -> str:
    return ("p" if penalty != "none" else "") + ("k" if kernel != "linear" else "") + "mfcm"


def shortest(number: float) -> str:
    """Text that reads back as exactly this number. It has no `+`, which joins steps."""
    return repr(float(number)).removesuffix(".0").replace("e+", "e")


def steps(text: str | None) -> list[Step]:
    """The steps of a setting such as `impulse+tv:12.5`."""
    if text in (None, "none", "auto"):
        return []
    parts = [part.split(":") for part in str(text).replace("e+0", "e0").split("+")]
    return [Step(name, tuple(map(_finite, rest))) for name, *rest in parts]


def intervals(scale: str) -> list[tuple[float, ...]]:
    """The pairs of numbers in `LO:HI` or `from:LO:HI/LO:HI`."""
    return [tuple(map(_finite, pair.split(":"))) for pair in scale.removeprefix("from:").split("/")]


def rounded(number: float, digits: int = 3) -> float:
    """A chosen number, cut short so that a person can read it."""
    return float(f"{number:.{digits}g}")


def join(chain: Sequence[Step]) -> str:
    return "+".join(map(str, chain)) or "none"


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError


def _finite(value: Any) -> float:
    _require(not isinstance(value, bool) and math.isfinite(float(value)))
    return float(value)


def _real(accept: Callable[[float], bool], *words: str) -> Callable[[Any], Any]:
    def check(value: Any) -> Any:
        if isinstance(value, str) and value in words:
            return value
        _require(accept(_finite(value)))
        return float(value)

    return check


def _whole(low: int, high: float = math.inf, *words: str) -> Callable[[Any], Any]:
    def check(value: Any) -> Any:
        if isinstance(value, str) and value in words:
            return value
        _require(isinstance(value, str) or type(value) is int or _finite(value) == int(value))
        _require(low <= int(value) <= high)
        return int(value)

    return check


def _one_of(names: Sequence[Any]) -> tuple[Callable[[Any], Any], str]:
    by_text = [str(name) for name in names]
    return lambda value: names[by_text.index(str(value).lower())], "one of " + ", ".join(by_text)


def _switch(value: Any) -> bool | None:
    _require(value in (True, False))
    return True if value else None


def _scale(value: Any) -> str:
    text = ":".join(map(str, value)) if isinstance(value, tuple | list) else str(value).lower()
    if text not in SCALES:
        _require(all(low < high for low, high in intervals(text)))
        _require(text.startswith("from:") or "/" not in text)
    return text


def _filter(value: Any) -> str:
    for name, given in steps(value):
        _require(name in FILTERS and len(given) in (0, len(FILTERS[name])))
        _require(not given or (given[0] < given[1] if len(given) > 1 else given[0] > 0))
        _require(name != "gaussian" or not given or given[0] <= 50)
    return str(value)


def _bias(value: Any) -> str:
    _require(len(chain := steps(value)) < 2)
    for name, given in chain:
        _require(name in BIASES and len(given) <= len(BIASES[name]))
        low, high = (1, 4) if BIASES[name] == ("DEGREE",) else (3, 100_000)
        _require(not given or bool(_whole(low, high)(given[0])))
    return str(value)


def _noise(value: Any) -> str | None:
    chain = steps(value if isinstance(value, str) else "+".join(value) or None)
    for name, (percent,) in chain:
        _require(name in NOISES and 0 <= percent <= 100)
    return join(chain) if chain else None


def _init(value: Any) -> str:
    if isinstance(value, str):
        if value in STARTS:
            return value
        if value.startswith(FIXED):
            return FIXED + as_init([row.split(",") for row in value[len(FIXED) :].split("/")])
        value = [center.split(",") for center in value.replace(";", "/").split("/")]
    return as_init(value)


def as_init(centers: Any) -> str:
    """Centers as the text of `init`."""
    rows = [[row] if isinstance(row, numbers.Number) else list(row) for row in centers]
    _require(len({len(row) for row in rows}) == 1 and len(rows[0]) > 0)
    texts = [",".join(shortest(_finite(number)) for number in row) for row in rows]
    return ("," if len(rows[0]) == 1 else "/").join(texts)


def spelled(table: dict[str, Any]) -> str:
    """The names in `FILTERS` or `BIASES`, for a message."""
    return ", ".join(":".join([name, *given]) for name, given in table.items())


_POSITIVE = (_real(lambda number: number > 0), "a number above 0")
_COUNT = (_whole(1), "a whole number, 1 or more")
_CHECKS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "classes": (_whole(2, MAX_CLASSES, "auto"), f"a whole number from 2 to {MAX_CLASSES}, or auto"),
    "model": _one_of(MODELS),
    "weight": _one_of(WEIGHTS),
    "weight_beta": _POSITIVE,
    "weight_p": (_real(lambda p: 0 <= p <= 2), "a number from 0 to 2"),
    "kernel": _one_of(KERNELS),
    "kernel_beta": _POSITIVE,
    "kernel_theta": (_real(lambda theta: theta >= 0), "a number, 0 or more"),
    "kernel_degree": (_whole(1, 16), "a whole number from 1 to 16"),
    "penalty": _one_of(PENALTIES),
    "neighbors": _one_of(sorted(size for sizes in NEIGHBORS.values() for size in sizes)),
    "gamma": (_real(lambda gamma: 0 <= gamma < 1e30, "auto", "cv"), "0 or more, auto or cv"),
    "fuzziness": (_real(lambda m: 1.00001 <= m <= 100), "a number above 1, at most 100"),
    "scale": (_scale, f"{', '.join(SCALES)}, LO:HI or from:LO:HI, with LO below HI"),
    "filter": (_filter, f"auto, none, or any of {spelled(FILTERS)}, joined by +"),
    "bias": (_bias, f"auto, none, or one of {spelled(BIASES)} (degree 1 to 4, window 3 or more)"),
    "init": (_init, f"{', '.join(STARTS)}, or centers such as 40,120,200 or 9,9,9/200,40,40"),
    "restarts": _COUNT,
    "max_iter": _COUNT,
    "tol": (_real(lambda tol: tol >= 0), "a number, 0 or more"),
    "seed": (_whole(0), "a whole number, 0 or more"),
    "threads": _COUNT,
    "noise": (_noise, "gaussian:PERCENT or salt-pepper:PERCENT, with a percent from 0 to 100"),
    "gray": (_switch, "true or false"),
}
