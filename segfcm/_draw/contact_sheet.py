"""The contact sheet of `compare`."""

import math
import textwrap
from collections.abc import Sequence

import numpy as np
from PIL import Image

from segfcm._draw import palette, preview
from segfcm._prepare.noise import add_noise
from segfcm._run.compare import Trial
from segfcm._run.loading import Loaded
from segfcm._settings import shortest

SIDE = 256
_MOST_DRAWN = 200
_SELF_EXPLAINING = ("model", "kernel", "penalty", "weight")


def draw(loaded: Loaded, trials: Sequence[Trial]) -> Image.Image:
    """The input, the truth, and the ranked trials, each with the settings that set it apart."""
    first, values = trials[0].settings, loaded.scene.values
    if first.noise:
        values = add_noise(np.nan_to_num(values), first.noise, first.seed)
    panels = [("input", preview.shown(preview.view(values, loaded.source, side=SIDE)))]
    if loaded.truth is not None:
        true, inside = preview.view(loaded.truth, loaded.source, side=SIDE), trials[0].view != 0
        classes, which = np.unique(true[inside], return_inverse=True)
        # True classes take their colors as labels do, darkest first.
        brightness = np.bincount(which, panels[0][1].mean(axis=2)[inside]) / np.bincount(which)
        numbers = np.zeros(true.shape, int)
        numbers[inside] = 1 + np.argsort(np.argsort(brightness))[which]
        panels.append(("truth", palette.colors(len(classes))[numbers]))
    given = [trial.settings.as_dict() for trial in trials]
    same = dict(set.intersection(*(set(settings.items()) for settings in given)))
    for rank, (trial, settings) in enumerate(zip(trials[:_MOST_DRAWN], given, strict=False), 1):
        if trial.view is not None:
            apart = {k: value for k, value in settings.items() if k == "model" or k not in same}
            colors = palette.colors(trial.resolved["classes"])
            panels.append((_caption(rank, trial.measures, apart), colors[trial.view]))
    across = math.ceil(math.sqrt(1.6 * len(panels)))
    return preview.sheet([panels[at : at + across] for at in range(0, len(panels), across)])


def _caption(rank: int, measures: dict[str, float], settings: dict[str, object]) -> str:
    words = []
    for name, value in settings.items():
        text = shortest(value) if isinstance(value, float) else str(value)
        words.append(text if name in _SELF_EXPLAINING else f"{name}={text}")
    scored = "sa" in measures
    score = f"SA {measures['sa']:.2f}" if scored else f"Xie-Beni {measures['xie_beni']:.3g}"
    return "\n".join([f"{rank}. {score}", *textwrap.wrap(" ".join(words), 36)])
