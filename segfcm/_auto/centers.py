"""Where the centers start, whether they stay there, their shapes, and the order of their labels."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from segfcm._auto.class_model import ClassModel, PixelFeatures
from segfcm._auto.objective import (
    interior_centers,
    is_automatic,
    objective_without_gamma,
    stopping_for,
    with_gamma,
    with_reach,
)
from segfcm._auto.plan import Plan
from segfcm._auto.presets import PLAIN, Recipe, preset_of
from segfcm._fcm import kmeans, starts
from segfcm._fcm.kmeans import Partition
from segfcm._fcm.labelling import Centers, Labelling, as_points, suits_tiles
from segfcm._fcm.objective import Objective, Stopping
from segfcm._fcm.shapes import ClassShapes, Freedom, fit_shapes, fit_with_priors
from segfcm._fcm.solve import Points, Solver, solve
from segfcm._fcm.starts import find_weighted_classes, is_unimodal
from segfcm._image.blocks import survey
from segfcm._image.image import Array, Image
from segfcm._image.local import window_offsets
from segfcm._image.pixels import (
    SIZE,
    condensed,
    few_values,
    sample_indices,
    sample_pixels,
    values_around,
    values_at,
    without_tails,
)
from segfcm._image.working import fit_intervals, scale_in_place, to_gray
from segfcm._model import (
    Classes,
    FittedModel,
    darkest_first,
    shapes_as_numbers,
    shapes_from_numbers,
)
from segfcm._settings import FREEDOMS, ClassNumbers, GivenCenters, Settings
from segfcm._steps.chain import WorkingImage
from segfcm._steps.step import FitContext, Transform
from segfcm._text import Message, plural

_WIDE_BORDERS = "Borders are wide, so each center comes from its class's flattest pixels."
_WOULD_MERGE = "The centers are fixed, since the solver would merge two classes."


# Mixed pixels drag the centers together only where classes overlap so much, for another reason
# than noise (in gaps), and where so many neighbors lie in another class.
_WIDE_OVERLAP, _MOSTLY_NOISE, _MANY_BORDERS = 0.08, 0.8, 0.09
_THIN_OVERLAP = 0.02  # two classes with less have hardly any mixed pixels
_DRAGGED = 0.15  # of the gap: a center that is off by less does not move a border much
_MERGING = 0.6  # of a center's gap at the start: with less, two centers are after one class
_SETTLING_PIXELS, _SETTLING_SIDES = 1 << 16, {2: 16, 3: 10}
_LOWER_FUZZINESS = (1.5, 1.25, 1.1)  # each halves m − 1, or a little more


_SAMPLE = 1 << 16  # a class of one percent still has hundreds of pixels in it


_COINCIDING = 0.05  # of the spread within classes: centers so close are one class twice
_MEDIAN_SAMPLE = 1 << 14
_FAR = 3  # times the range of the pixels
_WHITE = 160  # of 255: a blank page or slide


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


def fit_start(plan: Plan, sample: WorkingImage) -> tuple[FittedModel, WorkingImage]:
    """The model from which the solver starts, and the sample in its scale."""
    settings, given = plan.settings, plan.settings.centers
    scale = fit_intervals(sample.image, plan.scale.kind, plan.scale.intervals)
    sample = replace(sample, image=scale_in_place(sample.image, scale))
    features, has_priors = sample.image, "priors" in sample.image.layers
    automatic = is_automatic(settings, features.ndim)
    stopping = stopping_for(settings, features.ndim)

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
    if points and objective.penalty != "none" and not (automatic or given):
        # A penalized model collapses from a poor start, so it starts from its plain solution.
        plain = (points.settle(objective, features.from_input(c), Stopping()) for c in candidates)
        candidates = [features.to_input(centers) for centers in plain]
    objective, sample = with_gamma(sample, settings, candidates[0], objective)
    start = _best_start(features, objective, candidates, stopping)

    is_fixed = not points
    if points and settings.model == "auto":
        scaled = features.from_input(start)
        if automatic and would_merge(points, objective, stopping, scaled):
            is_fixed, sample = True, sample.with_reason(_WOULD_MERGE)
        elif automatic and not given and suits_tiles(features, objective):
            is_fixed, start = True, settled(features, objective, stopping, scaled)
        elif features.is_table and settings.fuzziness is None:
            objective = with_centers_apart(points, objective, stopping, scaled)
    objective = with_reach(sample, settings, start, objective)
    classifier = Centers(start, scale, is_fixed, has_priors)
    classes = Classes(start, tuple(range(1, len(start) + 1)) if has_priors else None)
    model = FittedModel(plan.preprocessing, sample.steps, classifier, objective, stopping, classes)
    borders = settings.borders if isinstance(settings.borders, tuple) else plan.recipe.borders
    cleanup = tuple(filter(None, (step.fit(features, FitContext(len(start))) for step in borders)))
    return replace(model, cleanup=cleanup).with_settings(settings), sample


def _starts(
    sample: WorkingImage, points: WeightedPoints | None, plan: Plan
) -> tuple[list[Array], ClassShapes | None, bool, WorkingImage]:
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
    elif points and is_automatic(settings, features.ndim):
        scaled, has_wide_borders = automatic_starts(sample, points, count, settings)
        candidates = [readable(features, centers) for centers in scaled]
    else:
        assert points
        scaled = named_starts(points, count, settings)
        candidates = [features.to_input(centers) for centers in scaled]
    is_fixed = has_wide_borders or not points
    stays = is_fixed and bool(given or not recipe.transform)
    if has_wide_borders and stays and recipe.class_size == "equal" and count > 2:
        # The mixed pixels lie between the centers, and more of them belong to a larger class.
        # Two classes are at their levels before the blur, so their border lies midway.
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


def named_starts(sample: WeightedPoints, count: int, settings: Settings) -> list[Array]:
    """The starts that `init` names."""
    if len(sample.mass) == count:
        return [sample.points.T.astype(float)]
    random, found = np.random.default_rng(settings.seed), []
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
    values, gap = features.to_input(centers), float(kmeans.gaps(centers).min())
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
    spread, size = (
        settings.class_spread or recipe.class_spread,
        settings.class_size or recipe.class_size,
    )
    if spread == size == "equal" or len(centers) < 2:
        return centers, None, False
    _check_kernel(settings, "`class_spread` or `class_size`")
    if is_fitted := isinstance(spread, str) or isinstance(size, str):
        seen, given = without_tails(sample_pixels(features, _SAMPLE)), settings.centers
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
    spread, size = settings.class_spread or "half", settings.class_size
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
    begun, objective = start.classifier, start.objective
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
    level, mask = model.classes.values.mean(), sample.image.mask
    is_light = sample.original.dtype == np.uint8 and level > _WHITE
    if mask is not None:  # a specimen in air, such as a solid rock
        is_light |= bool(np.nanmedian(sample.original[0][~mask]) < level / 2)
    preset, steps = preset_of(model.messages.preset), np.arange(len(model.classes))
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
    asked, settings = plan.settings, replace(start.as_settings(), scale=plan.scale)
    settings = replace(settings, order=None if asked.order == "darkest" else asked.order)
    is_spelled_out = is_automatic(asked, ndim) or start.classifier.fixed
    if is_spelled_out and len(start.classes) > 1:
        return settings
    init, restarts = asked.init or "auto", asked.restarts or 1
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
    roughness, ranks = np.ptp(windows.mean(axis=0), axis=0), found.ranks.ravel()[chosen]
    each = [roughness[ranks == rank] for rank in range(1, len(values) + 1)]
    return np.argsort([np.median(own) if own.size else np.inf for own in each], kind="stable")


def _class_medians(sample: WorkingImage, found: Labelling, gray: bool) -> Array:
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
