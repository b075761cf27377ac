"""Classes that are levels of brightness or color, with noise and shading."""

from segfcm._steps.recipe import Recipe, Specimen

KIND = "classes that are levels of brightness or color"


def recipe(specimen: Specimen) -> Recipe:
    return Recipe()
