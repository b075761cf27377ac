"""Between a scaled image and the solver: pixels to points, and memberships back to labels."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from segfcm._image.image import Array, Image
from segfcm._image.sampling import sample_indices, values_at
from segfcm._image.working import to_gray
from segfcm._learning.teaching import marks_of
from segfcm._pipeline.priors import prior_costs
from segfcm._solver import kmeans
from segfcm._solver.objective import Objective
from segfcm._solver.parameters import Extent, trusted_distance
from segfcm._solver.shapes import within_centers
from segfcm._solver.solve import Points
from segfcm._threads import parallel_map

_CHUNK = 1 << 17


@dataclass(frozen=True)
class Labelling:
    """Labels (frames, z, y, x), the number of pixels with each, and memberships on demand."""

    labels: Array
    counts: list[int]
    memberships: Callable[[], Array]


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

    def labelling(self, memberships: Array, order: Array) -> Labelling:
        """Label 1 is the class `order[0]`."""
        shape, labels = self._shape, _strongest(memberships, order)
        in_order = np.array_equal(order, np.arange(len(order)))
        return Labelling(
            labels.reshape(shape),
            _count(labels, None, len(order) + 1)[1:].tolist(),
            lambda: (memberships if in_order else memberships[order]).reshape(-1, *shape),
        )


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
        self._counts = counts[self._present]
        levels = features.from_input(self._present.astype(codes.dtype)).astype(np.float32)
        self.points = Points(levels[None], mass=self._counts.astype(np.float32))

    def labelling(self, memberships: Array, order: Array) -> Labelling:
        """Label 1 is the class `order[0]`."""
        labels, counts = _strongest(memberships, order), np.zeros(len(order) + 1, np.int64)
        np.add.at(counts, labels, self._counts)
        return Labelling(
            self._at_pixels(labels[None])[0],
            counts[1:].tolist(),
            lambda: self._at_pixels(memberships[order]),
        )

    def _at_pixels(self, rows: Array) -> Array:
        table = np.zeros((len(rows), 1 << 8 * self._codes.itemsize), rows.dtype)
        table[:, self._present] = rows
        out = np.empty((len(rows), len(self._codes)), rows.dtype)
        for at in range(0, len(self._codes), _CHUNK):
            out[:, at : at + _CHUNK] = table.take(self._codes[at : at + _CHUNK], axis=1)
        if self._inside is not None:
            out *= self._inside
        return out.reshape(-1, *self._shape)


def as_points(features: Image, objective: Objective) -> PixelPoints | HistogramPoints:
    """The fewest points on which the objective can be solved."""
    if features.codes is None or objective.penalized or "priors" in features.layers:
        return PixelPoints(features, objective)
    return HistogramPoints(features, features.codes)


def class_values(features: Image, memberships: Array, gray: bool) -> Array:
    """Each class's median (k, channels) in the layer `input`, from memberships (k, pixels).

    A class that the sample misses is stood in for by the pixel that is most like it.
    """
    chosen = sample_indices(features, 1 << 16)
    labels = memberships[:, chosen].argmax(axis=0)
    medians = []
    for k, row in enumerate(memberships):
        ours = chosen[labels == k] if k in labels else row.argmax(keepdims=True)
        pixels = Image(values_at(features.layers["input"], ours)[:, None, None, None])
        medians.append(np.median((to_gray(pixels) if gray else pixels).flat.astype(float), axis=1))
    return np.array(medians)


def keep_marks(features: Image, labels: tuple[int, ...], rows: Array) -> None:
    """Make each marked pixel wholly its class, in probabilities or memberships (k, pixels)."""
    marks = marks_of(features).ravel()
    marked = np.flatnonzero(marks)
    if unknown := set(np.unique(marks[marked]).tolist()) - set(labels):
        raise ValueError(
            f"its scribbles have the label {min(unknown)}, which the model lacks; teach it anew"
        )
    rows[:, marked] = marks[marked] == np.array(labels)[:, None]


def move_far_points(points: Points, objective: Objective, centers: Array) -> None:
    """Put each point that is too far from all centers for the objective onto the nearest one."""
    limit = trusted_distance(objective, centers) ** 2

    def move(at: int) -> None:
        values = points.values[:, at : at + _CHUNK]
        if objective.shapes:
            values[...] = within_centers(values, centers)
        squared = kmeans.nearest(values, centers)[1]
        if (far := np.flatnonzero(squared > limit)).size:
            # The nearest center has the largest 2x·v − v·v, which does not cancel as ‖x−v‖² does.
            affinity = 2 * centers @ values[:, far] - np.square(centers).sum(axis=1)[:, None]
            values[:, far] = centers[affinity.argmax(axis=0)].T

    parallel_map(move, range(0, points.values.shape[1], _CHUNK))


def _count(values: Array, inside: Array | None, length: int) -> Array:
    counts = np.zeros(length, np.int64)
    for at in range(0, len(values), _CHUNK):
        part = values[at : at + _CHUNK]
        counts += np.bincount(
            part if inside is None else part[inside[at : at + _CHUNK]], None, length
        )
    return counts


def _strongest(u: Array, order: Array) -> Array:
    """The label of each point's largest membership; 0 where it has none. Ties go to the lower."""
    labels = np.zeros(u.shape[1], np.min_scalar_type(len(order)))

    def fill(at: int) -> None:
        part, out = u[:, at : at + _CHUNK], labels[at : at + _CHUNK]
        top = part.max(axis=0)
        for rank, k in enumerate(order[::-1], 1):
            np.maximum(out, (part[k] == top) * labels.dtype.type(rank), out=out)
        out[...] = (labels.dtype.type(len(order)) - out + 1) * (top > 0)

    parallel_map(fill, range(0, len(labels), _CHUNK))
    return labels
