"""`fit`: from a plan to a model whose classes are final."""

from dataclasses import replace

import numpy as np

from segfcm._choose import defaults
from segfcm._choose.plan import Plan
from segfcm._classify.centers import Centers
from segfcm._classify.solving import Labelling, solve_image
from segfcm._diagnostics.profile import Described
from segfcm._diagnostics.units import mixed_units_warnings
from segfcm._fit.centers import fit_centers
from segfcm._fit.objective import objective_without_gamma, with_gamma
from segfcm._fit.training import LARGE, marked_part, train
from segfcm._image.image import Array, Image
from segfcm._image.sampling import (
    sample_indices,
    sample_pixels,
    values_around,
    values_at,
    window_offsets,
)
from segfcm._image.working import to_gray
from segfcm._image_set import ImageSet, consensus
from segfcm._model import Classes, FittedModel, cleanup_for, darkest_first
from segfcm._prepared import Prepared
from segfcm._settings import Settings
from segfcm._solver import kmeans
from segfcm._steps.features.cache import NO_CACHE
from segfcm._steps.step import Correction, Step, Transform
from segfcm._text import Message
from segfcm._threads import Progress

_COINCIDING = 0.05  # of the spread within classes: centers so close are one class twice
_MEDIAN_SAMPLE = 1 << 14


def fit(plan: Plan, images: ImageSet, progress: Progress = None) -> FittedModel:
    """One model for all the images. They keep the sample as the solver saw it."""
    names = plan.settings.names
    if names and len(names) != plan.classes:
        said = f"there are {len(names)} `names` for {plan.classes} classes; give one for each"
        raise ValueError(Message(said))
    if plan.is_trained:
        model, sample = _with_learned_classes(plan, images)
    else:
        model, sample = _with_centers(plan, images, progress)
        images.keep(sample)
    classes = replace(model.classes, names=names and names[: len(model.classes)])
    cleanup, own_settings = cleanup_for(plan.settings), model.own_settings
    own_settings = own_settings and replace(own_settings, min_size=plan.settings.min_size or None)
    return replace(
        model, classes=classes, cleanup=cleanup, notes=sample.notes, own_settings=own_settings
    )


def _with_learned_classes(plan: Plan, images: ImageSet) -> tuple[FittedModel, Prepared]:
    """The objective is chosen before nearness counts, so that it suits any image."""
    classifier, medians, sample = train(plan, images)
    is_large = sample.image.values[0].size > LARGE
    image = marked_part(sample.image) if is_large else sample.image
    sample = replace(sample, image=classifier.probabilities(image))
    objective, sample = objective_without_gamma(sample, plan.settings, classifier.centers)
    objective, sample = with_gamma(sample, plan.settings, classifier.centers, objective)
    if not is_large:
        images.keep(replace(sample, image=classifier.with_marks(image, sample.image)))
    stopping = defaults.stopping(plan.settings, sample.image.rank)
    classes = Classes(medians, plan.labels)
    model = FittedModel(plan.intake, sample.steps, classifier, objective, stopping, classes)
    return replace(model.caching(NO_CACHE), own_settings=model.as_settings()), sample


def _with_centers(plan: Plan, images: ImageSet, progress: Progress) -> tuple[FittedModel, Prepared]:
    start, objective, sample = fit_centers(_fit_steps(plan, images), plan)
    features, stopping = sample.image, defaults.stopping(plan.settings, sample.image.rank)
    found = solve_image(features, start, objective, stopping, progress)
    centers = start.centers if start.fixed else features.to_input(found.centers)
    if not start.fixed:
        sample = sample.with_warning(*_coinciding(features, found.centers, objective.fuzziness))
    values = centers
    if any(isinstance(step, Transform) for step in sample.steps):
        values = _class_medians(sample, found, plan.intake.gray)
    model = FittedModel(plan.intake, sample.steps, start, objective, stopping, Classes(values))
    order = _order(plan, sample, found, values)
    ordered = replace(
        model,
        classifier=replace(start, centers=start.centers[order]),
        objective=replace(objective, shapes=objective.shapes and objective.shapes.ordered(order)),
        classes=Classes(values[order], plan.labels),
    )
    own_settings = _repeating(model, plan, features.rank)
    if plan.profile:  # only the order of the centers can say what the other images have decided
        own_settings = replace(
            _repeating(ordered, plan, features.rank), order=ordered.as_settings().order
        )
    classifier = Centers(centers[order], start.scale, needs_priors=start.needs_priors)
    model = replace(ordered, classifier=classifier, own_settings=own_settings)
    return model, replace(sample, labelling=found.ordered(order))


def _fit_steps(plan: Plan, images: ImageSet) -> Prepared:
    """The sample after all the steps. A correction needs whole images, and not blocks of them."""
    sample = images.take() or plan.intake.apply(images.sample, plan.classes)
    remaining = plan.steps[len(sample.steps) :]
    corrections: tuple[Step, ...] = tuple(
        step for step in remaining if isinstance(step, Correction)
    )
    sample = replace(sample, notes=plan.notes).then(remaining[: len(remaining) - len(corrections)])
    if images.is_single:
        return sample.then(corrections)
    if any(step.is_open for step in corrections):
        each = images.representatives(plan.intake, sample)
        corrections = consensus([e.then(corrections).steps[len(e.steps) :] for e in each])
    sample = sample.with_warning(*mixed_units_warnings(list(images.value_ranges.values())))
    if not corrections and all(step.keeps_units for step in sample.steps):
        return sample
    again = images.sample_after(plan.intake, (*sample.steps, *corrections), sample.classes)
    return replace(
        sample, image=again.image, crop=again.crop, original=again.original, steps=again.steps
    )


def _repeating(started: FittedModel, plan: Plan, rank: int) -> Settings:
    """The settings that repeat a fit. A named model's start stays as it was asked for."""
    asked, settings = plan.settings, replace(started.as_settings(), scale=plan.scale)
    settings = replace(settings, order=None if asked.order == "darkest" else asked.order)
    is_spelled_out = defaults.is_automatic(asked, rank) or started.classifier.fixed
    if is_spelled_out and len(started.classes) > 1:
        return settings
    init, restarts = asked.init or "auto", asked.restarts or 1
    return replace(settings, classes=plan.classes, init=init, restarts=restarts)


def _order(plan: Plan, sample: Prepared, found: Labelling, values: Array) -> Array:
    """The classes in the order of their labels."""
    if plan.labels or plan.settings.order == "given":
        return np.arange(len(values))
    original = replace(sample.image, values=sample.original)
    if plan.profile and len(values) == len(plan.profile.means):
        indices, points = Described.of(original)
        return plan.profile.order(
            points, found.ranks.ravel()[indices] - 1, plan.settings.preset == "color"
        )
    if plan.settings.order != "smoothest":
        return darkest_first(values)
    chosen = sample_indices(sample.image, _MEDIAN_SAMPLE)
    windows = values_around(original, chosen, 2 * window_offsets(original.window_radii))[0]
    roughness, ranks = np.ptp(windows.mean(axis=0), axis=0), found.ranks.ravel()[chosen]
    each = [roughness[ranks == rank] for rank in range(1, len(values) + 1)]
    return np.argsort([np.median(own) if own.size else np.inf for own in each], kind="stable")


def _class_medians(sample: Prepared, found: Labelling, gray: bool) -> Array:
    """(k, channels) in the input's units.

    A class that the sampled pixels miss is stood in for by the one nearest to its center.
    """
    chosen, medians = sample_indices(sample.image, _MEDIAN_SAMPLE), []
    ranks, pixels = found.ranks.ravel()[chosen], values_at(sample.original, chosen)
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
