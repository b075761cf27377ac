"""Class colors that stay apart under color blindness."""

import colorsys
from collections.abc import Sequence

import numpy as np

# Okabe and Ito's (2008) colors and a gray, from dark to light, and which of them serve k classes.
_COLORS = np.array(
    [
        *((0, 114, 178), (213, 94, 0), (0, 158, 115), (204, 121, 167)),
        *((86, 180, 233), (230, 159, 0), (240, 228, 66), (238, 238, 238)),
    ]
)
_CHOICES = {
    1: [0],
    2: [0, 6],
    3: [0, 1, 6],
    4: [0, 1, 4, 6],
    5: [0, 1, 4, 6, 7],
    6: [0, 1, 2, 4, 6, 7],
}
_STEADY = [0, 6, 1, 2, 3, 4, 5, 7]
# More classes than anyone can tell apart get a ramp from blue to yellow, which keeps their order.
_RAMP = np.array([(20, 50, 120), (0, 114, 178), (150, 150, 150), (230, 159, 0), (250, 240, 110)])


_HUES = {
    "red": 12,
    "brown": 45,
    "yellow": 70,
    "green": 170,
    "blue": 255,
    "purple": 315,
    "pink": 360,
}
_MOST_NUMBERS = 8


def colors(count: int) -> np.ndarray:
    """(count + 1, 3) bytes. Label 0 is black."""
    if count <= len(_COLORS):
        chosen = _COLORS[_CHOICES.get(count, list(range(count)))]
    else:
        along = np.linspace(0, len(_RAMP) - 1, count)
        chosen = np.transpose([np.interp(along, range(len(_RAMP)), part) for part in _RAMP.T])
    return np.vstack([(0, 0, 0), chosen]).round().astype(np.uint8)


def by_label(labels: Sequence[int]) -> np.ndarray:
    """`colors` as a table that rising labels index, with black in their gaps."""
    table = np.zeros((labels[-1] + 1, 3), np.uint8)
    table[[0, *labels]] = colors(len(labels))
    return table


def steady(count: int) -> np.ndarray:
    """(count, 3) bytes that stay as they are when a class is added."""
    hues = (colorsys.hsv_to_rgb(0.382 * at % 1, 0.8, 0.95 - 0.15 * (at % 3)) for at in range(count))
    return np.array([*_COLORS[_STEADY], *(255 * np.array(hue) for hue in hues)], np.uint8)[:count]


def as_hex(table: np.ndarray) -> list[str]:
    return [f"#{bytes(color).hex()}" for color in table]


def in_words(center: Sequence[float], is_rgb: bool) -> str:
    """A class's center. One in 8-bit red, green and blue is named, too."""
    numbers = ", ".join(f"{value:.5g}" for value in center[:_MOST_NUMBERS])
    if not is_rgb:
        return numbers + ", ..." * (len(center) > _MOST_NUMBERS)
    color = np.clip(center, 0, 255).round().astype(np.uint8)
    hue, saturation, value = colorsys.rgb_to_hsv(*color / 255)
    name = next(name for name, end in _HUES.items() if 360 * hue <= end)
    if saturation < 0.12 or value < 0.12:
        name = "black" if value < 0.2 else "white" if value > 0.85 else "gray"
    return f"{name} {as_hex(color[None])[0]}"
