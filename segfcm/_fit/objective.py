"""How narrow the kernel and how strong the spatial penalty should be."""

from dataclasses import replace

import numpy as np

from segfcm._choose import defaults
from segfcm._classify.points import PixelPoints, extent_of
from segfcm._diagnostics.borders import Borders, measure_borders, rim_share, thinnest_radius
from segfcm._image.image import Array
from segfcm._prepared import Prepared
from segfcm._settings import Settings
from segfcm._solver import holdout, kmeans, neighbors, parameters
from segfcm._solver.objective import Objective
from segfcm._text import rounded

_BETA_AT_GAP = 0.3  # the kernel is 0.74 at the closest other center, so far pixels pull less
_BETA_AT_DIAMETER = 5  # and still e⁻⁵ across the data, so that it tells far pixels apart

# γ of S-II, in squared distances between the two closest centers. 1 overrules a lone pixel, 2 a
# line of one pixel, and 4 a bump on a straight edge.
_GAMMA_FOR_LONE_PIXELS, _GAMMA_FOR_BUMPS, _MAX_GAMMA_FOR_LINES = 1.8, 6, 0.2
_PER_VARIANCE_LEFT, _PER_VARIANCE_SMOOTHED = 16, 6  # the best on generated images
# The most that smoothed noise may ask for, by the share of borders: fine shapes bear less.
_CAPS_BY_BORDERS = (0.05, 0.09, 0.16), (3, 1, 0.25)
_PLAIN_VARIANCE = 0.015  # what classes without texture have
_LARGE_SHAPES = (0.04, 0.08), (1, 0)  # by the share of borders
_PER_TEXTURE_VARIANCE = (0.11, 0.14), (200, 50)  # by that share in the thinnest class
_TEXTURE_CAP, _TEXTURE_CAP_OF_TWO = 3, 0.5  # texture speckles a class between two others most
_WIDE_BORDERS = (0.06, 0.085), (0, 1.3)  # by the variance
_MANY_BORDERS = 0.08  # with two classes and fewer borders, that variance is not theirs
_THIN_LINES, _MAX_NOISE_FOR_LINES = 0.5, 0.6  # a share of borders in one class; noise in gaps
_LONE_SHARE = 0.005  # of the pixels; more lone ones are impulses that no filter took
_LEFT_OF_SMOOTHED, _NOISE_MARGIN = 0.3, 1.5  # of the variance of noise that is smoothed, or not
_MANY_RIMS = 0.25  # of the pixels in middle classes
_SMOOTH_OUTLINES = 0.055  # a share of borders in the thinnest class


def objective_without_gamma(
    sample: Prepared, settings: Settings, centers: Array
) -> tuple[Objective, Prepared]:
    """The objective with all its other numbers, for centers in the input's units."""
    features = sample.image
    given = defaults.objective_fields(settings, features.rank)
    extent = extent_of(features, with_radius=given["kernel"] in ("poly", "tanh"))
    if defaults.is_automatic(settings, features.rank) and given["kernel"] == "rbf":
        given.setdefault("kernel_beta", kernel_beta(features.from_input(centers), extent.diameter))
    objective, warnings = parameters.complete(given, extent)
    return objective, sample.with_warning(*warnings)


def with_gamma(
    sample: Prepared, settings: Settings, centers: Array, objective: Objective
) -> tuple[Objective, Prepared]:
    """The objective with its γ. The sample's notes get the curve of a search."""
    features, gamma, start = sample.image, settings.gamma, sample.image.from_input(centers)
    if objective.penalty == "none" or len(start) < 2:
        gamma = 0.0
    elif gamma == "cv":
        points = PixelPoints(features, objective).points
        stopping = defaults.stopping(settings, features.rank)
        curve = tuple(holdout.search_gamma(points, objective, start, stopping, settings.seed))
        sample = replace(sample, notes=replace(sample.notes, gamma_curve=curve))
        gamma = min(curve, key=lambda pair: pair[1])[0] if curve else 0.0
    elif gamma is None or gamma == "auto":
        gamma = choose_gamma(sample, objective, start)
    if settings.model == "auto" and not gamma:
        return objective.unpenalized(), sample
    return replace(objective, gamma=gamma), sample


def with_reach(
    sample: Prepared, settings: Settings, centers: Array, objective: Objective
) -> Objective:
    """Under `auto` there is one, unless the user has set the penalty."""
    features, reach = sample.image, settings.reach
    if reach is None and defaults.is_automatic(settings, features.rank):
        reach = (
            None if settings.penalty == "none" or settings.gamma not in (None, "auto") else "auto"
        )
    if features.is_table or len(centers) < 2 or not reach:
        return objective
    if reach == "auto":
        scaled = features.from_input(centers)
        is_needed = _needs_reach(sample, scaled)
        reach = thinnest_radius(features, scaled, objective.shapes) if is_needed else 0
    return replace(objective, reach=reach)


def _needs_reach(sample: Prepared, centers: Array) -> bool:
    """Whether classes have texture or rims. For noise alone, filters and the penalty do better."""
    if not (borders := measure_borders(sample.image, centers)):
        return False
    smoothed = sample.smoothed_sigma / kmeans.gaps(centers).min()
    of_noise = _LEFT_OF_SMOOTHED * smoothed**2 + _NOISE_MARGIN * borders.noise_sigma**2
    has_texture = borders.variance > _PLAIN_VARIANCE + of_noise
    return has_texture or rim_share(sample.image, centers) > _MANY_RIMS


def kernel_beta(centers: Array, diameter: float) -> float:
    """The β of an RBF kernel for these scaled centers."""
    gap = float(kmeans.gaps(centers).min())
    if not 0 < gap < np.inf:
        return 1.0
    return rounded(min(_BETA_AT_GAP / gap**2, _BETA_AT_DIAMETER / diameter**2))


def choose_gamma(sample: Prepared, objective: Objective, centers: Array) -> float:
    """The strength of the objective's penalty, in scaled units."""
    if not (borders := measure_borders(sample.image, centers)):
        return 0.0
    gaps = kmeans.gaps(centers)
    first = centers[gaps.argmin()]
    second = centers[np.argsort(np.square(centers - first).sum(axis=1))[1]]
    smoothed = sample.smoothed_sigma / gaps.min()
    strength = max(penalty_needs(borders, smoothed, sample.had_impulses, len(centers)).values())
    gamma = strength * parameters.squared_distance(objective, first, second)
    if objective.penalty == "s1":  # it sums over the neighbors, where S-II takes their mean
        gamma /= neighbors.nominal_size(neighbors.taps(objective.neighbors, sample.image.spacing))
    return rounded(gamma)


def penalty_needs(
    borders: Borders, smoothed: float, impulses: bool, count: int
) -> dict[str, float]:
    """The strength that each flaw calls for. `smoothed` is the noise that filters took, in gaps."""
    per_texture = np.interp(borders.share, *_LARGE_SHAPES)
    per_texture *= np.interp(borders.thinnest_share, *_PER_TEXTURE_VARIANCE)
    needs = {
        "smoothed noise": min(
            _PER_VARIANCE_SMOOTHED * smoothed**2, np.interp(borders.share, *_CAPS_BY_BORDERS)
        ),
        "texture": min(
            (borders.variance - _PLAIN_VARIANCE) * per_texture,
            _TEXTURE_CAP if count > 2 else _TEXTURE_CAP_OF_TWO,
        ),
    }
    if count > 2 or borders.share > _MANY_BORDERS:
        needs["wide borders"] = np.interp(borders.variance, *_WIDE_BORDERS)
    if (
        borders.thinnest_share > _THIN_LINES
        and max(borders.noise_sigma, smoothed) < _MAX_NOISE_FOR_LINES
    ):
        needs = {flaw: min(need, _MAX_GAMMA_FOR_LINES) for flaw, need in needs.items()}
    needs["noise"] = min(_PER_VARIANCE_LEFT * borders.noise_sigma**2, _GAMMA_FOR_BUMPS)
    if not smoothed and borders.lone_share > _LONE_SHARE:
        needs["lone pixels"] = _GAMMA_FOR_LONE_PIXELS
    if impulses and borders.thinnest_share < _SMOOTH_OUTLINES:
        needs["impulses stuck to edges"] = _GAMMA_FOR_BUMPS
    return {flaw: float(need) for flaw, need in needs.items()}
