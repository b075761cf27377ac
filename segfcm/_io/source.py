"""What every reader returns: a header, and the means to decode the pixels later."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

Array = np.ndarray
CANONICAL = "ctzyx"
STAMP = "segfcm output"  # in the metadata of the files that segfcm derives from an input


class FileProblem(ValueError):
    """What is wrong with a file, and the way out. Whoever reports it adds the input's name."""


def as_stored(values: Array) -> tuple[Array, Array | None]:
    return values, None


def without_alpha(values: Array) -> tuple[Array, Array | None]:
    """The last channel is no feature, but says which pixels can be seen."""
    return values[:-1], None if values[-1].all() else values[-1] != 0


@dataclass(frozen=True)
class Source:
    """An image file whose header has been read.

    Attributes:
        axes: One of c, t, z, y, x for each axis of `shape`. Several axes may be c, or t.
        load: Decodes all the pixels.
        lazy: Opens them as something that can be sliced without decoding the rest.
        develop: From stored values (c, t, z, y, x) to features, and the visible pixels or None.
        guess: Why the axes are a guess, if they are.
        spacing: The pixel's size along those of z, y and x where the file gives it, in `unit`.
        geometry: What the writers carry over, such as an affine or GeoTIFF tags.
        record: The text of the result that segfcm stored in its own label map.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    axes: str
    load: Callable[[], Array]
    lazy: Callable[[], Any] | None = None
    develop: Callable[[Array], tuple[Array, Array | None]] = as_stored
    guess: str | None = None
    spacing: dict[str, float] = field(default_factory=dict)
    unit: str | None = None
    geometry: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    record: str | None = None

    def __post_init__(self) -> None:
        if self.dtype.kind not in "biuf":
            raise FileProblem(f"it holds {self.dtype} values; save it with real numbers")
        if not math.prod(self.shape):
            raise FileProblem(f"it has no pixels (its shape is {self.shape}); save it again")
        sound = {axis: float(size) for axis, size in self.spacing.items() if 0 < size < math.inf}
        object.__setattr__(self, "spacing", sound)

    def size(self, letter: str) -> int:
        return math.prod(n for n, axis in zip(self.shape, self.axes, strict=True) if axis == letter)

    @property
    def extent(self) -> tuple[int, ...]:
        """(t, z, y, x)"""
        return tuple(self.size(letter) for letter in CANONICAL[1:])

    @property
    def label_axes(self) -> str:
        return self.axes.replace("c", "")

    @property
    def label_shape(self) -> tuple[int, ...]:
        return tuple(n for n, axis in zip(self.shape, self.axes, strict=True) if axis != "c")

    @property
    def steps(self) -> tuple[float, ...]:
        """The spacing (z, y, x); an unknown one is taken to be the finest known."""
        return tuple(self.spacing.get(a, min(self.spacing.values(), default=1.0)) for a in "zyx")

    @property
    def pixel_size(self) -> tuple[float, str] | None:
        """A pixel's area, or a voxel's volume, with its unit, if the file gives it."""
        axes = "zyx" if self.size("z") > 1 else "yx"
        if not self.unit or not set(axes) <= self.spacing.keys():
            return None
        return math.prod(self.spacing[axis] for axis in axes), f"{self.unit}^{len(axes)}"

    def with_axes(self, axes: str) -> "Source":
        """The user's word on the axes. Those of length 1 may be left out."""
        if len(axes) != len(self.shape):
            named = iter(axes)
            if len(axes) != sum(size > 1 for size in self.shape):
                raise FileProblem(
                    f"--axes {axes} names {len(axes)} axes, but its shape is {self.shape}; "
                    "give one letter for each axis"
                )
            axes = "".join(next(named) if size > 1 else "c" for size in self.shape)
        pairs = list(zip(self.axes, axes, self.shape, strict=True))
        spacing = {new: self.spacing[old] for old, new, _ in pairs if old in self.spacing}
        recast = any((old == "c") != (new == "c") and size > 1 for old, new, size in pairs)
        develop = as_stored if recast and self.develop is without_alpha else self.develop
        return replace(self, axes=axes, guess=None, spacing=spacing, develop=develop)


def guess_axes(shape: tuple[int, ...]) -> tuple[str, str | None]:
    """Axes for an array that names none, and a word on the guess."""
    if not 1 <= len(shape) <= 5:
        raise FileProblem(f"it has {len(shape)} axes; save an array with 1 to 5")
    if len(shape) <= 2:
        return "yx"[2 - len(shape) :], None
    if shape[-1] <= 4 or len(shape) == 5:
        axes = "tzyxc"[5 - len(shape) :] if shape[-1] <= 4 else "tczyx"
    else:
        axes = "zyx" if len(shape) == 3 else "czyx"
    return axes, "it does not name its axes" if sum(size > 1 for size in shape) > 2 else None


def to_canonical(array: Array, axes: str) -> Array:
    """From the file's order to (c, t, z, y, x)."""
    order = sorted(range(len(axes)), key=lambda i: CANONICAL.index(axes[i]))
    sizes = [math.prod(array.shape[i] for i in order if axes[i] == axis) for axis in CANONICAL]
    return array.transpose(order).reshape(sizes)


def from_canonical(array: Array, axes: str, shape: tuple[int, ...]) -> Array:
    """From (c, t, z, y, x), with any of its axes of length 1 left out, to the file's order."""
    order = sorted(range(len(axes)), key=lambda i: CANONICAL.index(axes[i]))
    return array.reshape([shape[i] for i in order]).transpose(np.argsort(order))
