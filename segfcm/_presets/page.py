"""Ink on paper that may be stained, shaded or highlighted."""

import numpy as np

from segfcm._steps.corrections.background import Bright, Dark
from segfcm._steps.recipe import Recipe, Specimen
from segfcm._steps.transforms.color import Mix

KIND = "thin strokes on uneven paper"
_WINDOW = 8  # of the strokes' width; it passes over bold letters and blots
_LUMA = (0.299, 0.587, 0.114)  # in which a yellow highlight is nearly white


def recipe(specimen: Specimen) -> Recipe:
    """More than two classes may be inks of several colors, so they keep their channels."""
    brightness = specimen.pixels.mean(axis=0)
    is_negative = specimen.scales.skew > 0 and brightness.mean() > np.median(brightness)
    background = Bright if is_negative else Dark
    to_gray = specimen.channels == 3 and specimen.classes == 2
    return Recipe(
        transform=(Mix(_LUMA),) if to_gray else (),
        bias=(background(spare_window=specimen.window(_WINDOW)),),
        rare_objects=True,
    )
