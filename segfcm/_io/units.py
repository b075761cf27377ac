"""Units of length, as files and people spell them. This module imports no NumPy."""

from collections.abc import Mapping

Spacing = tuple[dict[str, float], str | None]
_METERS = {"km": 1e3, "m": 1, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6, "nm": 1e-9, "Å": 1e-10}
_METERS |= {"pm": 1e-12, "in": 0.0254, "ft": 0.3048}
_SPELLED_OUT = {"km": "kilometer", "m": "meter", "cm": "centimeter", "mm": "millimeter"}
_SPELLED_OUT |= {"µm": "micrometer", "nm": "nanometer", "Å": "angstrom", "pm": "picometer"}
_SPELLED_OUT |= {"in": "inch", "ft": "foot"}
_SYMBOLS = {word: symbol for symbol, word in _SPELLED_OUT.items()}
_SYMBOLS |= dict.fromkeys(("um", "μm", "micron", "\\u00b5m"), "µm")
_SYMBOLS |= dict.fromkeys(("a", "å", "\\u00c5", "\\u212b"), "Å") | {"inche": "in"}
_SCREEN_DPI = (120, 144, 192)  # and any from 72 to 99


def symbol(unit: str | None) -> str | None:
    """`µm` for `microns`, and so on; None for pixels. A unit that is not known stays as it is."""
    word = (unit or "").strip().lower().removesuffix("s").replace("metre", "meter")
    if word in ("", "pixel", "px", "voxel", "unknown", "reference frame"):
        return None
    return _SYMBOLS.get(word, word if word in _METERS else unit)


def spelled_out(unit: str) -> str:
    return _SPELLED_OUT.get(unit, unit)


def is_length(unit: str | None) -> bool:
    return unit in _METERS


def factor(unit: str | None, other: str | None) -> float:
    """What turns lengths in one unit into another; 1 unless both are known."""
    if unit not in _METERS or other not in _METERS:
        return 1.0
    return float(f"{_METERS[str(unit)] / _METERS[str(other)]:.12g}")


def in_one_unit(found: Mapping[str, tuple[float, str | None]]) -> Spacing:
    """Sizes by axis in the unit of the first. One with no such unit, among others, is unknown."""
    symbols = {axis: symbol(own) for axis, (_, own) in found.items()}
    unit = next(filter(None, symbols.values()), None)
    known = (
        axis for axis, own in symbols.items() if own == unit or (is_length(own) and is_length(unit))
    )
    return {axis: float(found[axis][0]) * factor(symbols[axis], unit) for axis in known}, unit


def is_screen_resolution(dpi: float) -> bool:
    """Programs write these by default, so they say nothing about a specimen."""
    return 71.9 < dpi < 99.5 or any(abs(dpi - usual) < 0.05 for usual in _SCREEN_DPI)
