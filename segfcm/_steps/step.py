"""What every step is, and how it reads as text. This module imports no NumPy."""

import math
from dataclasses import Field, dataclass, field, fields
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar, Self

from segfcm._text import finite, require, shortest

if TYPE_CHECKING:
    from collections.abc import Iterable, Sequence

    from segfcm._image.image import Array, Image


PerChannel = tuple[float, ...]  # in the input's units: one number for all channels, or one for each


@dataclass(frozen=True)
class FitContext:
    """What a step may know besides the image: k, and the noise's σ in working units."""

    classes: int
    noise_sigma: float = 0.0


@dataclass(frozen=True)
class Step:
    """One thing that is done to a working copy.

    The fields made by `number` are written after the name, as in `tv:12.5`. They are None until
    they are given or fitted.
    """

    name: ClassVar[str] = ""
    takes_first_numbers: ClassVar[bool] = False  # whether only its first numbers may be given
    keeps_units: ClassVar[bool] = True
    is_global: ClassVar[bool] = False  # whether each image has a fit of its own, over all of it
    has_wide_tiles: ClassVar[bool] = False  # whether its tiles count in the estimate of memory

    @property
    def warning(self) -> str:
        """What the fit could not tell."""
        return ""

    def fit(self, image: "Image", context: FitContext) -> Self | None:
        """This step with whatever was left open estimated, or None if the image needs no step."""
        return self

    def apply(self, image: "Image") -> "Image":
        """The image after this step, which has been fitted."""
        raise NotImplementedError

    def halo(self, image: "Image") -> "Sequence[int]":
        """How far along z, y and x a pixel's result depends on other pixels."""
        return (0, 0, 0)

    def for_other_images(self) -> Self:
        """This step without what was fitted to one image alone, such as its shading."""
        return self

    def for_trial(self) -> Self:
        """This step with a fair guess for whatever is slow to fit."""
        return self

    def is_valid(self) -> bool:
        """Whether the numbers that are given make sense."""
        return True

    @property
    def numbers(self) -> dict[str, Any]:
        """The numbers that are given, by field."""
        named = {item.name: getattr(self, item.name) for item in _number_fields(type(self))}
        return {name: value for name, value in named.items() if value is not None}

    @property
    def is_open(self) -> bool:
        """Whether some of its numbers are still to be estimated."""
        return len(self.numbers) < len(_number_fields(type(self)))

    @property
    def knows_halo(self) -> bool:
        """Whether the numbers that are given settle its `halo`, before any fit."""
        return not (self.is_open or self.has_wide_tiles)

    @property
    def channels(self) -> int:
        """The most numbers that it has for one field: 1 unless each channel has its own."""
        return max(map(len, self.per_channel), default=1)

    @property
    def per_channel(self) -> list[PerChannel]:
        slots = [slot for slot in _number_fields(type(self)) if slot.metadata["kind"] is tuple]
        return [self.numbers[slot.name] for slot in slots if slot.name in self.numbers]

    def check_channels(self, count: int) -> None:
        if self.channels not in (1, count):
            raise ValueError(
                f"{self} has numbers for {self.channels} channels, but the image has {count}; "
                "give one number, or one for each channel"
            )

    def __str__(self) -> str:
        groups = (n if isinstance(n, tuple) else (n,) for n in self.numbers.values())
        return ":".join([self.name, *("/".join(map(shortest, group)) for group in groups)])


class Filter(Step):
    """A step of `--filter`. One that `smooths` hides the noise, so that is measured before it."""

    smooths: ClassVar[bool] = True


class Transform(Step):
    """A step of `--transform`. All numbers after it are in the units of its result."""

    keeps_units: ClassVar[bool] = False


class Correction(Step):
    """A step of `--bias`: it takes a slowly varying field out of the image."""

    takes_first_numbers: ClassVar[bool] = True

    def field(self, image: "Image") -> "Array":
        """The gain that is divided out, or the offset in the input's units that is subtracted.

        It broadcasts to the image's values.
        """
        raise NotImplementedError


class Cleanup(Step):
    """A step after labelling."""

    def relabel(self, ranks: "Array", image: "Image", brightness: "Array") -> "Array":
        """From labels (frames, z, y, x) that run from 1 to k, to new ones.

        `image` has the values that were read, and `brightness` that of each class.
        """
        raise NotImplementedError


# For each family of steps: their names, each with its file in this folder.
STEPS: dict[type[Step], dict[str, str]] = {
    Filter: {
        **dict.fromkeys(("mean", "median", "gaussian", "tv"), "smoothing"),
        **dict.fromkeys(("impulse", "specks", "clip"), "outliers"),
        **dict.fromkeys(("halo", "levels", "separate-slices"), "smoothing"),
    },
    Transform: {
        **dict.fromkeys(("log", "sqrt", "density", "saturate", "mix"), "transforms"),
        **dict.fromkeys(("lab", "chroma", "chromaticity", "log-color"), "transforms"),
        **dict.fromkeys(("hdab", "dab"), "stains"),
        **dict.fromkeys(("dark-ridges", "bright-ridges"), "ridges"),
        "spots": "spots",
        "texture": "texture",
    },
    Correction: {
        **dict.fromkeys(("gain", "offset"), "shading"),
        **dict.fromkeys(("dark", "bright"), "background"),
        **dict.fromkeys(("rows", "slices", "frames"), "drift"),
    },
    Cleanup: dict.fromkeys(("bright", "dark"), "borders"),
}


def number(kind: type = float) -> Any:
    """A field that is written after the step's name: an int, float, `PerChannel` tuple or list."""
    return field(default=None, metadata={"kind": kind})


def _number_fields(kind: type[Step]) -> list[Field[Any]]:
    return [item for item in fields(kind) if item.metadata]


def per_channel_numbers(values: "Iterable[float]") -> PerChannel:
    """Numbers for each channel, or just one if they are all the same."""
    numbers = tuple(map(float, values))
    return numbers[:1] if len(set(numbers)) == 1 else numbers


def readable_numbers(values: "Iterable[float]", lengths: "Iterable[float]") -> PerChannel:
    """`per_channel_numbers`, each rounded to about a thousandth of a positive length."""
    digits = (3 - math.floor(math.log10(length)) for length in lengths)
    return per_channel_numbers(map(round, map(float, values), digits))


def step_type(kind: type[Step], name: str) -> Any:
    """The class of a step. Raises ValueError if none of this kind has that name."""
    require(name in STEPS[kind])
    members = vars(import_module(f"segfcm._steps.{STEPS[kind][name]}")).values()
    return next(m for m in members if isinstance(m, type) and vars(m).get("name") == name)


def parse_step(family: type[Step], text: str) -> Any:
    """The step of a `family` that `text` names. Raises ValueError if there is none."""
    name, *words = text.split(":")
    kind = step_type(family, name)
    names = [slot.name for slot in _number_fields(kind)]
    require(len(words) <= len(names))
    return step_with(kind, {name: w.split("/") for name, w in zip(names, words, strict=False)})


def step_with(kind: Any, numbers: dict[str, Any]) -> Any:
    """A step with these numbers, or lists of them. Raises ValueError if they make no sense."""
    slots = _number_fields(kind)
    given = dict[str, Any]()
    require(len(numbers) in (0, len(slots)) or kind.takes_first_numbers)
    require(set(numbers) == {slot.name for slot in slots[: len(numbers)]})
    for slot in slots[: len(numbers)]:
        listed = numbers[slot.name]
        values = [
            finite(value) for value in (listed if isinstance(listed, list | tuple) else [listed])
        ]
        require(values)
        if slot.metadata["kind"] is tuple:
            given[slot.name] = per_channel_numbers(values)
        elif slot.metadata["kind"] is list:
            given[slot.name] = tuple(values)
        else:
            given[slot.name] = slot.metadata["kind"](values[0])
            require(values == [given[slot.name]])
    step = kind(**given)
    require(all(len(numbers) in (1, step.channels) for numbers in step.per_channel))
    require(not given or step.is_valid())
    return step


def syntax(family: type[Step]) -> str:
    """How a family's steps are written, for a message."""
    forms = []
    for name in STEPS[family]:
        slots = _number_fields(step_type(family, name))
        forms.append(":".join([name, *(slot.name.upper() for slot in slots)]))
    return ", ".join(forms)
