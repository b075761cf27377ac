"""What the classes look like when each pixel takes its nearest center."""

from dataclasses import dataclass

import numpy as np

from segfcm._diagnostics.classes import CRISP
from segfcm._diagnostics.windows import Windows
from segfcm._image.image import Array, Image
from segfcm._solver import kmeans

_FLATTEST_SHARE = 0.25  # of a class: its pixels that are surely not on a border
_FEWEST_PIXELS = 30  # of a class in the sample, for a mean of a quarter of them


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
