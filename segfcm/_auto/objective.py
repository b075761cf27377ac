"""The objective's numbers: how narrow the kernel, how strong the penalty, and how far the reach."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from segfcm._chain import WorkingImage
from segfcm._fcm import kmeans
from segfcm._fcm.kernels import complete, squared_distance
from segfcm._fcm.labelling import PixelPoints, extent_of
from segfcm._fcm.objective import FIELDS, NEIGHBORS, Objective, Stopping
from segfcm._fcm.penalties import neighbor_weights, nominal_size
from segfcm._fcm.shapes import ClassShapes, nearest_class
from segfcm._fcm.solve import search_gamma
from segfcm._fcm.starts import CRISP, MOST_CLASSES
from segfcm._image.blocks import survey
from segfcm._image.image import Array, Image
from segfcm._image.local import box_radii
from segfcm._image.pixels import Windows, affordable
from segfcm._image.working import UNLIKE_UNITS, channel_units
from segfcm._settings import Scale, Settings
from segfcm._text import Message, rounded

KINDS = {1: "a table", 2: "a 2-D image", 3: "a volume"}
_AUTO_STOPPING = Stopping(50, 0.02)  # from the start of `auto`, labels settle long before this


_FLATTEST_SHARE = 0.25  # of a class: its pixels that are surely not on a border
_EXTREME = 0.002  # of the pixels, at either end
_EXTREME_SIGMAS = 2.3  # what noise adds to that quantile, where a fifth of them is at the level
_UNBLURRED = 0.5  # times the second differences: that undoes a blur of one pixel, to first order
_FEWEST_PIXELS = 30  # of a class in the sample, for a mean of a quarter of them
_SURVEY_PIXELS = 1 << 17  # in which the classes' thickness is measured
_SURVEY_SIDES = {2: 64, 3: 24}  # of their blocks, by the number of axes
# For radii from 1, the share of a class that has to be left after an erosion. It falls more slowly
# than it does for a thin layer, but not than for solid bodies among many thin rims.
_INTERIOR_SHARES = (0.45, 0.2, 0.12, 0.085, 0.065)


_BETA_AT_GAP = 0.3  # the kernel is 0.74 at the closest other center, so far pixels pull less
_BETA_AT_DIAMETER = 5  # and still e⁻⁵ across the data, so that it tells far pixels apart

# γ of S-II, in squared distances between the two closest centers. 1 overrules a lone pixel, 2 a
# line of one pixel, and 4 a bump on a straight edge.
_GAMMA_FOR_BUMPS = 6
_MAX_GAMMA_FOR_LINES = 0.2
_PER_VARIANCE_LEFT = 16  # of the noise; this scored best on generated images
_PER_VARIANCE_SMOOTHED = 6  # the same for noise that filters have taken
# The most that smoothed noise may ask for, by the share of borders: fine shapes bear less.
_CAPS_BY_BORDERS = (0.05, 0.09, 0.16), (3, 1, 0.25)
_PLAIN_VARIANCE = 0.015  # what classes without texture have
_LARGE_SHAPES = (0.04, 0.08), (1, 0)  # by the share of borders
_PER_TEXTURE_VARIANCE = (0.11, 0.14), (200, 50)  # by that share in the thinnest class
_TEXTURE_CAP = 3  # the most for texture, which speckles a class between two others
_TEXTURE_CAP_OF_TWO = 0.5  # the same where there is no such class
_WIDE_BORDERS = (0.06, 0.085), (0, 1.3)  # by the variance
_MANY_BORDERS = 0.08  # with two classes and fewer borders, that variance is not theirs
_THIN_LINES = 0.5  # a class with this share of borders consists of lines
_MAX_NOISE_FOR_LINES = 0.6  # in gaps; more noise would look like lines itself
_LEFT_OF_SMOOTHED = 0.3  # of the variance of noise, after it was smoothed
_NOISE_MARGIN = 1.5  # times the variance of the noise that is left
_MANY_RIMS = 0.25  # of the pixels in middle classes
_SMOOTH_OUTLINES = 0.055  # a share of borders in the thinnest class


def is_automatic(settings: Settings, ndim: int) -> bool:
    """Whether settings are chosen from the pixels. For a table, `auto` is plain FCM."""
    return settings.model == "auto" and ndim > 1


def takes_preset(settings: Settings, ndim: int) -> bool:
    """A named model gets a preset only if it is asked for."""
    return ndim > 1 and (settings.model == "auto" or settings.preset is not None)


def choose_scale(settings: Settings, image: Image) -> tuple[Scale, tuple[str, ...]]:
    """The scaling for an image as it was read, and the reason if it was chosen.

    Presets scale channels together, so that a nearly constant one is not blown up.
    """
    if settings.scale or not takes_preset(settings, image.ndim):
        return settings.scale or Scale("u01"), ()
    if image.channels > 1 and not settings.gray and has_unlike_units(image):
        return Scale("balanced"), ("The channels have unlike units, so each counts by its noise.",)
    return Scale("joint"), ()


def has_unlike_units(image: Image) -> bool:
    units = channel_units(image)
    units = units[units > 0]
    return bool(units.size and units.max() > UNLIKE_UNITS * units.min())


def stopping_for(settings: Settings, ndim: int) -> Stopping:
    usual = _AUTO_STOPPING if is_automatic(settings, ndim) else Stopping()
    return replace(usual, **settings.given("max_iter", "tol"))


def objective_fields(settings: Settings, ndim: int) -> dict[str, Any]:
    """The kernel, penalty and neighborhood, and whatever else is given but γ and the reach."""
    if settings.neighbors not in (None, *NEIGHBORS[ndim]):
        allowed = " or ".join(map(str, sorted(NEIGHBORS[ndim])))
        raise ValueError(
            Message(f"`neighbors={settings.neighbors}` does not fit {KINDS[ndim]}; use {allowed}")
        )
    name = settings.model
    if name == "auto":
        name = "pkmfcm" if ndim > 1 else "mfcm" if settings.gamma in (None, 0) else "pmfcm"
    return {
        "kernel": "rbf" if "k" in name else "linear",
        "penalty": "s2" if "p" in name else "none",
        "neighbors": NEIGHBORS[ndim][0],
    } | settings.given(*set(FIELDS) - {"gamma", "reach"})


@dataclass(frozen=True)
class BorderMeasures:
    """Shapes and their speckle. Lengths are in gaps between the two closest centers.

    Attributes:
        share: Of all neighbors, those in another class.
        thinnest_share: The same in the class where it is highest.
        variance: The mean squared distance of a pixel from its center.
        noise_sigma: The noise that is left.
    """

    share: float
    thinnest_share: float
    variance: float
    noise_sigma: float


def measure_borders(features: Image, centers: Array) -> BorderMeasures | None:
    """None if the image has a single pixel, or the centers are not apart."""
    windows = Windows.of(features)
    gap = float(kmeans.gaps(centers).min())
    size = len(windows.offsets)
    if size == 1 or not 0 < gap < np.inf:
        return None
    labels, residuals = _nearest_in(windows, centers)
    own = labels[size // 2]
    residuals = residuals[size // 2]
    unlike = (labels != own).sum(axis=0) / (size - 1)
    sizes = np.bincount(own)
    sigma = windows.noise_sigma() / gap
    if sigma and (varying := float(residuals[windows.varying].mean()) / gap**2) < CRISP:
        sigma = min(sigma, varying**0.5)  # fine shapes would pass for noise
    return BorderMeasures(
        share=float(unlike.mean()),
        thinnest_share=float((np.bincount(own, unlike)[sizes > 0] / sizes[sizes > 0]).max()),
        variance=float(residuals.mean(dtype=float)) / gap**2,
        noise_sigma=sigma,
    )


def interior_centers(features: Image, centers: Array, unblurs: bool) -> tuple[Array, float]:
    """The mean of each class's flattest pixels, and the share of pixels in another class nearby.

    Blur keeps even the middle of a thin stroke from its class's level. Its curvature says by how
    much, and one that `unblurs` adds that.
    """
    windows = Windows.of(features, 8192)
    around = _nearest_in(windows, centers)[0][:, windows.complete]
    labels = around[len(around) // 2]
    centers = centers.copy()
    values = windows.middle[:, windows.complete]
    gradients = windows.squared_gradients[windows.complete]
    for k in range(len(centers)):
        if np.count_nonzero(ours := labels == k) > _FEWEST_PIXELS:
            flattest = ours & (gradients <= np.quantile(gradients[ours], _FLATTEST_SHARE))
            centers[k] = values[:, flattest].mean(axis=1)
            if unblurs:
                centers[k] = _unblurred(windows, np.flatnonzero(windows.complete)[flattest])
    return centers, float(np.mean(around != labels)) if labels.size else 0.0


def _unblurred(windows: Windows, chosen: Array) -> Array:
    """The level that the `chosen` pixels had before a blur, as far as any pixel reaches it."""
    level = windows.middle[:, chosen].mean(axis=1)
    beside = windows.values[:, np.abs(windows.offsets).sum(axis=1) == 1][..., chosen].mean(axis=2)
    curvature = (beside - level[:, None]).sum(axis=1)
    noise = _EXTREME_SIGMAS * windows.noise_sigma()
    low, high = np.quantile(windows.middle, (_EXTREME, 1 - _EXTREME), axis=1)
    limits = np.minimum(low + noise, level), np.maximum(high - noise, level)
    return np.asarray(np.clip(level - _UNBLURRED * curvature, *limits))


def rim_share(features: Image, centers: Array) -> float:
    """Of the pixels in middle classes, those that lie between a darker and a brighter class."""
    labels = _nearest_in(Windows.of(features, stride=2), centers[np.argsort(centers.sum(axis=1))])[
        0
    ]
    own = labels[len(labels) // 2]
    is_between = (labels.min(axis=0) < own) & (own < labels.max(axis=0))
    return float(is_between.sum() / max(np.sum((own > 0) & (own < len(centers) - 1)), 1))


def thinnest_radius(features: Image, centers: Array, shapes: ClassShapes | None) -> int:
    """The radius of the largest box that still fits around a fair share of every class's pixels."""
    if len(centers) > MOST_CLASSES:
        return 0
    seen = survey(
        features, affordable(_SURVEY_PIXELS, features.channels), _SURVEY_SIDES[features.ndim]
    )
    ranks = nearest_class(seen.flat, centers, shapes).reshape(seen.shape).astype(np.uint8) + 1
    ranks = ranks if seen.mask is None else ranks * seen.mask
    counts = np.bincount(ranks.ravel(), None, len(centers) + 1)[1:]
    counted = counts >= _FEWEST_PIXELS
    radii = [0, 0, 0]
    found = 0
    for radius, share in enumerate(_INTERIOR_SHARES, 1):
        before = radii
        radii = box_radii(2 * radius + 1, seen.relative_spacing)
        for axis in np.flatnonzero(np.greater(radii, before)) + 1:
            lines = np.moveaxis(ranks, axis, 0)
            differs = lines[1:] != lines[:-1]
            lines[1:] *= ~differs
            lines[:-1] *= ~differs
        left = np.array([np.count_nonzero(ranks == rank) for rank in range(1, len(centers) + 1)])
        found = radius if np.all(left[counted] >= share * counts[counted]) else found
    return found


def objective_without_gamma(
    sample: WorkingImage, settings: Settings, centers: Array
) -> tuple[Objective, WorkingImage]:
    """The objective with all its other numbers, for centers in the input's units."""
    features = sample.image
    given = objective_fields(settings, features.ndim)
    extent = extent_of(features, with_radius=given["kernel"] in ("poly", "tanh"))
    if is_automatic(settings, features.ndim) and given["kernel"] == "rbf":
        given.setdefault("kernel_beta", kernel_beta(features.from_input(centers), extent.diameter))
    objective, warnings = complete(given, extent)
    return objective, sample.with_warning(*warnings)


def with_gamma(
    sample: WorkingImage, settings: Settings, centers: Array, objective: Objective
) -> tuple[Objective, WorkingImage]:
    """The objective with its γ. The sample's notes get the curve of a search."""
    features = sample.image
    gamma = settings.gamma
    start = sample.image.from_input(centers)
    if objective.penalty == "none" or len(start) < 2:
        gamma = 0.0
    elif gamma == "cv":
        points = PixelPoints(features, objective).points
        stopping = stopping_for(settings, features.ndim)
        curve = tuple(search_gamma(points, objective, start, stopping, settings.seed))
        sample = replace(sample, messages=replace(sample.messages, gamma_curve=curve))
        gamma = min(curve, key=lambda pair: pair[1])[0] if curve else 0.0
    elif gamma is None or gamma == "auto":
        gamma = choose_gamma(sample, objective, start)
    if settings.model == "auto" and not gamma:
        return objective.unpenalized(), sample
    return replace(objective, gamma=gamma), sample


def with_reach(
    sample: WorkingImage, settings: Settings, centers: Array, objective: Objective
) -> Objective:
    """Under `auto` there is one, unless the user has set the penalty."""
    features = sample.image
    reach = settings.reach
    if reach is None and is_automatic(settings, features.ndim):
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


def _needs_reach(sample: WorkingImage, centers: Array) -> bool:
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
    return rounded(min(_BETA_AT_GAP / gap**2, _BETA_AT_DIAMETER / max(diameter, gap) ** 2))


def choose_gamma(sample: WorkingImage, objective: Objective, centers: Array) -> float:
    """The strength of the objective's penalty, in scaled units."""
    if not (borders := measure_borders(sample.image, centers)):
        return 0.0
    gaps = kmeans.gaps(centers)
    first = centers[gaps.argmin()]
    second = centers[np.argsort(np.square(centers - first).sum(axis=1))[1]]
    smoothed = sample.smoothed_sigma / gaps.min()
    strength = max(penalty_needs(borders, smoothed, sample.had_impulses, len(centers)).values())
    gamma = strength * squared_distance(objective, first, second)
    if objective.penalty == "s1":  # it sums over the neighbors, where S-II takes their mean
        gamma /= nominal_size(neighbor_weights(objective.neighbors, sample.image.spacing))
    return rounded(gamma)


def penalty_needs(
    borders: BorderMeasures, smoothed: float, impulses: bool, count: int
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
    if impulses and borders.thinnest_share < _SMOOTH_OUTLINES:
        needs["impulses stuck to edges"] = _GAMMA_FOR_BUMPS
    return {flaw: float(need) for flaw, need in needs.items()}


def _nearest_in(windows: Windows, centers: Array) -> tuple[Array, Array]:
    """For each (offset, n): the nearest center, and the squared distance to it."""
    values = windows.values
    labels, residuals = kmeans.nearest(values.reshape(len(values), -1), centers)
    return labels.reshape(values.shape[1:]), residuals.reshape(values.shape[1:])
