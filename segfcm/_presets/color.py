"""Classes that differ in color, whatever the light on them."""

from segfcm._diagnostics.evidence import Evidence
from segfcm._steps.recipe import Recipe, Specimen
from segfcm._steps.transforms.color import Chromaticity, Mix

KIND = "classes that differ in color more than in brightness"
_BLUR = 0.8  # pixels: cameras and JPEG record color more coarsely than brightness


def may_suit(evidence: Evidence) -> bool:
    """Whether the background is light enough to have a color, and the classes differ in that."""
    return evidence["lightness"] > 0.18 and evidence["color_contrast"] > -2.4


def recipe(specimen: Specimen) -> Recipe | None:
    """Two colors lie along one axis. There is no recipe for a gray image."""
    if specimen.channels < 2:
        return None
    two = specimen.classes == 2
    return Recipe(
        blur=_BLUR,
        transform=(Chromaticity(), Mix()) if two else (Chromaticity(),),
        bias=(),
        class_spread="half" if two else "equal",
        class_size="half" if two else "equal",
    )
