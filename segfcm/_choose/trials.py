"""What a recipe makes of an image's small copy: its steps, and classes without the penalty."""

from typing import NamedTuple

import numpy as np

from segfcm._choose.corrections import without_shading
from segfcm._choose.filters import with_blur
from segfcm._choose.judge import Judge, Measures
from segfcm._diagnostics.certainty import unsure_share
from segfcm._diagnostics.classes import find_classes, find_weighted_classes, is_unimodal
from segfcm._image.image import Image
from segfcm._image.sampling import condensed, sample_pixels, values_at, without_tails
from segfcm._prepared import Prepared
from segfcm._settings import FREEDOMS
from segfcm._solver.shapes import Freedom, fit_shapes, nearest_class
from segfcm._steps.features.texture import Texture
from segfcm._steps.recipe import Recipe

_TEXTURE_SIGMA = 4  # in the small copy; the search for the best one is left to the fit


class Trial(NamedTuple):
    """The measures of a preset's labels; and for `plain`, whether it corrected the image."""

    measures: Measures
    is_corrected: bool


def trial(name: str, recipe: Recipe, small: Prepared, judge: Judge) -> Trial | None:
    """None if the preset finds too few classes."""
    features, count = _features(recipe, small, judge), small.classes
    seen = values_at(features.values, judge.sampled)
    points, mass = condensed(without_tails(seen), count)
    if len(mass) < count:
        return None
    centers, shapes = find_weighted_classes(points, mass, count).centers, None
    is_rare = recipe.rare_objects and count == 2 and is_unimodal(points, mass, centers)
    freedom = Freedom(FREEDOMS[recipe.class_spread], 1 if is_rare else FREEDOMS[recipe.class_size])
    if freedom.spread or freedom.size:
        centers, shapes = fit_shapes(points, mass, centers, freedom, search=True, move=True)
    labels = nearest_class(features.flat, centers, shapes).reshape(features.shape)
    if len(np.unique(labels.ravel()[judge.sampled])) < count:
        return None
    unsure = unsure_share(sample_pixels(features, 24_000), centers, shapes)
    is_plain = name == "plain"
    return Trial(judge.measures(labels, unsure, is_plain), is_plain and features is not small.image)


def _features(recipe: Recipe, small: Prepared, judge: Judge) -> Image:
    if recipe.transform == (Texture(),):  # the judge has its features already
        bank, frames = judge.textures
        step = Texture(_TEXTURE_SIGMA).fitted(bank, frames, small.classes)
        return small.image.in_new_units(np.stack([step.of_features(*each) for each in frames], 1))
    small = with_blur(small, recipe.blur).then([*recipe.filters, *recipe.transform])
    if recipe.bias == "auto":
        return without_shading(small, find_classes(sample_pixels(small.image), small.classes)).image
    return small.then(step.for_trial() for step in recipe.bias).image
