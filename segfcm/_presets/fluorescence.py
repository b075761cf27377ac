"""Bright objects, whose brightness may differ tenfold, on a dark and hazy background."""

from segfcm._diagnostics.evidence import Evidence
from segfcm._steps.corrections.background import Bright
from segfcm._steps.recipe import Recipe, Specimen
from segfcm._steps.transforms.color import Mix
from segfcm._steps.transforms.intensity import Logarithm

KIND = "bright objects of unequal brightness on a dark background"
_BLUR, _WINDOW = 0.035, 4  # of the objects' scale; the window passes over a clump of two or three
_KNEE = 0.25  # of the range; a lower one would count each object's halo to it


def may_suit(evidence: Evidence) -> bool:
    """Whether its bright pixels reach farther from the median than its dark ones."""
    return evidence["tail"] > 0.2


def recipe(specimen: Specimen) -> Recipe:
    """Two classes are cut in the sum of all dyes. More may be the dyes themselves."""
    summed = specimen.channels > 1 and specimen.classes == 2
    mix = (Mix(specimen.channel_weights),) if summed else ()
    return Recipe(
        blur=_BLUR * specimen.scales.objects,
        transform=(*mix, Logarithm(knee_share=_KNEE)),
        bias=(Bright(specimen.window(_WINDOW)),),
        class_spread="half",
        class_size="own",
    )
