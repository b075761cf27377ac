"""Cracks, vessels and fibers, dark or bright."""

from segfcm._diagnostics.evidence import Evidence
from segfcm._steps.recipe import BIMODAL, Recipe, Specimen
from segfcm._steps.transforms.ridges import BrightRidges, DarkRidges

KIND = "thin lines on a textured background"


def may_suit(evidence: Evidence) -> bool:
    """Whether no threshold finds two humps, and the ridges are seven times as long as wide."""
    return evidence["leveled separation"] < BIMODAL and evidence["elongation"] > 1.9


def recipe(specimen: Specimen) -> Recipe:
    """Lines are rare, so their class has its own size; an equal one would halve the texture."""
    ridges = DarkRidges if specimen.scales.skew <= 0 else BrightRidges
    return Recipe(
        smooths=False,
        transform=(ridges.at_scale(specimen.scales.lines),),
        bias=(),
        class_size="own",
        detail=2 * specimen.scales.lines,
    )
