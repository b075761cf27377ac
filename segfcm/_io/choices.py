"""What the user says about an input's pixels, parsed from flags. This module imports no NumPy."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from segfcm._io import units
from segfcm._text import SettingsError, finite, require


class Spacing(NamedTuple):
    """One size for all axes, or one for each of (z,) y and x; or none, for sizes in pixels."""

    sizes: tuple[float, ...]
    unit: str


class RawLayout(NamedTuple):
    shape: tuple[int, ...]
    dtype: str
    offset: int


@dataclass(frozen=True)
class Reading:
    """How every input of a run is read."""

    axes: str | None = None
    channels: tuple[str, ...] = ()
    spacing: Spacing | None = None
    raw: RawLayout | None = None

    @classmethod
    def of(
        cls,
        axes: str | None = None,
        channels: str | None = None,
        spacing: str | None = None,
        raw: str | None = None,
    ) -> "Reading":
        """From the text of the flags. Raises SettingsError for a wrong one."""
        return cls(
            None if axes is None else _axes(axes),
            () if channels is None else _channels(channels),
            None if spacing is None else _spacing(spacing),
            None if raw is None else _raw(raw),
        )


def _axes(text: str) -> str:
    axes = text.lower().replace("s", "c")
    if not re.fullmatch("[ctzyx]+", axes) or any(axes.count(letter) > 1 for letter in "zyx"):
        raise SettingsError(f"--axes {text}: use c, t, z, y and x once each, as in zyx or yxc")
    return axes


def _channels(text: str) -> tuple[str, ...]:
    words = tuple(word.strip() for word in text.split(","))
    if not all(words) or "0" in words:
        raise SettingsError(f"--channels {text}: give names, or positions from 1, as in 1,3 or 2-4")
    return words


def _spacing(text: str) -> Spacing:
    if text.lower() == "none":
        return Spacing((), "")
    try:
        parts = [
            re.split(r"(?<=[\d.]) *(?=[^\d.eE+-])", p.strip(), maxsplit=1) for p in text.split(",")
        ]
        unit = str(units.symbol(parts[-1][1]))
        owns = [units.symbol(part[1]) if part[1:] else unit for part in parts]
        sizes = [finite(p[0]) * units.factor(own, unit) for p, own in zip(parts, owns, strict=True)]
        require(len(sizes) <= 3 and min(sizes) > 0 and all(map(units.is_length, owns)))
    except (ValueError, IndexError):
        raise SettingsError(
            f"--spacing {text}: give sizes with a unit, as in 0.65um or 2,1,1mm (z, y, x); or none"
        ) from None
    return Spacing(tuple(sizes), unit)


def _raw(text: str) -> RawLayout:
    kinds = r"u?int(?:8|16|32|64)|float(?:16|32|64)"
    found = re.fullmatch(rf"([1-9]\d*(?:x[1-9]\d*){{1,4}}),({kinds})(be|le)?(?:,(\d+))?", text)
    if not found:
        raise SettingsError(
            f"--raw {text}: give DEPTHxHEIGHTxWIDTH,TYPE, as in 300x512x512,uint16; add be to a "
            "big-endian type, and ,BYTES for a header"
        )
    shape, name, order, offset = found.groups()
    dtype = f"{'>' if order == 'be' else '<'}{name[0]}{int(name.lstrip('uintfloa')) // 8}"
    return RawLayout(tuple(map(int, shape.split("x"))), dtype, int(offset or 0))


def parse_crop(text: str | None) -> tuple[slice, ...]:
    """Ranges along (z,) y and x, by Python's rules."""
    if text is None:
        return ()
    ranges = [re.fullmatch(r" *(-?\d+)? *: *(-?\d+)? *", part) for part in text.split(",")]
    if not all(ranges) or len(ranges) not in (2, 3):
        raise SettingsError(f"--crop {text}: give Y0:Y1,X0:X1, as in 0:900,: or Z0:Z1,Y0:Y1,X0:X1")
    return tuple(slice(*(end and int(end) for end in found.groups())) for found in ranges if found)
