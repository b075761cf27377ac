"""Classes that differ in texture: cells in phase contrast, a scratch, steels, fabrics."""

from segfcm._steps.features.texture import Texture
from segfcm._steps.recipe import Recipe, Specimen

KIND = "classes that differ in texture"


def recipe(specimen: Specimen) -> Recipe:
    return Recipe(smooths=False, transform=(Texture(),), bias=(), order="smoothest")
