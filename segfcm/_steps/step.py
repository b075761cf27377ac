"""What every step is, and how it reads as text. This module imports no NumPy."""

import math
from dataclasses import dataclass, field, fields
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar, Self

from segfcm import _plugins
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
    """One thing that is done to a working copy. It takes its name from its file.

    The fields made by `number` are written after the name, as in `tv:12.5`. They are None until
    they are given or fitted.
    """

    takes_first_numbers: ClassVar[bool] = False  # whether only its first numbers may be given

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
    def name(self) -> str:
        return type(self).__module__.rpartition(".")[2].replace("_", "-")

    @property
    def numbers(self) -> dict[str, Any]:
        """The numbers that are given, by field."""
        named = {item.name: getattr(self, item.name) for item in fields(self) if item.metadata}
        return {name: value for name, value in named.items() if value is not None}

    @property
    def is_open(self) -> bool:
        """Whether some of its numbers are still to be estimated."""
        return len(self.numbers) < sum(bool(item.metadata) for item in fields(self))

    @property
    def channels(self) -> int:
        """The most numbers that it has for one field: 1 unless each channel has its own."""
        return max((len(n) for n in self.numbers.values() if isinstance(n, tuple)), default=1)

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


class Correction(Step):
    """A step of `--bias`: it takes a slowly varying field out of the image."""

    takes_first_numbers: ClassVar[bool] = True

    def field(self, image: "Image") -> "Array":
        """The gain that is divided out, or the offset in the input's units that is subtracted.

        It broadcasts to the image's values.
        """
        raise NotImplementedError


def number(kind: type = float) -> Any:
    """A field that is written after the step's name: an int, a float, or a `PerChannel` tuple."""
    return field(default=None, metadata={"kind": kind})


def per_channel_numbers(values: "Iterable[float]") -> PerChannel:
    """Numbers for each channel, or just one if they are all the same."""
    numbers = tuple(map(float, values))
    return numbers[:1] if len(set(numbers)) == 1 else numbers


def readable_numbers(values: "Iterable[float]", lengths: "Iterable[float]") -> PerChannel:
    """`per_channel_numbers`, each rounded to about a thousandth of a positive length."""
    digits = (3 - math.floor(math.log10(length)) for length in lengths)
    return per_channel_numbers(map(round, map(float, values), digits))


def parse_step(package: ModuleType, text: str) -> Any:
    """The step of a package that `text` names. Raises ValueError if there is none."""
    name, *words = text.split(":")
    kind = _plugins.load(package, name).STEP
    slots = [item for item in fields(kind) if item.metadata]
    require(len(words) in (0, len(slots)) or (len(words) < len(slots) and kind.takes_first_numbers))
    given: dict[str, Any] = {}
    for slot, word in zip(slots, words, strict=False):
        if slot.metadata["kind"] is tuple:
            given[slot.name] = per_channel_numbers(map(finite, word.split("/")))
        else:
            given[slot.name] = slot.metadata["kind"](finite(word))
            require(given[slot.name] == float(word))
    step = kind(**given)
    require(all(len(n) in (1, step.channels) for n in given.values() if isinstance(n, tuple)))
    require(not given or step.is_valid())
    return step


def syntax(package: ModuleType) -> str:
    """How a package's steps are written, for a message."""
    return ", ".join(
        ":".join([name, *(item.name.upper() for item in fields(kind) if item.metadata)])
        for name in _plugins.module_names(package)
        for kind in [_plugins.load(package, name).STEP]
    )
