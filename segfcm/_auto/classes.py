"""How many classes there are, and where they lie, also when some are small."""

import numpy as np

from segfcm._auto.noise import Removed, Windows
from segfcm._prepare.grid import Grid
from segfcm._prepare.scaling import Scaling
from segfcm._solver import kmeans, start
from segfcm._solver.kmeans import Partition

Array = np.ndarray
_LEAST_SHARE = 0.002


def find(points: Array, classes: int) -> Partition:
    """The classes of sampled points (channels, n)."""
    return find_weighted(*start.condensed(points, classes), classes)[0]


def find_weighted(points: Array, mass: Array, classes: int) -> tuple[Partition, bool]:
    """The classes of weighted points, and whether k-means would have missed one.

    k-means would rather split a large class than keep a small one. Its result gives way if two of
    its classes have no valley between them, and another partition costs less and has no
    class that is a mere tail.
    """
    random = np.random.default_rng(0)  # so that what `auto` chooses does not depend on the seed
    plain = start.best_means(points, mass, classes, random)
    if not 2 <= classes <= 16 or len(mass) < 2 * classes or valley(points, mass, plain) < 0.8:
        return plain, False
    other = merged(points, mass, classes, random)
    if other.shares.min() < _LEAST_SHARE or cost(other) > cost(plain) - 0.05:
        return plain, False
    # Smoothing fills a small class's valley with its own rim, so a far lower cost excuses more.
    if valley(points, mass, other) > (1.8 if cost(other) < cost(plain) - 0.5 else 1.3):
        return plain, False
    return other, True


def pure_centers(
    grid: Grid, scaling: Scaling, partition: Partition, removed: Removed
) -> Array | None:
    """Centers from the flattest pixels of each class, if wide borders have pulled them together.

    Where a scanner's voxels mix two tissues, the mixed ones drag a thin class's mean toward its
    neighbor, and the border between them with it.
    """
    if len(partition.shares) < 2 or partition.blur < 0.08:
        return None
    if removed.deviation > 0.8 * partition.gap * scaling.width.mean():
        return None  # the spread is noise, and the solver has yet to find the classes
    windows = Windows.of(grid, 8192)
    around = windows.labels(scaling, partition.centers)[0][:, windows.whole]
    labels = around[len(around) // 2]
    if not labels.size or np.mean(around != labels) < 0.09:
        return None  # the spread is texture, not borders
    values = scaling.columns(windows.middle[:, windows.whole])
    slopes = windows.slopes[windows.whole]
    centers = partition.centers.copy()
    for k in range(len(centers)):
        if np.count_nonzero(ours := labels == k) > 30:
            flattest = ours & (slopes <= np.quantile(slopes[ours], 0.25))
            centers[k] = values[:, flattest].mean(axis=1)
    moved = np.linalg.norm(centers - partition.centers, axis=1)
    return centers if moved.max() > 0.15 * partition.gap else None


def cost(partition: Partition, floor: float = 1e-30) -> float:
    """Nats to describe a point: its class, then its residual (after Kittler and Illingworth).

    Cutting one bell in two saves less on the residual than it spends on the class.
    """
    shares = partition.shares[partition.shares > 0]
    return float(0.5 * np.log(partition.variance + floor) - shares @ np.log(shares))


def valley(points: Array, mass: Array, partition: Partition) -> float:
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
        near = np.exp(-0.5 * np.square((along - np.array([[0], [0.5], [1]])) / 0.1)) @ mass[ours]
        worst = max(worst, (near[1] + 1) / (min(near[0], near[2]) + 1))
    return worst


def merged(points: Array, mass: Array, classes: int, random: np.random.Generator) -> Partition:
    """Cut the points finely, then merge pieces for as long as there are too many."""
    fine = kmeans.seeded(points, mass, min(2 * classes + 4, len(mass)), random)
    kept = fine.shares > 0
    centers, shares, variance = fine.centers[kept], fine.shares[kept], fine.variance + 1e-30
    while len(shares) > classes:
        joint = shares[:, None] + shares
        added = np.outer(shares, shares) / joint * np.square(centers[:, None] - centers).sum(axis=2)
        own = shares * np.log(shares)
        change = 0.5 * np.log1p(added / variance) + own[:, None] + own - joint * np.log(joint)
        change[np.minimum.outer(shares, shares) < _LEAST_SHARE] -= 10
        np.fill_diagonal(change, np.inf)
        a, b = np.unravel_index(change.argmin(), change.shape)
        centers[a] = (shares[a] * centers[a] + shares[b] * centers[b]) / joint[a, b]
        shares[a], variance = joint[a, b], variance + added[a, b]
        centers, shares = np.delete(centers, b, axis=0), np.delete(shares, b)
    if len(shares) < classes:
        return start.best_means(points, mass, classes, random)
    return kmeans.refine(points, mass, centers)
