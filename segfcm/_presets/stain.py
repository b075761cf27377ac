"""Densely stained objects, such as nuclei, in paler tissue."""

import numpy as np

from segfcm._image.image import Array
from segfcm._steps.recipe import Recipe, Specimen
from segfcm._steps.transforms.color import Mix
from segfcm._steps.transforms.intensity import Logarithm, OpticalDensity

KIND = "densely stained objects in paler tissue"
_BLUR = 0.2  # of the objects' scale; it evens out the chromatin
_KNEE = 0.05  # of the range: the darkest nuclei then lie as far from the rest as the palest
_DENSEST = 0.85  # the quantile of density above which pixels are taken to be objects


def recipe(specimen: Specimen) -> Recipe:
    """Two classes are cut in one channel. More may be several stains, which need all channels."""
    blur = _BLUR * specimen.scales.objects
    has_color = bool(np.ptp(specimen.pixels, axis=0).any())
    if specimen.classes > 2:
        return Recipe(blur=blur / 2, transform=(OpticalDensity(),), bias=(), is_candidate=has_color)
    mix = (Mix(_selective_channel(specimen.pixels)),) if specimen.channels > 1 else ()
    return Recipe(
        blur=blur,
        transform=(*mix, Logarithm(knee_share=_KNEE)),
        bias=(),
        class_spread="half",
        class_size="half",
        is_candidate=has_color,
    )


def _selective_channel(pixels: Array) -> tuple[float, ...]:
    """The channel that the objects absorb most, compared with the rest, as weights: red for H&E."""
    pixels = pixels - min(pixels.min(), 0)
    white = np.quantile(pixels, 0.999, axis=1, keepdims=True) + 1e-300
    density = np.log(1.02) - np.log(np.minimum(pixels / white, 1) + 0.02)
    dense = density.mean(axis=0) >= np.quantile(density.mean(axis=0), _DENSEST)
    ratios = density[:, dense].mean(axis=1) / (density.mean(axis=1) + 1e-9)
    return tuple(np.eye(len(pixels))[ratios.argmax()].tolist())
