"""Bright objects, whose brightness may differ tenfold, on a dark and hazy background."""

import numpy as np

from segfcm._steps.corrections.background import Bright
from segfcm._steps.filters.halo import Halo
from segfcm._steps.recipe import Recipe, Specimen
from segfcm._steps.transforms.color import Mix
from segfcm._steps.transforms.intensity import Logarithm

KIND = "bright objects of unequal brightness on a dark background"
_BLUR, _WINDOW = 0.035, 4  # of the objects' scale; the window passes over a clump of two or three
_DARK = 0.4  # of the range: a background is dark if the median lies below this
_SMALL = 6  # pixels: the halo is a large part of an object of less than this scale
_KNEE = 0.25  # of the range; a lower one would count each object's halo to it


def recipe(specimen: Specimen) -> Recipe:
    """Two classes are cut in the sum of all dyes. More may be the dyes themselves."""
    summed = specimen.channels > 1 and specimen.classes == 2
    mix = (Mix(specimen.channel_weights),) if summed else ()
    low, middle, high = np.quantile(specimen.pixels.mean(axis=0), (0.02, 0.5, 0.98))
    return Recipe(
        blur=_BLUR * specimen.scales.objects,
        filters=(Halo(2),) if specimen.scales.objects < _SMALL else (),
        transform=(*mix, Logarithm(knee_share=_KNEE, for_sparse_objects=True)),
        bias=(Bright(specimen.window(_WINDOW)),),
        class_spread="half",
        class_size="own",
        is_candidate=middle - low < _DARK * (high - low),
    )
