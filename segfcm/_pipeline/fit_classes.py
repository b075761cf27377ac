"""The second half of a fit: where the centers start, and the numbers of the objective."""

from dataclasses import dataclass, replace

import numpy as np

from segfcm._auto import centers as auto_centers
from segfcm._auto import defaults
from segfcm._auto.centers import Sample, Starts
from segfcm._auto.filters import RemovedNoise
from segfcm._auto.objective import choose_gamma, kernel_beta
from segfcm._image.image import Array, Image
from segfcm._model import Classes, Notes
from segfcm._pipeline.fit_shapes import fitted_shapes, shapes_for_priors
from segfcm._pipeline.labelling import PixelPoints, as_points, extent_of
from segfcm._pipeline.solving import suits_tiles
from segfcm._settings import Centers, Settings
from segfcm._solver import holdout, parameters
from segfcm._solver.objective import Objective, Stopping
from segfcm._solver.shapes import ClassShapes
from segfcm._solver.solve import Solver
from segfcm._steps.recipe import Recipe
from segfcm._text import Message, plural

_HELD_REASON = "The centers are held, since the solver would leave a class that it started in."


@dataclass(frozen=True)
class FittedClasses:
    classes: Classes
    objective: Objective
    stopping: Stopping
    notes: Notes


def fit_classes(
    features: Image, wanted: int, settings: Settings, recipe: Recipe, removed: RemovedNoise
) -> FittedClasses:
    """For `wanted` classes, or for as many as the scaled image has distinct values."""
    automatic = defaults.is_automatic(settings, features.rank)
    stopping, given = defaults.stopping(settings, features.rank), settings.centers
    if "priors" in features.layers:
        sample, count, starts = None, wanted, Starts([], fixed=True)
        start = _shaped(given, count, features.channels) if given else None
        shapes: ClassShapes | None
        start, shapes = shapes_for_priors(features, settings, start)
        centers = [start]
    else:
        sample = None if given and given.fixed else Sample.of(features, wanted)
        count = min(wanted, len(sample.mass)) if sample else wanted
        if given and count == wanted:
            starts, centers = Starts([], given.fixed), [_shaped(given, count, features.channels)]
        else:
            assert sample
            starts, centers = _starts(features, sample, count, settings, removed)
        starts, centers, shapes = _with_shapes(features, settings, recipe, starts, centers)
    objective, warnings = _objective(features, settings, features.from_input(centers[0]))
    objective = replace(objective, shapes=shapes)
    if sample and objective.penalty != "none" and not (automatic or given or starts.fixed):
        # A penalized model collapses from a poor start, so it starts from its plain solution.
        settled = (sample.settle(objective, features.from_input(c), Stopping()) for c in centers)
        centers = [features.to_input(each) for each in settled]
    objective, curve = _with_gamma(features, objective, settings, centers[0], removed)
    start = _best_start(features, objective, centers, stopping)
    fixed, reasons = starts.fixed, starts.reasons
    if sample and settings.model == "auto" and not fixed:
        scaled_start = features.from_input(start)
        trial = sample, objective, stopping, scaled_start
        if automatic and auto_centers.would_merge(*trial):
            fixed, reasons = True, (*reasons, _HELD_REASON)
        elif automatic and not given and suits_tiles(features, objective):
            fixed, start = True, auto_centers.settled(features, objective, stopping, scaled_start)
        elif features.is_table and settings.fuzziness is None:
            objective = auto_centers.with_centers_apart(*trial)
    if count < wanted:
        few = f"it has only {plural(count, 'distinct value')}, so it gets that many classes"
        warnings.insert(0, f"{few}, not {wanted}")
    notes = Notes(None, tuple(warnings), reasons, gamma_curve=curve)
    return FittedClasses(Classes(start, fixed), objective, stopping, notes)


def _shaped(given: Centers, count: int, channels: int) -> Array:
    if given.size != count * channels or given.channels not in (None, channels):
        raise ValueError(
            Message(
                f"`init` has {given.size} numbers, but {count} centers in "
                f"{plural(channels, 'channel')} need {count * channels}; "
                "write colors as 9,9,9/200,40,40"
            )
        )
    return np.reshape(given.rows, (count, channels))


def _starts(
    features: Image, sample: Sample, count: int, settings: Settings, removed: RemovedNoise
) -> tuple[Starts, list[Array]]:
    """The starts, and their centers in the input's units. Those of `auto` get printed."""
    if defaults.is_automatic(settings, features.rank):
        starts = auto_centers.choose_starts(features, sample, count, settings, removed)
        return starts, [auto_centers.readable(features, each) for each in starts.centers]
    starts = auto_centers.named_starts(sample, count, settings)
    return starts, [features.to_input(each) for each in starts.centers]


def _with_shapes(
    features: Image, settings: Settings, recipe: Recipe, starts: Starts, centers: list[Array]
) -> tuple[Starts, list[Array], ClassShapes | None]:
    """Spreads and sizes that are fitted are one description with their centers, which then stay."""
    if starts.class_size and not recipe.transform and recipe.class_size == "equal":
        recipe = replace(recipe, class_size=starts.class_size)
    held = starts.fixed and (bool(settings.centers) or not recipe.transform)
    shaped, shapes, is_fitted = fitted_shapes(features, settings, recipe, centers[0], held)
    if is_fitted:
        return Starts([], True, None, starts.reasons * held), [shaped], shapes
    return starts, centers, shapes


def _objective(features: Image, settings: Settings, start: Array) -> tuple[Objective, list[str]]:
    """The objective with all its numbers but γ."""
    given = defaults.objective_fields(settings, features.rank)
    extent = extent_of(features, with_radius=given["kernel"] in ("poly", "tanh"))
    if defaults.is_automatic(settings, features.rank) and given["kernel"] == "rbf":
        given.setdefault("kernel_beta", kernel_beta(start, extent.diameter))
    return parameters.complete(given, extent)


def _with_gamma(
    features: Image,
    objective: Objective,
    settings: Settings,
    centers: Array,
    removed: RemovedNoise,
) -> tuple[Objective, tuple[tuple[float, float], ...] | None]:
    """The objective with its γ, and the curve of the search if there was one."""
    gamma, curve, start = settings.gamma, None, features.from_input(centers)
    if objective.penalty == "none" or len(start) < 2:
        gamma = 0.0
    elif gamma == "cv":
        points, stopping = (
            PixelPoints(features, objective).points,
            defaults.stopping(settings, features.rank),
        )
        curve = tuple(holdout.search_gamma(points, objective, start, stopping, settings.seed))
        gamma = min(curve, key=lambda pair: pair[1])[0] if curve else 0.0
    elif gamma is None or gamma == "auto":
        gamma = choose_gamma(features, objective, start, removed)
    if settings.model == "auto" and not gamma:
        return objective.unpenalized(), curve
    return replace(objective, gamma=gamma), curve


def _best_start(
    features: Image, objective: Objective, starts: list[Array], stopping: Stopping
) -> Array:
    """The start from which the solver reaches the least objective."""
    if len(starts) == 1:
        return starts[0]
    solver = Solver(as_points(features, objective).points, objective, len(starts[0]), stopping)
    return min(starts, key=lambda centers: solver(features.from_input(centers)).cost)
