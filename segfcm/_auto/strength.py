"""How narrow the kernel and how strong the spatial penalty should be."""

import numpy as np

from segfcm._auto.noise import CRISP, Removed, Windows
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
    return rounded(min(0.3 / gap**2, 5 / diameter**2))


def penalty(grid: Grid, scaling: Scaling, centers: Array, removed: Removed) -> float:
    """γ for S-II, in units of the squared distance between the two closest centers.

    In these units, 1 overrules a lone pixel, 2 a one-pixel line, and 4 a bump on a straight edge.
    """
    windows = Windows.of(grid)
    gap = float(kmeans.gaps(centers).min())
    size = len(windows.offsets)
    if size == 1 or not 0 < gap < np.inf:
        return 0.0
    labels, residuals = windows.labels(scaling, centers)
    middle = size // 2
    own, unlike = labels[middle], (labels != labels[middle]).sum(axis=0) / (size - 1)
    sizes = np.bincount(own)
    # The share of neighbors that differ: over the image, and in its thinnest class.
    border = float(unlike.mean())
    thinnest = (np.bincount(own, unlike)[sizes > 0] / sizes[sizes > 0]).max()
    spread = float(residuals[middle].mean(dtype=float)) / gap**2
    stretch = float(np.sqrt(np.mean(scaling.width**-2))) / gap
    now, before = windows.deviation() * stretch, removed.deviation * stretch
    if now and (lively := float(residuals[middle, windows.lively].mean()) / gap**2) < CRISP:
        now = min(now, lively**0.5)
    roomy = np.interp(border, (0.04, 0.08), (1, 0)) * np.interp(thinnest, (0.11, 0.14), (200, 50))
    reasons = [
        # Noise that is still there.
        min(16 * now**2, 6),
        # What smoothing left: finer shapes bear less.
        min(6 * before**2, np.interp(border, (0.05, 0.09, 0.16), (3, 1, 0.25))),
        # Texture inside large shapes. It speckles a class between two others most.
        min((spread - 0.015) * roomy, 3 if len(centers) > 2 else 0.5),
        # Borders so wide that many pixels lie between the classes.
        np.interp(spread, (0.06, 0.085), (0, 1.3)) * (len(centers) > 2 or border > 0.08),
    ]
    if thinnest > 0.5 and max(now, before) < 0.6:  # a class of thin lines
        reasons = [reasons[0], min(max(reasons), 0.2)]
    if not removed.deviation and np.mean(unlike == 1) > 0.005:
        reasons.append(1.8)  # impulses that no filter took
    if removed.impulses and thinnest < 0.055:
        reasons.append(6)  # impulses of a class's own value, stuck to its edge
    return float(max(reasons))
