"""How strong the spatial penalty should be."""

import numpy as np

from segfcm._auto.classes import TUNE
from segfcm._auto.noise import Windows
from segfcm._prepare.grid import Grid
from segfcm._prepare.scaling import Scaling
from segfcm._settings import rounded
from segfcm._solver import kmeans

Array = np.ndarray


def kernel_beta(centers: Array, diameter: float) -> float:
    """An RBF kernel so narrow that far pixels pull less, yet wide enough to tell them apart."""
    gap = float(kmeans.gaps(centers).min())
    if not 0 < gap < np.inf:
        return 1.0
    return rounded(min(TUNE.get("b1", 0.3) / gap**2, TUNE.get("b2", 5) / diameter**2))


def penalty(grid: Grid, scaling: Scaling, centers: Array, noise: float | None) -> float:
    """γ for S-II and the linear kernel, in units of the smallest gap between centers, squared.

    `noise` is the σ that the image had before it was smoothed, if it was.
    """
    windows = Windows.of(grid)
    gap = float(kmeans.gaps(centers).min())
    if len(windows.offsets) == 1 or not 0 < gap < np.inf:
        return 0.0
    channels, size, count = windows.values.shape
    scaled = scaling.columns(windows.values.reshape(channels, -1))
    labels, residuals = kmeans.nearest(scaled, centers)
    labels, middle = labels.reshape(size, count), size // 2
    own, alike = labels[middle], ((labels == labels[middle]).sum(axis=0) - 1) / (size - 1)
    sizes = np.bincount(own)
    border = (np.bincount(own, 1 - alike)[sizes > 0] / sizes[sizes > 0]).max()
    spread = float(residuals.reshape(size, count)[middle].mean(dtype=float)) / gap**2
    stretch = float(np.sqrt(np.mean(scaling.width**-2))) / gap
    now, before = windows.deviation() * stretch, (noise or 0) * stretch
    TUNE["feat"] = dict(border=border, spread=spread, lone=np.mean(alike == 0), now=now, before=before)
    if "gamma" in TUNE:
        return TUNE["gamma"]
    return max(16 * now**2, 2 * before**2)
