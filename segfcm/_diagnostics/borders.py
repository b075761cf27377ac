"""What the classes look like when each pixel takes its nearest center."""

from dataclasses import dataclass

import numpy as np

from segfcm._diagnostics.classes import CRISP, MOST_CLASSES
from segfcm._diagnostics.windows import Windows
from segfcm._image.image import Array, Image
from segfcm._image.local import box_radii
from segfcm._image.mosaic import survey
from segfcm._image.sampling import affordable
from segfcm._solver import kmeans
from segfcm._solver.shapes import ClassShapes, nearest_class

_FLATTEST_SHARE = 0.25  # of a class: its pixels that are surely not on a border
_FEWEST_PIXELS = 30  # of a class in the sample, for a mean of a quarter of them
_SURVEY_PIXELS, _SURVEY_SIDES = 1 << 17, {2: 64, 3: 24}
# For radii from 1, the share of a class that has to be left after an erosion. It falls more slowly
# than it does for a thin layer, but not than for solid bodies among many thin rims.
_INTERIOR_SHARES = (0.45, 0.2, 0.12, 0.085, 0.065)


@dataclass(frozen=True)
class Borders:
    """Shapes and their speckle. Lengths are in gaps between the two closest centers.

    Attributes:
        share: Of all neighbors, those in another class.
        thinnest_share: The same in the class where it is highest.
        lone_share: Of the pixels, those with no neighbor in their class.
        variance: The mean squared distance of a pixel from its center.
        noise_sigma: The noise that is left.
    """

    share: float
    thinnest_share: float
    lone_share: float
    variance: float
    noise_sigma: float


def measure_borders(features: Image, centers: Array) -> Borders | None:
    """None if the image has a single pixel, or the centers are not apart."""
    windows, gap = Windows.of(features), float(kmeans.gaps(centers).min())
    size = len(windows.offsets)
    if size == 1 or not 0 < gap < np.inf:
        return None
    labels, residuals = windows.nearest(centers)
    own, residuals = labels[size // 2], residuals[size // 2]
    unlike, sizes = (labels != own).sum(axis=0) / (size - 1), np.bincount(own)
    sigma = windows.noise_sigma() / gap
    if sigma and (varying := float(residuals[windows.varying].mean()) / gap**2) < CRISP:
        sigma = min(sigma, varying**0.5)  # fine shapes would pass for noise
    return Borders(
        share=float(unlike.mean()),
        thinnest_share=float((np.bincount(own, unlike)[sizes > 0] / sizes[sizes > 0]).max()),
        lone_share=float(np.mean(unlike == 1)),
        variance=float(residuals.mean(dtype=float)) / gap**2,
        noise_sigma=sigma,
    )


def interior_centers(features: Image, centers: Array) -> tuple[Array, float]:
    """The mean of each class's flattest pixels, and the share of pixels in another class nearby."""
    windows = Windows.of(features, 8192)
    around = windows.nearest(centers)[0][:, windows.complete]
    labels, centers = around[len(around) // 2], centers.copy()
    values = windows.middle[:, windows.complete]
    gradients = windows.squared_gradients[windows.complete]
    for k in range(len(centers)):
        if np.count_nonzero(ours := labels == k) > _FEWEST_PIXELS:
            flattest = ours & (gradients <= np.quantile(gradients[ours], _FLATTEST_SHARE))
            centers[k] = values[:, flattest].mean(axis=1)
    return centers, float(np.mean(around != labels)) if labels.size else 0.0


def rim_share(features: Image, centers: Array) -> float:
    """Of the pixels in middle classes, those that lie between a darker and a brighter class."""
    labels = Windows.of(features, stride=2).nearest(centers[np.argsort(centers.sum(axis=1))])[0]
    own = labels[len(labels) // 2]
    is_between = (labels.min(axis=0) < own) & (own < labels.max(axis=0))
    return float(is_between.sum() / max(np.sum((own > 0) & (own < len(centers) - 1)), 1))


def thinnest_radius(features: Image, centers: Array, shapes: ClassShapes | None) -> int:
    """The radius of the largest box that still fits around a fair share of every class's pixels."""
    if len(centers) > MOST_CLASSES:
        return 0
    seen = survey(
        features, affordable(_SURVEY_PIXELS, features.channels), _SURVEY_SIDES[features.rank]
    )
    ranks = nearest_class(seen.flat, centers, shapes).reshape(seen.shape).astype(np.uint8) + 1
    ranks = ranks if seen.mask is None else ranks * seen.mask
    counts = np.bincount(ranks.ravel(), None, len(centers) + 1)[1:]
    counted, radii, found = counts >= _FEWEST_PIXELS, [0, 0, 0], 0
    for radius, share in enumerate(_INTERIOR_SHARES, 1):
        before, radii = radii, box_radii(2 * radius + 1, seen.relative_spacing)
        for axis in np.flatnonzero(np.greater(radii, before)) + 1:
            lines = np.moveaxis(ranks, axis, 0)
            differs = lines[1:] != lines[:-1]
            lines[1:] *= ~differs
            lines[:-1] *= ~differs
        left = np.array([np.count_nonzero(ranks == rank) for rank in range(1, len(centers) + 1)])
        found = radius if np.all(left[counted] >= share * counts[counted]) else found
    return found
