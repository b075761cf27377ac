"""Where the centers start. Points are a sample (channels, n), each with a mass."""

import numpy as np

from segfcm._solver import kmeans
from segfcm._solver.kmeans import Partition

Array = np.ndarray


def best_means(points: Array, mass: Array, classes: int, random: np.random.Generator) -> Partition:
    """The best of a few k-means++ runs."""
    tries = 6 if classes <= 64 else 1
    runs = [kmeans.seeded(points, mass, classes, random) for _ in range(tries)]
    least = min(run.variance for run in runs)
    best = next(run for run in runs if run.variance <= least * (1 + 1e-5))
    for _ in range(min(classes // 6, 12)):
        if (other := _relocated(points, mass, best)).variance > 0.995 * best.variance:
            break
        best = other
    return best


def _relocated(points: Array, mass: Array, partition: Partition) -> Partition:
    """Among many classes, one often has two centers while two share one. Move the spare there."""
    centers = partition.centers.copy()
    labels, residuals = kmeans.nearest(points, centers)
    crowded = np.bincount(labels, mass * residuals).argmax()
    spare = (partition.shares * kmeans.gaps(centers) ** 2).argmin()
    centers[spare] = points[:, np.where(labels == crowded, residuals, -1).argmax()]
    return kmeans.refine(points, mass, centers)


def peaks(points: Array, mass: Array, classes: int) -> Array:
    """The highest peaks of a density estimate, narrowed until it has enough of them.

    Several channels are read along their principal axis.
    """
    centered = points - np.average(points, axis=1, weights=mass)[:, None]
    axis = np.linalg.eigh((centered * mass) @ centered.T)[1][:, -1]
    line = axis @ centered * (1 if axis.sum() >= 0 else -1)
    bins = max(512, 8 * classes)
    index = np.rint((line - line.min()) * ((bins - 1) / (np.ptp(line) or 1))).astype(np.intp)
    counts = np.bincount(index, mass, bins)
    for width in np.geomspace(bins / 8, 0.3, 40):
        kernel = np.exp(-0.5 * (np.arange(-int(3 * width), int(3 * width) + 1) / width) ** 2)
        density = np.pad(np.convolve(counts, kernel, "same"), 1)
        found = np.flatnonzero((density[1:-1] > density[:-2]) & (density[1:-1] >= density[2:]))
        if len(found) >= classes:
            break
    else:
        return points[:, np.linspace(0, len(mass) - 1, classes).astype(int)].T.astype(float)
    found = np.sort(found[np.argsort(-density[found + 1], kind="stable")[:classes]])
    near = (mass * (np.exp(-0.5 * ((index - at) / width) ** 2) + 1e-30) for at in found)
    return np.array([np.average(points, axis=1, weights=weights) for weights in near])


def at_random(points: Array, mass: Array, classes: int, random: np.random.Generator) -> Array:
    """The centers of random memberships, as in the paper.

    They are drawn for a few points: over many, every center would be the same mean.
    """
    chosen = random.choice(len(mass), 64, p=mass / mass.sum())
    weights = random.random((classes, len(chosen))) ** 4
    return weights @ points[:, chosen].T / weights.sum(axis=1, keepdims=True)
