"""Where the centers start, also when some classes are small, and how distinct the classes are."""

import numpy as np

from segfcm._fcm import kmeans
from segfcm._fcm.kmeans import Partition
from segfcm._image.image import Array
from segfcm._image.pixels import condensed

CRISP = 0.025  # classes that overlap less than this are apart by six times their σ
MOST_CLASSES = 16  # with more, samples hold too few pixels of each to measure anything
NO_VALLEY = 0.8  # two classes with a valley higher than this are unimodal
_DEEP_VALLEY = 0.6  # well below that, so that a bump in a tail does not pass for a class
_VALLEY_WIDTH = 0.1  # of the distance between two centers: the density estimate's σ
_LEAST_SHARE = 0.002  # a smaller class is a handful of sampled pixels
_LEAST_SAVING = 0.05  # nats for each pixel, by which another partition has to beat k-means
_TAIL_VALLEY = 1.3  # a class behind a higher valley is the tail of its neighbor
_UNIMODAL_HEIGHT = 1.0  # the density between two centers, over that at the lower; a bell has 1.37
_UNIMODAL_SHARE = 0.15  # a smaller class may well be the tail that was asked for
_LARGE_SAVING, _RIM_VALLEY = 0.5, 1.8  # smoothing fills a small class's valley with its own rim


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


def find_classes(points: Array, count: int) -> Partition:
    """The classes of sampled points (channels, n)."""
    return find_weighted_classes(*condensed(points, count), count)


def find_weighted_classes(points: Array, mass: Array, count: int) -> Partition:
    """The classes of weighted points.

    k-means would rather split a large class than keep a small one. Its result gives way if two of
    its classes have no valley between them, and another partition is shorter to describe and has
    no class that is a mere tail.
    """
    random = np.random.default_rng(0)  # so that what `auto` chooses does not depend on the seed
    plain = best_means(points, mass, count, random)
    measurable = 2 <= count <= MOST_CLASSES and len(mass) >= 2 * count
    if not measurable or valley_height(points, mass, plain) < NO_VALLEY:
        return plain
    other = split_and_merge(points, mass, count, random)
    saving = description_length(plain) - description_length(other)
    if other.shares.min() < _LEAST_SHARE or saving < _LEAST_SAVING:
        return plain
    highest = _RIM_VALLEY if saving > _LARGE_SAVING else _TAIL_VALLEY
    return other if valley_height(points, mass, other) <= highest else plain


def has_distinct_classes(points: Array, count: int) -> bool:
    """Whether points (channels, n) fall into so many classes, with a valley between each two."""
    if not 2 <= count <= MOST_CLASSES or points.shape[1] < 10 * count:
        return False
    points, mass = condensed(points, count)
    if len(mass) < count:
        return False
    found = best_means(points, mass, count, np.random.default_rng(0))
    return valley_height(points, mass, found) < _DEEP_VALLEY


def is_unimodal(points: Array, mass: Array, centers: Array) -> bool:
    """Whether two classes are the large halves of one peak."""
    halves = kmeans.refine(points, mass, centers, 0)
    is_even = halves.shares.min() > _UNIMODAL_SHARE
    return is_even and valley_height(points, mass, halves) > _UNIMODAL_HEIGHT


def description_length(partition: Partition, floor: float = 1e-30) -> float:
    """Nats to describe a point: its class, then its residual (after Kittler and Illingworth).

    Cutting one bell in two saves less on the residual than it spends on the class.
    """
    shares = partition.shares[partition.shares > 0]
    return float(0.5 * np.log(partition.variance + floor) - shares @ np.log(shares))


def valley_height(points: Array, mass: Array, partition: Partition) -> float:
    """The shallowest valley between two classes: the density midway, over the lower end's."""
    centers = partition.centers
    labels = kmeans.nearest(points, centers)[0]
    apart = np.square(centers[:, None] - centers).sum(axis=2)
    apart[apart == 0] = np.inf
    worst = 0.0
    for a, b in {tuple(sorted(pair)) for pair in enumerate(apart.argmin(axis=1).tolist())}:
        ours = (labels == a) | (labels == b)
        direction = (centers[b] - centers[a]) / apart[a, b]
        along = direction @ points[:, ours] - direction @ centers[a]
        near = (
            np.exp(-0.5 * np.square((along - np.array([[0], [0.5], [1]])) / _VALLEY_WIDTH))
            @ mass[ours]
        )
        worst = max(worst, (near[1] + 1) / (min(near[0], near[2]) + 1))
    return worst


def split_and_merge(
    points: Array, mass: Array, classes: int, random: np.random.Generator
) -> Partition:
    """Cut the points finely, then merge pieces for as long as there are too many."""
    fine = kmeans.seeded(points, mass, min(2 * classes + 4, len(mass)), random)
    kept = fine.shares > 0
    centers = fine.centers[kept]
    shares = fine.shares[kept]
    variance = fine.variance + 1e-30
    while len(shares) > classes:
        joint = shares[:, None] + shares
        added = np.outer(shares, shares) / joint * np.square(centers[:, None] - centers).sum(axis=2)
        own = shares * np.log(shares)
        change = 0.5 * np.log1p(added / variance) + own[:, None] + own - joint * np.log(joint)
        change[np.minimum.outer(shares, shares) < _LEAST_SHARE] -= 10  # crumbs go first
        np.fill_diagonal(change, np.inf)
        a, b = np.unravel_index(change.argmin(), change.shape)
        centers[a] = (shares[a] * centers[a] + shares[b] * centers[b]) / joint[a, b]
        shares[a] = joint[a, b]
        variance = variance + added[a, b]
        centers = np.delete(centers, b, axis=0)
        shares = np.delete(shares, b)
    if len(shares) < classes:
        return best_means(points, mass, classes, random)
    return kmeans.refine(points, mass, centers)
