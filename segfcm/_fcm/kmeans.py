"""Weighted k-means with greedy k-means++ seeding (Arthur and Vassilvitskii 2007), for starts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy import float32 as f32

from segfcm._jit.jit import compiled, helper
from segfcm._jit.loop import Double2D, Float1D, Float2D, Label1D

Array = np.ndarray
_FEW_CLASSES = 10


@dataclass(frozen=True)
class Partition:
    """Centers (k, channels), each class's share of the mass, and the mean squared residual."""

    centers: Array
    shares: Array
    variance: float

    @cached_property
    def gap(self) -> float:
        return float(gaps(self.centers).min())

    @property
    def overlap(self) -> float:
        """The variance within classes over the smallest gap squared; 0 for crisp classes."""
        return self.variance / self.gap**2 if self.gap else np.inf


def gaps(centers: Array) -> Array:
    """Each center's distance to the nearest other one; infinite for a lone center."""
    nearest = np.full(len(centers), np.inf)
    for at in range(0, len(centers), 64):
        squared = np.square(centers[at : at + 64, None] - centers).sum(axis=2)
        np.fill_diagonal(squared[:, at:], np.inf)
        nearest[at : at + 64] = squared.min(axis=1)
    return np.sqrt(nearest)


def nearest(points: Array, centers: Array) -> tuple[Array, Array]:
    """For points (channels, n): the nearest center, and the squared distance to it."""
    points = np.ascontiguousarray(points, f32)
    labels = np.empty(points.shape[1], np.int32)
    work = np.empty((2, points.shape[1]), f32)
    _assign(points, np.ascontiguousarray(centers, float), labels, work)
    return labels, work[0]


def margins(points: Array, centers: Array) -> Array:
    """For points (channels, n): 0 midway between their two nearest centers, 1 at the nearest."""
    distances = np.array([nearest(points, center[None])[1] for center in centers])
    first = distances.argmin(axis=0)
    columns = np.arange(points.shape[1])
    least = distances[first, columns]
    distances[first, columns] = np.inf
    second = distances.argmin(axis=0)
    apart = np.square(centers[:, None] - centers).sum(axis=2)
    return np.asarray((distances[second, columns] - least) / (apart[first, second] + 1e-30))


def refine(points: Array, mass: Array, centers: Array, iterations: int = 30) -> Partition:
    """Lloyd's iterations from the given centers."""
    return _run(points, mass, np.array(centers, float, order="C"), np.empty((0, 0)), iterations)


def seeded(points: Array, mass: Array, classes: int, random: np.random.Generator) -> Partition:
    """Lloyd's iterations from a random seeding."""
    draws = random.random((classes, 2 + int(np.log(classes))))
    return _run(points, mass, np.zeros((classes, len(points))), draws, 30 if classes < 500 else 3)


def _run(points: Array, mass: Array, centers: Array, draws: Array, iterations: int) -> Partition:
    points = np.ascontiguousarray(points, f32)
    mass = np.ascontiguousarray(mass, f32)
    labels = np.empty(len(mass), np.int32)
    work = np.empty((2, len(mass)), f32)
    sums = np.empty((len(centers), len(points) + 1))
    residual = _lloyd(points, mass, centers, draws, iterations, labels, work, sums)
    total = sums[:, -1].sum()
    return Partition(centers, sums[:, -1] / total, residual / total)


@helper
def _distances(points: Array, center: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] = 0
    for c in range(center.size):
        row = points[c]
        value = f32(center[c])
        for i in range(out.size):
            out[i] += (row[i] - value) * (row[i] - value)


@helper
def _lesser(a: f32, b: f32) -> f32:
    """Of two distances, by their bits. In place, `min` would compile to slow, masked stores."""
    return np.int32(min(f32(a).view(np.int32), f32(b).view(np.int32))).view(f32)


@compiled
def _assign(points: Float2D, centers: Double2D, labels: Label1D, work: Float2D) -> None:
    least = work[0]
    trial = work[1]
    for i in range(least.size):
        least[i] = np.inf
        labels[i] = 0
    for k in range(centers.shape[0]):
        _distances(points, centers[k], trial)
        for i in range(least.size):
            labels[i] = max(labels[i], np.int32(k * (trial[i] < least[i])))
            least[i] = _lesser(trial[i], least[i])


@helper
def _add_up(points: Array, mass: Array, labels: Array, spare: Array, sums: Array) -> None:
    """For each class, its weighted points and its mass. A pass for each of a few vectorizes."""
    channels = points.shape[0]
    classes = sums.shape[0]
    for k in range(classes):
        for c in range(channels + 1):
            sums[k, c] = 0
        if classes <= _FEW_CLASSES:
            total = 0.0
            for i in range(mass.size):
                spare[i] = mass[i] * f32(labels[i] == k)
                total += spare[i]
            sums[k, channels] = total
            for c in range(channels):
                row = points[c]
                total = 0.0
                for i in range(mass.size):
                    total += np.float64(spare[i]) * row[i]
                sums[k, c] = total
    if classes > _FEW_CLASSES:
        for i in range(mass.size):
            sums[labels[i], channels] += mass[i]
            for c in range(channels):
                sums[labels[i], c] += np.float64(mass[i]) * points[c, i]


@compiled
def _lloyd(
    points: Float2D,
    mass: Float1D,
    centers: Double2D,
    draws: Double2D,
    iterations: int,
    labels: Label1D,
    work: Float2D,
    sums: Double2D,
) -> float:
    """Seed the centers if there are `draws`, move them, and return the weighted residual."""
    channels, count = points.shape
    least = work[0]
    trial = work[1]
    total = 0.0
    for i in range(count):
        least[i] = 1e30
        total += 1e30 * mass[i]
    for k in range(draws.shape[0]):
        best = np.inf
        winner = 0
        for t in range(draws.shape[1] + 1):
            pick = winner
            if t < draws.shape[1]:
                pick = 0
                left = draws[k, t] * total - float(mass[0]) * least[0]
                while left >= 0 and pick < count - 1:
                    pick += 1
                    left -= float(mass[pick]) * least[pick]
            for c in range(channels):
                centers[k, c] = points[c, pick]
            _distances(points, centers[k], trial)
            cost = 0.0
            for i in range(count):
                trial[i] = _lesser(trial[i], least[i])
                cost += float(mass[i]) * trial[i]
            if cost < best:
                best = cost
                winner = pick
        total, least, trial = best, trial, least
    previous = np.inf
    residual = 0.0
    for iteration in range(iterations + 1):
        _assign(points, centers, labels, work)
        residual = 0.0
        for i in range(count):
            residual += float(mass[i]) * work[0, i]
        _add_up(points, mass, labels, work[1], sums)
        if iteration == iterations or residual >= previous * (1 - 1e-4):
            break
        previous = residual
        for k in range(centers.shape[0]):
            for c in range(channels):
                if sums[k, channels] > 0:
                    centers[k, c] = sums[k, c] / sums[k, channels]
    return residual
