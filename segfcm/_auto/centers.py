"""Where the centers start, whether they stay there, and the shapes of their classes."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from segfcm._auto.objective import (
    interior_centers,
    is_automatic,
    objective_without_gamma,
    stopping_for,
    with_gamma,
    with_reach,
)
from segfcm._auto.plan import Plan
from segfcm._auto.presets import Recipe
from segfcm._chain import WorkingImage
from segfcm._fcm import kmeans, starts
from segfcm._fcm.kmeans import Partition
from segfcm._fcm.labelling import Centers, as_points, suits_tiles
from segfcm._fcm.objective import Objective, Stopping
from segfcm._fcm.shapes import ClassShapes, Freedom, fit_shapes, fit_with_priors
from segfcm._fcm.solve import Points, Solver, solve
from segfcm._fcm.starts import find_weighted_classes, is_unimodal
from segfcm._image.blocks import survey
from segfcm._image.image import Array, Image
from segfcm._image.pixels import (
    SIZE,
    condensed,
    few_values,
    sample_pixels,
    without_tails,
)
from segfcm._image.working import fit_intervals, scale_in_place
from segfcm._model import (
    Classes,
    FittedModel,
    shapes_as_numbers,
    shapes_from_numbers,
)
from segfcm._settings import FREEDOMS, ClassNumbers, GivenCenters, Settings
from segfcm._steps.step import FitContext
from segfcm._text import Message, plural

_WIDE_BORDERS = "Borders are wide, so each center comes from its class's flattest pixels."
_WOULD_MERGE = "The centers are fixed, since the solver would merge two classes."


# Mixed pixels drag the centers together only where classes overlap so much, for another reason
# than noise (in gaps), and where so many neighbors lie in another class.
_WIDE_OVERLAP = 0.08
_MOSTLY_NOISE = 0.8
_MANY_BORDERS = 0.09
_THIN_OVERLAP = 0.02  # two classes with less have hardly any mixed pixels
_DRAGGED = 0.15  # of the gap: a center that is off by less does not move a border much
_MERGING = 0.6  # of a center's gap at the start: with less, two centers are after one class
_SETTLING_PIXELS = 1 << 16  # of a large image, on which the centers converge
_SETTLING_SIDES = {2: 16, 3: 10}  # of their blocks, by the number of axes
_LOWER_FUZZINESS = (1.5, 1.25, 1.1)  # each halves m − 1, or a little more


_SAMPLE = 1 << 16  # a class of one percent still has hundreds of pixels in it


class WeightedPoints(NamedTuple):
    """Weighted points (channels, n) that stand in for an image's pixels."""

    points: Array
    mass: Array

    @classmethod
    def of(cls, features: Image, count: int) -> "WeightedPoints":
        """All distinct values if there are few, so that none is missed."""
        few = few_values(features, 8 * count)
        return cls(*few or condensed(sample_pixels(features, max(SIZE, 20 * count)), count))

    def settle(self, objective: Objective, centers: Array, stopping: Stopping) -> Array:
        """The centers of the unpenalized solution from this start."""
        points = Points(np.ascontiguousarray(self.points), mass=self.mass.astype(np.float32))
        return solve(points, objective.unpenalized(), centers, stopping).centers


class Start(NamedTuple):
    """Where the centers start, in the input's units, and the shapes of their classes.

    Attributes:
        candidates: The centers of each restart.
        points: Those on which the centers may still move. None if they are fixed.
    """

    candidates: list[Array]
    shapes: ClassShapes | None = None
    points: WeightedPoints | None = None
    reasons: tuple[str, ...] = ()


def fit_start(plan: Plan, sample: WorkingImage) -> tuple[FittedModel, WorkingImage]:
    """The model from which the solver starts, and the sample in its scale."""
    settings = plan.settings
    scale = fit_intervals(sample.image, plan.scale.kind, plan.scale.intervals)
    sample = replace(sample, image=scale_in_place(sample.image, scale))
    features = sample.image
    has_priors = "priors" in features.layers
    stopping = stopping_for(settings, features.ndim)

    start, sample = _start(sample, plan)
    objective, sample = objective_without_gamma(sample, settings, start.candidates[0])
    objective = replace(objective, shapes=start.shapes)
    candidates = _for_a_penalty(start, features, settings, objective)
    objective, sample = with_gamma(sample, settings, candidates[0], objective)
    best = _best_start(features, objective, candidates, stopping)
    classifier = Centers(best, scale, not start.points, has_priors)
    if start.points and settings.model == "auto":
        classifier, objective, sample = _kept_apart(
            classifier, start.points, objective, sample, settings
        )
    objective = with_reach(sample, settings, classifier.centers, objective)

    count = len(best)
    classes = Classes(classifier.centers, tuple(range(1, count + 1)) if has_priors else None)
    model = FittedModel(plan.preprocessing, sample.steps, classifier, objective, stopping, classes)
    borders = settings.borders if isinstance(settings.borders, tuple) else plan.recipe.borders
    cleanup = tuple(filter(None, (step.fit(features, FitContext(count)) for step in borders)))
    return replace(model, cleanup=cleanup).with_settings(settings), sample


def _start(sample: WorkingImage, plan: Plan) -> tuple[Start, WorkingImage]:
    """And the sample, with what there is to tell of that start."""
    given = plan.settings.centers
    if "priors" in sample.image.layers:
        return _start_with_priors(sample.image, plan), sample
    if given and given.fixed:
        return _start_at_fixed(given, sample.image, plan), sample
    points = WeightedPoints.of(sample.image, plan.classes)
    if len(points.mass) < plan.classes:
        few = f"it has only {plural(len(points.mass), 'distinct value')}"
        sample = sample.with_warning(f"{few}, so it gets that many classes, not {plan.classes}")
    start = _start_from_points(sample, points, plan)
    return start, sample.with_reason(*start.reasons)


def _start_with_priors(features: Image, plan: Plan) -> Start:
    given = plan.settings.centers
    rows = _as_rows(given, plan.classes, features.channels) if given else None
    centers, shapes = shapes_for_priors(features, plan.settings, rows)
    return Start([centers], shapes)


def _start_at_fixed(given: GivenCenters, features: Image, plan: Plan) -> Start:
    centers = _as_rows(given, plan.classes, features.channels)
    shapes = fitted_shapes(features, plan.settings, plan.recipe, centers, held=True)[1]
    return Start([centers], shapes)


def _start_from_points(sample: WorkingImage, points: WeightedPoints, plan: Plan) -> Start:
    features = sample.image
    settings = plan.settings
    count = min(plan.classes, len(points.mass))
    if settings.centers and count == plan.classes:
        candidates = [_as_rows(settings.centers, count, features.channels)]
    elif is_automatic(settings, features.ndim):
        scaled, has_wide_borders = automatic_starts(sample, points, count, settings)
        candidates = [readable(features, centers) for centers in scaled]
        if has_wide_borders:
            return _start_behind_wide_borders(features, points, plan, candidates[0])
    else:
        candidates = [features.to_input(each) for each in named_starts(points, count, settings)]
    recipe = _for_rare_objects(plan, features, points, candidates[0])
    centers, shapes, are_fitted = fitted_shapes(
        features, settings, recipe, candidates[0], held=False
    )
    # Spreads and sizes that are fitted are one description with their centers.
    return Start([centers], shapes) if are_fitted else Start(candidates, shapes, points)


def _start_behind_wide_borders(
    features: Image, points: WeightedPoints, plan: Plan, interior: Array
) -> Start:
    """The `interior` centers stay, unless a preset's transform comes with shapes to fit."""
    recipe = _for_rare_objects(plan, features, points, interior)
    if recipe.transform:
        centers, shapes, are_fitted = fitted_shapes(
            features, plan.settings, recipe, interior, held=False
        )
        return Start([centers], shapes, reasons=() if are_fitted else (_WIDE_BORDERS,))
    if recipe.class_size == "equal" and len(interior) > 2:
        # The mixed pixels lie between the centers, and more of them belong to a larger class.
        # Two classes are at their levels before the blur, so their border lies midway.
        recipe = replace(recipe, class_size="half")
    shapes = fitted_shapes(features, plan.settings, recipe, interior, held=True)[1]
    return Start([interior], shapes, reasons=(_WIDE_BORDERS,))


def _for_rare_objects(
    plan: Plan, features: Image, points: WeightedPoints, centers: Array
) -> Recipe:
    """Objects too few to make a peak need a size of their own, or the background is split."""
    may_be_rare = plan.recipe.rare_objects and len(centers) == 2 and not plan.settings.centers
    if may_be_rare and is_unimodal(*points, features.from_input(centers)):
        return replace(plan.recipe, class_size="own")
    return plan.recipe


def _for_a_penalty(
    start: Start, features: Image, settings: Settings, objective: Objective
) -> list[Array]:
    """A named model with a penalty collapses from a poor start, so it takes its plain solution."""
    is_named = not (is_automatic(settings, features.ndim) or settings.centers)
    if not (start.points and is_named and objective.penalty != "none"):
        return start.candidates
    scaled = (features.from_input(centers) for centers in start.candidates)
    return [features.to_input(start.points.settle(objective, each, Stopping())) for each in scaled]


def _kept_apart(
    classifier: Centers,
    points: WeightedPoints,
    objective: Objective,
    sample: WorkingImage,
    settings: Settings,
) -> tuple[Centers, Objective, WorkingImage]:
    """Under `auto`, centers are fixed where they would merge, or where tiles need them to be."""
    features = sample.image
    scaled = features.from_input(classifier.centers)
    stopping = stopping_for(settings, features.ndim)
    automatic = is_automatic(settings, features.ndim)
    if automatic and would_merge(points, objective, stopping, scaled):
        return replace(classifier, fixed=True), objective, sample.with_reason(_WOULD_MERGE)
    if automatic and not settings.centers and suits_tiles(features, objective):
        centers = settled(features, objective, stopping, scaled)
        return replace(classifier, centers=centers, fixed=True), objective, sample
    if features.is_table and settings.fuzziness is None:
        objective = with_centers_apart(points, objective, stopping, scaled)
    return classifier, objective, sample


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


def named_starts(sample: WeightedPoints, count: int, settings: Settings) -> list[Array]:
    """The starts that `init` names."""
    if len(sample.mass) == count:
        return [sample.points.T.astype(float)]
    random = np.random.default_rng(settings.seed)
    found = []
    for restart in range(settings.restarts or 1):
        if settings.init == "random":
            centers = starts.at_random(*sample, count, random)
        elif restart:
            centers = kmeans.seeded(*sample, count, random).centers
        elif settings.init == "peaks":
            centers = starts.peaks(*sample, count)
        else:
            centers = starts.best_means(*sample, count, random).centers
        found.append(_darkest_first(centers))
    return found


def automatic_starts(
    sample: WorkingImage, points: WeightedPoints, count: int, settings: Settings
) -> tuple[list[Array], bool]:
    """The starts of `auto`, and whether the first lies behind wide borders and should stay there.

    The first does not depend on the seed, unless `init` says so.
    """
    if settings.init not in (None, "auto") or len(points.mass) <= count:
        found = named_starts(points, count, settings)
        if settings.init == "random":
            found = [points.settle(Objective(), each, Stopping()) for each in found]
        return found, False
    partition = find_weighted_classes(*points, count)
    first = _darkest_first(partition.centers)
    if (settings.restarts or 1) > 1:
        return [first, *named_starts(points, count, settings)[1:]], False
    interior = centers_behind_wide_borders(sample, partition)
    return ([first], False) if interior is None else ([_darkest_first(interior)], True)


def centers_behind_wide_borders(sample: WorkingImage, partition: Partition) -> Array | None:
    """Centers from the flattest pixels of each class, if wide borders have pulled them together.

    Where a scanner's voxels mix two tissues, the mixed ones drag a thin class's mean toward its
    neighbor, and the border between them with it.
    """
    is_pair = len(partition.shares) == 2 and all(step.keeps_units for step in sample.steps)
    if len(partition.shares) < 2:
        return None
    if partition.overlap < (_THIN_OVERLAP if is_pair else _WIDE_OVERLAP):
        return None
    if sample.smoothed_sigma > _MOSTLY_NOISE * partition.gap:
        return None
    centers, border_share = interior_centers(sample.image, partition.centers, unblurs=is_pair)
    moved = np.linalg.norm(centers - partition.centers, axis=1).max()
    return centers if border_share >= _MANY_BORDERS and moved > _DRAGGED * partition.gap else None


def would_merge(
    sample: WeightedPoints, objective: Objective, stopping: Stopping, start: Array
) -> bool:
    """Whether the solver would take two of the start's centers into one class."""
    end = sample.settle(objective, start, stopping)
    return bool(np.any(kmeans.gaps(end) < _MERGING * kmeans.gaps(start)))


def settled(features: Image, objective: Objective, stopping: Stopping, start: Array) -> Array:
    """Where the solver takes the centers on small blocks of a large image, in the input's units.

    A block's pixels are alike, so the blocks' class means stray from the image's, and the centers
    are corrected by as much. They stay at the start if the blocks have missed much of a class.
    """
    seen = survey(features, _SETTLING_PIXELS, _SETTLING_SIDES[features.ndim])
    inside = None if seen.mask is None else seen.mask.ravel()
    points = Points(seen.flat, seen.shape[1:], inside, spacing=seen.spacing)
    found = solve(points, objective, start, stopping).centers
    of_blocks, of_image = (
        kmeans.refine(sample, np.ones(sample.shape[1]), found, 1)
        for sample in map(sample_pixels, (seen, features))
    )
    if np.any(of_blocks.shares < of_image.shares / 2):
        return readable(features, start)
    return readable(features, found + of_image.centers - of_blocks.centers)


def with_centers_apart(
    sample: WeightedPoints, objective: Objective, stopping: Stopping, start: Array
) -> Objective:
    """The objective with m lowered until the centers stay apart, as many features require."""
    for fuzziness in _LOWER_FUZZINESS:
        if not would_merge(sample, objective, stopping, start):
            break
        objective = replace(objective, fuzziness=fuzziness)
    return objective


def readable(features: Image, centers: Array) -> Array:
    """Scaled centers in the input's units, rounded to a thousandth of their gap."""
    values = features.to_input(centers)
    gap = float(kmeans.gaps(centers).min())
    if not 0 < gap < np.inf:
        return values
    digits = [3 - math.floor(math.log10(length)) for length in gap * features.unit]
    return np.array([list(map(round, row, digits)) for row in values.tolist()])


def _darkest_first(centers: Array) -> Array:
    return centers[np.argsort(centers.sum(axis=1), kind="stable")]


def fitted_shapes(
    features: Image, settings: Settings, recipe: Recipe, centers: Array, held: bool
) -> tuple[Array, ClassShapes | None, bool]:
    """Centers in the input's units, shapes in scaled ones, and whether they were fitted."""
    has_distance = settings.kernel not in ("poly", "tanh")
    recipe = recipe if has_distance else Recipe()
    spread = settings.class_spread or recipe.class_spread
    size = settings.class_size or recipe.class_size
    if spread == size == "equal" or len(centers) < 2:
        return centers, None, False
    _check_kernel(settings, "`class_spread` or `class_size`")
    if is_fitted := isinstance(spread, str) or isinstance(size, str):
        seen = without_tails(sample_pixels(features, _SAMPLE))
        given = settings.centers
        freedom = Freedom(*(FREEDOMS[x] if isinstance(x, str) else 1 for x in (spread, size)))
        scaled, shapes = fit_shapes(
            *condensed(seen, len(centers)),
            features.from_input(centers),
            freedom,
            search=not (given or held),
            move=not held,
        )
        centers = centers if held else readable(features, scaled)
        own_spread, own_size = shapes_as_numbers(shapes, features.unit, digits=5)
        spread = own_spread if isinstance(spread, str) else spread
        size = own_size if isinstance(size, str) else size
    assert isinstance(spread, ClassNumbers) and isinstance(size, ClassNumbers)
    return centers, shapes_from_numbers(spread, size, len(centers), features.unit), is_fitted


def shapes_for_priors(
    features: Image, settings: Settings, given: Array | None
) -> tuple[Array, ClassShapes]:
    """Centers in the input's units and in the priors' order, and shapes in scaled units."""
    _check_kernel(settings, "`priors`")
    spread = settings.class_spread or "half"
    size = settings.class_size
    start = None if given is None else features.from_input(given)
    moves = not (settings.centers and settings.centers.fixed)
    freedom = FREEDOMS[spread] if isinstance(spread, str) else 1
    scaled, shapes = fit_with_priors(features, start, moves, freedom)
    own_spread, own_size = shapes_as_numbers(shapes, features.unit, digits=5)
    spread = spread if isinstance(spread, ClassNumbers) else own_spread
    size = size if isinstance(size, ClassNumbers) else own_size
    centers = readable(features, scaled) if moves or given is None else given
    return centers, shapes_from_numbers(spread, size, len(centers), features.unit)


def _check_kernel(settings: Settings, what: str) -> None:
    if settings.kernel in ("poly", "tanh"):
        raise ValueError(
            Message(
                f"`kernel={settings.kernel}` has no distance for {what} to act on; "
                "use `kernel=rbf` or `kernel=linear`"
            )
        )
