"""Between a scaled image and the solver: from pixels to points, and back."""

from dataclasses import replace

import numpy as np

from segfcm._classify.priors import prior_costs
from segfcm._image.image import Array, Image
from segfcm._solver import kmeans
from segfcm._solver.objective import Objective
from segfcm._solver.parameters import Extent, trusted_distance
from segfcm._solver.shapes import within_centers
from segfcm._solver.solve import Points
from segfcm._threads import parallel_map

_CHUNK = 1 << 17
_FEW_CLASSES = 12  # up to which comparing is far quicker than `bincount`


def extent_of(features: Image, with_radius: bool) -> Extent:
    """Unless `with_radius`, the radius is only bounded, which saves a pass."""
    low, high = np.array(features.limits, float)
    radius = float(np.linalg.norm(np.maximum(abs(low), abs(high))))
    if with_radius and features.channels > 1:
        radius = float(np.sqrt(np.einsum("cn,cn->n", features.flat, features.flat).max()))
    return Extent(float(np.linalg.norm(high - low)), radius)


class PixelPoints:
    """A scaled image with one point for each pixel."""

    def __init__(self, features: Image, objective: Objective) -> None:
        self._shape = features.shape
        inside = None if features.mask is None else features.mask.ravel()
        self.points = Points(features.flat, features.shape[1:], inside, spacing=features.spacing)
        if "priors" in features.layers and objective.shapes:
            costs = prior_costs(features.layers["priors"], objective.shapes)
            self.points = replace(self.points, priors=costs)

    def at_pixels(self, rows: Array) -> Array:
        """From (n, points) to (n, frames, z, y, x)."""
        return rows.reshape(-1, *self._shape)


class HistogramPoints:
    """A gray integer image with one weighted point for each value.

    Without a penalty, pixels of one value share their memberships.
    """

    def __init__(self, features: Image, codes: Array) -> None:
        self._shape = features.shape
        self._inside = None if features.mask is None else features.mask.ravel()
        self._codes = codes.ravel().astype(f"u{codes.itemsize}", copy=False)
        counts = _count(self._codes, self._inside, 1 << 8 * codes.itemsize)
        self._present = np.flatnonzero(counts)
        levels = features.from_input(self._present.astype(codes.dtype)).astype(np.float32)
        self.points = Points(levels[None], mass=counts[self._present].astype(np.float32))

    def at_pixels(self, rows: Array) -> Array:
        table = np.zeros((len(rows), 1 << 8 * self._codes.itemsize), rows.dtype)
        table[:, self._present] = rows
        out = np.empty((len(rows), len(self._codes)), rows.dtype)
        for at in range(0, len(self._codes), _CHUNK):
            out[:, at : at + _CHUNK] = table.take(self._codes[at : at + _CHUNK], axis=1)
        if self._inside is not None:
            out *= self._inside
        return out.reshape(-1, *self._shape)


def is_on_histogram(features: Image, objective: Objective) -> bool:
    is_spatial = objective.penalized or objective.reach or "priors" in features.layers
    return features.codes is not None and not is_spatial


def as_points(features: Image, objective: Objective) -> PixelPoints | HistogramPoints:
    """The fewest points on which the objective can be solved."""
    if features.codes is None or not is_on_histogram(features, objective):
        return PixelPoints(features, objective)
    return HistogramPoints(features, features.codes)


def keep_known(features: Image, rows: Array) -> None:
    """Make each pixel whose class is known wholly that class, in rows (k, pixels)."""
    if "known" in features.layers:
        ranks = features.layers["known"].ravel()
        known = np.flatnonzero(ranks > 0)
        rows[:, known] = ranks[known] == np.arange(1, len(rows) + 1)[:, None]


def move_far_points(
    points: Points, objective: Objective, centers: Array, limits: tuple[Array, Array] | None = None
) -> None:
    """Put each point that is too far from all centers for the objective onto the nearest one.

    Known `limits` of the channels may save the search.
    """
    limit = trusted_distance(objective, centers) ** 2
    is_clipped = objective.shapes and len(points.values) == 1
    if limits and is_clipped:
        limits = centers.min(axis=0), centers.max(axis=0)
    are_near = limits and _farthest(centers, *limits) ** 2 <= limit

    def move(at: int) -> None:
        values = points.values[:, at : at + _CHUNK]
        if is_clipped:
            values[...] = within_centers(values, centers.astype(np.float32))
        if are_near:
            return
        squared = kmeans.nearest(values, centers)[1]
        if (far := np.flatnonzero(squared > limit)).size:
            # The nearest center has the largest 2x·v − v·v, which does not cancel as ‖x−v‖² does.
            affinity = 2 * centers @ values[:, far] - np.square(centers).sum(axis=1)[:, None]
            values[:, far] = centers[affinity.argmax(axis=0)].T

    parallel_map(move, range(0, points.values.shape[1], _CHUNK))


def _farthest(centers: Array, low: Array, high: Array) -> float:
    """A bound on the distance to the nearest center, for any point within these limits."""
    if centers.shape[1] == 1:
        levels = np.sort(centers[:, 0])
        return float(np.r_[levels[0] - low, np.diff(levels) / 2, high - levels[-1]].max())
    return float(np.linalg.norm(np.maximum(high - centers, centers - low), axis=1).min())


def class_counts(ranks: Array, classes: int) -> Array:
    """The number of pixels with each rank from 1."""
    if classes <= _FEW_CLASSES:
        return np.array([np.count_nonzero(ranks == rank) for rank in range(1, classes + 1)])
    return _count(ranks.ravel(), None, classes + 1)[1:]


def _count(values: Array, inside: Array | None, length: int) -> Array:
    counts = np.zeros(length, np.int64)
    for at in range(0, len(values), _CHUNK):
        part = values[at : at + _CHUNK]
        counts += np.bincount(
            part if inside is None else part[inside[at : at + _CHUNK]], None, length
        )
    return counts
