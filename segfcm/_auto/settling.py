"""From where the solver ended to the final model: its centers, their order, and its settings."""

from dataclasses import replace

import numpy as np

from segfcm._auto.class_model import ClassModel, PixelFeatures
from segfcm._auto.objective import (
    is_automatic,
)
from segfcm._auto.plan import Plan
from segfcm._auto.presets import PLAIN, preset_of
from segfcm._chain import WorkingImage
from segfcm._fcm import kmeans
from segfcm._fcm.labelling import Centers, Labelling
from segfcm._image.image import Array, Image
from segfcm._image.local import window_offsets
from segfcm._image.pixels import (
    sample_indices,
    sample_pixels,
    values_around,
    values_at,
)
from segfcm._image.working import to_gray
from segfcm._model import (
    FittedModel,
    darkest_first,
)
from segfcm._settings import Settings
from segfcm._steps.step import Transform

_COINCIDING = 0.05  # of the spread within classes: centers so close are one class twice
_MEDIAN_SAMPLE = 1 << 14
_FAR = 3  # times the range of the pixels
_WHITE = 160  # of 255: a blank page or slide


def settle(
    plan: Plan,
    start: FittedModel,
    sample: WorkingImage,
    found: Labelling,
    like: ClassModel | None = None,
) -> tuple[FittedModel, Labelling, Settings]:
    """The final model and labels, in the labels' order, and the settings that repeat the fit.

    The classes take the order of those that they are `like`, if there are any.
    """
    begun = start.classifier
    objective = start.objective
    assert isinstance(begun, Centers)
    values = centers = begun.centers
    if not begun.fixed:
        values = centers = sample.image.to_input(found.centers)
        sample = sample.with_warning(*_coinciding(sample.image, found.centers, objective.fuzziness))
    if any(isinstance(step, Transform) for step in sample.steps):
        values = _class_medians(sample, found, plan.preprocessing.gray)
    order = _order(plan, sample, found, values, like)
    model = replace(
        start,
        classifier=replace(begun, centers=centers, fixed=True),
        classes=replace(start.classes, values=values),
        messages=sample.messages,
    ).ordered(order)
    if like:  # only the order of the centers can say what the other images have decided
        begun = replace(begun, centers=begun.centers[order])
        settings = _repeating(replace(model, classifier=begun), plan, sample.image.ndim)
        return model, found.ordered(order), replace(settings, order=model.as_settings().order)
    return model, found.ordered(order), _repeating(start, plan, sample.image.ndim)


def all_background(model: FittedModel, sample: WorkingImage) -> FittedModel:
    """With one center in the middle of the sample, and the others far beyond all of its pixels."""
    assert isinstance(model.classifier, Centers)
    level = model.classes.values.mean()
    mask = sample.image.mask
    is_light = sample.original.dtype == np.uint8 and level > _WHITE
    if mask is not None:  # a specimen in air, such as a solid rock
        is_light |= bool(np.nanmedian(sample.original[0][~mask]) < level / 2)
    preset = preset_of(model.messages.preset)
    steps = np.arange(len(model.classes))
    if preset.has_light_background or (preset is PLAIN and is_light):
        steps -= steps[-1]
    low, high = sample.image.limits
    middle = np.median(sample_pixels(sample.image), axis=1)
    centers = sample.image.to_input(middle + _FAR * np.outer(steps, high - low))
    objective = replace(model.objective, shapes=None)
    return replace(
        model,
        classifier=replace(model.classifier, centers=centers),
        objective=objective,
        cleanup=(),
    )


def _repeating(start: FittedModel, plan: Plan, ndim: int) -> Settings:
    """A named model's start stays as it was asked for."""
    asked = plan.settings
    settings = replace(start.as_settings(), scale=plan.scale)
    settings = replace(settings, order=None if asked.order == "darkest" else asked.order)
    is_spelled_out = is_automatic(asked, ndim) or start.classifier.fixed
    if is_spelled_out and len(start.classes) > 1:
        return settings
    init = asked.init or "auto"
    restarts = asked.restarts or 1
    return replace(settings, classes=plan.classes, init=init, restarts=restarts)


def _order(
    plan: Plan, sample: WorkingImage, found: Labelling, values: Array, like: ClassModel | None
) -> Array:
    """The classes in the order of their labels."""
    if "priors" in sample.image.layers or plan.settings.order == "given":
        return np.arange(len(values))
    original = replace(sample.image, values=sample.original)
    if like and len(values) == len(like.means):
        indices, points = PixelFeatures.of(original)
        by_hue = preset_of(plan.settings.preset).told_apart_by == "hue"
        return like.order(points, found.ranks.ravel()[indices] - 1, by_hue)
    if plan.settings.order != "smoothest":
        return darkest_first(values)
    chosen = sample_indices(sample.image, _MEDIAN_SAMPLE)
    windows = values_around(original, chosen, 2 * window_offsets(original.window_radii))[0]
    roughness = np.ptp(windows.mean(axis=0), axis=0)
    ranks = found.ranks.ravel()[chosen]
    each = [roughness[ranks == rank] for rank in range(1, len(values) + 1)]
    return np.argsort([np.median(own) if own.size else np.inf for own in each], kind="stable")


def _class_medians(sample: WorkingImage, found: Labelling, gray: bool) -> Array:
    """(k, channels) in the input's units.

    A class that the sampled pixels miss is stood in for by the one nearest to its center.
    """
    chosen = sample_indices(sample.image, _MEDIAN_SAMPLE)
    medians = []
    ranks = found.ranks.ravel()[chosen]
    pixels = values_at(sample.original, chosen)
    for rank, center in enumerate(found.centers, 1):
        members = np.flatnonzero(ranks == rank)
        if not members.size:
            distances = kmeans.nearest(values_at(sample.image.values, chosen), center[None])[1]
            members = distances.argmin(0, keepdims=True)
        own = Image(pixels[:, None, None, None, members])
        medians.append(np.median((to_gray(own) if gray else own).flat.astype(float), axis=1))
    return np.array(medians)


def _coinciding(features: Image, centers: Array, fuzziness: float) -> list[str]:
    spread = np.sqrt(kmeans.nearest(sample_pixels(features, 1024), centers)[1].mean())
    if kmeans.gaps(centers).min() > _COINCIDING * spread:
        return []
    lower = 1 + (fuzziness - 1) / 2
    return [f"some centers coincide; try a lower fuzziness (-m {lower:.3g}), or fewer classes"]
