"""Cracks, vessels and fibers, dark or bright."""

from segfcm._steps.recipe import Recipe, Specimen
from segfcm._steps.transforms.intensity import Saturate
from segfcm._steps.transforms.ridges import BrightRidges, DarkRidges

KIND = "thin lines on a textured background"


def recipe(specimen: Specimen) -> Recipe:
    """Lines are rare, so their class has its own size; an equal one would halve the texture."""
    ridges = DarkRidges if specimen.scales.skew <= 0 else BrightRidges
    return Recipe(
        smooths=False,
        transform=(ridges.at_scale(specimen.scales.lines), Saturate()),
        bias=(),
        class_size="own",
    )
