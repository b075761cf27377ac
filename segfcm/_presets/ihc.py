"""Immunohistochemistry: glass, the hematoxylin counterstain and DAB, in that order."""

from segfcm._steps.recipe import Recipe, Specimen
from segfcm._steps.transforms.color import HematoxylinDab
from segfcm._steps.transforms.intensity import Saturate

KIND = "color slides with three classes: glass, counterstain and DAB"
CLASSES = 3
_TISSUE, _DAB = 0.1, 0.2  # the optical densities from which on a pixel counts as stained


def recipe(specimen: Specimen) -> Recipe | None:
    """The classes are fixed, so that a slide may lack any of them."""
    if specimen.channels != 3 or specimen.classes != CLASSES:
        return None
    tissue, dab = 2 * _TISSUE, 2 * _DAB
    return Recipe(
        blur=0.5,
        transform=(HematoxylinDab(), Saturate((tissue, dab))),
        bias=(),
        centers=((0, 0), (tissue, 0), (tissue, dab)),
        order="given",
        is_candidate=False,  # its labels name stains, which only the user can know of
    )
