"""The contact sheet of `compare`."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from segfcm._draw import palette, panels
from segfcm._io.source import Source
from segfcm._text import shortest

SIDE = 256
_MOST_DRAWN = 200
_SELF_EXPLAINING = ("preset", "model", "kernel", "penalty", "weight")


class Candidate(NamedTuple):
    """One way to label the image: the settings asked for, and a `panels.view` of its labels."""

    settings: dict[str, Any]
    measures: dict[str, float]
    classes: int
    view: np.ndarray | None


def draw(
    values: np.ndarray, truth: np.ndarray | None, source: Source, ranked: Sequence[Candidate]
) -> Image.Image:
    """The input, the truth, and the candidates, each with the settings that set it apart."""
    drawn = [("input", panels.shown(panels.view(values, source, side=SIDE)))]
    if truth is not None:
        true, inside = panels.view(truth, source, side=SIDE), ranked[0].view != 0
        classes, which = np.unique(true[inside], return_inverse=True)
        # True classes take their colors as labels do, darkest first.
        brightness = np.bincount(which, drawn[0][1].mean(axis=2)[inside]) / np.bincount(which)
        numbers = np.zeros(true.shape, int)
        numbers[inside] = 1 + np.argsort(np.argsort(brightness))[which]
        drawn.append(("truth", palette.colors(len(classes))[numbers]))
    same = dict(set.intersection(*(set(each.settings.items()) for each in ranked)))
    for rank, (settings, measures, count, view) in enumerate(ranked[:_MOST_DRAWN], 1):
        if view is not None:
            apart = {k: v for k, v in settings.items() if k not in same} or {
                "model": settings["model"]
            }
            drawn.append((_caption(rank, measures, apart), palette.colors(count)[view]))
    across = math.ceil(math.sqrt(1.6 * len(drawn)))
    return panels.sheet([drawn[at : at + across] for at in range(0, len(drawn), across)])


def _caption(rank: int, measures: dict[str, float], settings: dict[str, object]) -> str:
    words = []
    for name, value in settings.items():
        text = shortest(value) if isinstance(value, float) else str(value)
        words.append(text if name in _SELF_EXPLAINING else f"{name}={text}")
    scored = "sa" in measures
    score = f"SA {measures['sa']:.2f}" if scored else f"score {measures['score']:.1f}"
    return "\n".join([f"{rank}. {score}", *textwrap.wrap(" ".join(words), 36)])
