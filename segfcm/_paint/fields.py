"""The fields of a request, each of which is checked as it is read."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from segfcm._image.image import Array
from segfcm._paint.marks import MOST_LABEL
from segfcm._paint.results import SCRIBBLES
from segfcm._paint.server import BadRequest
from segfcm._settings import PRESETS
from segfcm._text import require

Fields = dict[str, Any]
_MOST_LETTERS = 80  # of a class's name


def parsed(fields: Fields, name: str, parse: Callable[[Any], Any]) -> Any:
    try:
        return parse(fields[name])
    except (LookupError, ValueError, TypeError, AttributeError, OverflowError):
        raise BadRequest(name) from None


def number_in(fields: Fields, name: str, least: int, most: int) -> int:
    return int(parsed(fields, name, lambda text: range(least, most + 1).index(int(text)))) + least


def using_of(fields: Fields) -> str:
    known = (SCRIBBLES, "auto", *PRESETS)
    return known[int(parsed(fields, "using", known.index))]


def as_points(pairs: Sequence[Sequence[int]]) -> Array:
    """From x and y to y and x."""
    points = np.array(pairs, int)
    require(points.ndim == 2 and points.shape[1] == 2 and np.abs(points).max() < 1 << 24)
    return points[:, ::-1]


def as_names(given: dict[str, Any]) -> dict[int, str]:
    names = {int(label): name[:_MOST_LETTERS] + "" for label, name in given.items()}
    require(all(0 < label <= MOST_LABEL for label in names))
    return names
