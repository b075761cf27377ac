"""What the user says about an input's pixels, and units of length. This module imports no NumPy."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from segfcm._text import SettingsError, finite, require

AxisSizes = tuple[dict[str, float], str | None]
_METERS = {"km": 1e3, "m": 1, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6, "nm": 1e-9, "Å": 1e-10}
_METERS |= {"pm": 1e-12, "in": 0.0254, "ft": 0.3048}
_SPELLED_OUT = {"km": "kilometer", "m": "meter", "cm": "centimeter", "mm": "millimeter"}
_SPELLED_OUT |= {"µm": "micrometer", "nm": "nanometer", "Å": "angstrom", "pm": "picometer"}
_SPELLED_OUT |= {"in": "inch", "ft": "foot"}
_SYMBOLS = {word: symbol for symbol, word in _SPELLED_OUT.items()}
_SYMBOLS |= dict.fromkeys(("um", "μm", "micron", "\\u00b5m"), "µm")
_SYMBOLS |= dict.fromkeys(("a", "å", "\\u00c5", "\\u212b"), "Å") | {"inche": "in"}
_BEFORE_UNIT = r"(?<=[\d.]) *(?=[^\d.eE+-])"
_MOST_PRINT_DPI = 4801
_SCREEN_DPI = (120, 144, 192)  # and any from 72 to 99


def unit_symbol(unit: str | None) -> str | None:
    """`µm` for `microns`, and so on; None for pixels. A unit that is not known stays as it is."""
    word = (unit or "").strip().lower().removesuffix("s").replace("metre", "meter")
    if word in ("", "pixel", "px", "voxel", "unknown", "reference frame"):
        return None
    return _SYMBOLS.get(word, word if word in _METERS else unit)


def spelled_out(unit: str) -> str:
    return _SPELLED_OUT.get(unit, unit)


def is_length(unit: str | None) -> bool:
    return unit in _METERS


def unit_factor(unit: str | None, other: str | None) -> float:
    """What turns lengths in one unit into another; 1 unless both are known."""
    if unit not in _METERS or other not in _METERS:
        return 1.0
    return float(f"{_METERS[str(unit)] / _METERS[str(other)]:.12g}")


def in_one_unit(found: Mapping[str, tuple[float, str | None]]) -> AxisSizes:
    """Sizes by axis in the unit of the first. One with no such unit, among others, is unknown."""
    symbols = {axis: unit_symbol(own) for axis, (_, own) in found.items()}
    unit = next(filter(None, symbols.values()), None)
    known = (
        axis for axis, own in symbols.items() if own == unit or (is_length(own) and is_length(unit))
    )
    return {axis: float(found[axis][0]) * unit_factor(symbols[axis], unit) for axis in known}, unit


def is_screen_resolution(dpi: float) -> bool:
    """Programs write these by default, so they say nothing about a specimen."""
    return 71.9 < dpi < 99.5 or any(abs(dpi - usual) < 0.05 for usual in _SCREEN_DPI)


def is_print_resolution(dpi: float) -> bool:
    """Scanners have these round numbers, but so has any picture that was saved for a journal."""
    return dpi < _MOST_PRINT_DPI and any(
        abs(dpi - step * round(dpi / step)) < 0.05 for step in (50, 60)
    )


class Spacing(NamedTuple):
    """One size for all axes, or one for each of (z,) y and x; or none, for sizes in pixels."""

    sizes: tuple[float, ...]
    unit: str


class Length(NamedTuple):
    """Without a `unit`, it is in pixels."""

    size: float
    unit: str | None = None

    def __str__(self) -> str:
        return f"{self.size:g}{(self.unit or '').replace('µ', 'u')}"

    @property
    def in_words(self) -> str:
        return f"{self.size:g} {self.unit or 'pixels'}"


def parse_length(flag: str, text: str) -> Length:
    try:
        number, *word = re.split(_BEFORE_UNIT, text.strip(), maxsplit=1)
        length = Length(finite(number), unit_symbol("".join(word)))
        require(length.size > 0 and (not length.unit or is_length(length.unit)))
    except ValueError:
        raise SettingsError(
            f"{flag} {text}: give a size above 0, in pixels or with a unit, as in 20 or 12um"
        ) from None
    return length


class RawLayout(NamedTuple):
    shape: tuple[int, ...]
    dtype: str
    offset: int


@dataclass(frozen=True)
class ReadOptions:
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
    ) -> "ReadOptions":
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
        parts = [re.split(_BEFORE_UNIT, part.strip(), maxsplit=1) for part in text.split(",")]
        unit = str(unit_symbol(parts[-1][1]))
        owns = [unit_symbol(part[1]) if part[1:] else unit for part in parts]
        sizes = [finite(p[0]) * unit_factor(own, unit) for p, own in zip(parts, owns, strict=True)]
        require(len(sizes) <= 3 and min(sizes) > 0 and all(map(is_length, owns)))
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
