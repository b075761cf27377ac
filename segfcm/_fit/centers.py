"""From a sample to where its centers start, whether they stay there, and the objective."""

from dataclasses import replace

import numpy as np

from segfcm._choose import defaults
from segfcm._choose.plan import Plan
from segfcm._classify.centers import Centers
from segfcm._classify.points import as_points
from segfcm._classify.solving import suits_tiles
from segfcm._diagnostics.classes import is_unimodal
from segfcm._fit import starts
from segfcm._fit.objective import objective_without_gamma, with_gamma, with_reach
from segfcm._fit.shapes import fitted_shapes, shapes_for_priors
from segfcm._fit.starts import WeightedPoints
from segfcm._image.image import Array, Image
from segfcm._image.scaling import fit_intervals, scale_in_place
from segfcm._prepared import Prepared
from segfcm._settings import GivenCenters
from segfcm._solver.objective import Objective, Stopping
from segfcm._solver.shapes import ClassShapes
from segfcm._solver.solve import Solver
from segfcm._text import Message, plural

_WIDE_BORDERS = "Borders are wide, so each center comes from its class's flattest pixels."
_WOULD_MERGE = "The centers are fixed, since the solver would merge two classes."


def fit_centers(sample: Prepared, plan: Plan) -> tuple[Centers, Objective, Prepared]:
    """The sample comes back scaled. It gets fewer classes than planned if it has fewer values."""
    settings, given = plan.settings, plan.settings.centers
    scale = fit_intervals(sample.image, plan.scale.kind, plan.scale.intervals)
    sample = replace(sample, image=scale_in_place(sample.image, scale))
    features, has_priors = sample.image, "priors" in sample.image.layers
    is_automatic = defaults.is_automatic(settings, features.rank)
    stopping = defaults.stopping(settings, features.rank)

    shapes: ClassShapes | None
    if has_priors:
        start = _as_rows(given, plan.classes, features.channels) if given else None
        start, shapes = shapes_for_priors(features, settings, start)
        candidates, points = [start], None
    else:
        points = None if given and given.fixed else WeightedPoints.of(features, plan.classes)
        candidates, shapes, is_fixed, sample = _starts(sample, points, plan)
        points = None if is_fixed else points  # they serve to move the centers

    objective, sample = objective_without_gamma(sample, settings, candidates[0])
    objective = replace(objective, shapes=shapes)
    if points and objective.penalty != "none" and not (is_automatic or given):
        # A penalized model collapses from a poor start, so it starts from its plain solution.
        plain = (points.settle(objective, features.from_input(c), Stopping()) for c in candidates)
        candidates = [features.to_input(centers) for centers in plain]
    objective, sample = with_gamma(sample, settings, candidates[0], objective)
    start = _best_start(features, objective, candidates, stopping)

    is_fixed = not points
    if points and settings.model == "auto":
        scaled = features.from_input(start)
        if is_automatic and starts.would_merge(points, objective, stopping, scaled):
            is_fixed, sample = True, sample.with_reason(_WOULD_MERGE)
        elif is_automatic and not given and suits_tiles(features, objective):
            is_fixed, start = True, starts.settled(features, objective, stopping, scaled)
        elif features.is_table and settings.fuzziness is None:
            objective = starts.with_centers_apart(points, objective, stopping, scaled)
    objective = with_reach(sample, settings, start, objective)
    return Centers(start, scale, is_fixed, has_priors), objective, sample


def _starts(
    sample: Prepared, points: WeightedPoints | None, plan: Plan
) -> tuple[list[Array], ClassShapes | None, bool, Prepared]:
    """The centers of each restart in the input's units, the shapes, and whether they are fixed."""
    features, settings, recipe, given = (
        sample.image,
        plan.settings,
        plan.recipe,
        plan.settings.centers,
    )
    count = min(plan.classes, len(points.mass)) if points else plan.classes
    if count < plan.classes:
        few = f"it has only {plural(count, 'distinct value')}"
        sample = sample.with_warning(f"{few}, so it gets that many classes, not {plan.classes}")
    has_wide_borders = False
    if given and count == plan.classes:
        candidates = [_as_rows(given, count, features.channels)]
    elif points and defaults.is_automatic(settings, features.rank):
        scaled, has_wide_borders = starts.automatic_starts(sample, points, count, settings)
        candidates = [starts.readable(features, centers) for centers in scaled]
    else:
        assert points
        scaled = starts.named_starts(points, count, settings)
        candidates = [features.to_input(centers) for centers in scaled]
    is_fixed = has_wide_borders or not points
    stays = is_fixed and bool(given or not recipe.transform)
    if has_wide_borders and stays and recipe.class_size == "equal":
        # The mixed pixels lie between the centers, and more of them belong to a larger class.
        recipe = replace(recipe, class_size="half")
    if (
        recipe.rare_objects
        and points
        and count == 2
        and not given
        and is_unimodal(*points, features.from_input(candidates[0]))
    ):
        recipe = replace(recipe, class_size="own")
    centers, shapes, is_fitted = fitted_shapes(features, settings, recipe, candidates[0], stays)
    if has_wide_borders and (stays or not is_fitted):
        sample = sample.with_reason(_WIDE_BORDERS)
    # Spreads and sizes that are fitted are one description with their centers.
    return [centers] if is_fitted else candidates, shapes, is_fixed or is_fitted, sample


def _as_rows(given: GivenCenters, count: int, channels: int) -> Array:
    if given.size != count * channels or given.channels not in (None, channels):
        raise ValueError(
            Message(
                f"`init` has {given.size} numbers, but {count} centers in "
                f"{plural(channels, 'channel')} need {count * channels}; "
                "write colors as 9,9,9/200,40,40"
            )
        )
    return np.reshape(given.rows, (count, channels))


def _best_start(
    features: Image, objective: Objective, candidates: list[Array], stopping: Stopping
) -> Array:
    """The start from which the solver reaches the least objective."""
    if len(candidates) == 1:
        return candidates[0]
    solver = Solver(as_points(features, objective).points, objective, len(candidates[0]), stopping)
    return min(candidates, key=lambda centers: solver(features.from_input(centers)).cost)
