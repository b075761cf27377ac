"""Classes that differ in color, whatever the light on them."""

from segfcm._steps.recipe import Recipe, Specimen
from segfcm._steps.transforms.color import Chromaticity, LogColor, Mix

KIND = "classes that differ in color more than in brightness"
_BLUR = 0.8  # pixels: cameras and JPEG record color more coarsely than brightness


def recipe(specimen: Specimen) -> Recipe | None:
    """Two colors lie along one axis. There is no recipe for a gray image."""
    if specimen.channels < 2:
        return None
    if specimen.classes > 2:  # with equal sizes, the spare classes would split the largest
        return Recipe(
            blur=_BLUR, transform=(LogColor(),), bias=(), class_spread="half", class_size="own"
        )
    transform = Chromaticity(), Mix()
    return Recipe(blur=_BLUR, transform=transform, bias=(), class_spread="half", class_size="half")
