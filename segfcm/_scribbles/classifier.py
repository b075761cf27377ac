"""The classifier that scribbles train, and how a mark favors its class nearby.

A path costs more across edges, and through what looks like another class (Bai and Sapiro 2007).
Distances are found on cells of two pixels.
"""

import math
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, Self

import numpy as np
from numpy import float32 as f32

from segfcm._auto.class_model import ALIKE, MOST_MISFIT, appearance, distance
from segfcm._auto.filters import as_seen
from segfcm._fcm.reach import guided_filter, reach_radii
from segfcm._image.image import Array, Box, Image, per_channel
from segfcm._image.local import gaussian_kernels, weighted_mean
from segfcm._image.thumbnail import has_structure, measure_scales
from segfcm._image.tiles import cell_means, interpolated, map_rows, map_tiles, placed_in
from segfcm._jit.jit import compiled
from segfcm._jit.loop import Float1D, Float2D
from segfcm._scribbles.context import Context
from segfcm._scribbles.features import TILE_SIDES, FeatureCache, Multiscale
from segfcm._scribbles.geodesics import distances
from segfcm._scribbles.regression import Additive
from segfcm._threads import parallel_map

_FLAT = 0.01  # of the brightness's range: a window that deviates less has no edge
_USUAL_GAIN = 0.5  # in its logarithm
_LEAST_PROBABILITY = 1e-4  # so that nearness can overrule even features that are sure


_EDGE_COST, _OTHER_CLASS_COST = 100, 5  # of a step from black to white; of a pixel of another class
# Within the first distance a mark overrules the features; from the second to the third it fades.
_CLOSE, _NEAR, _FAR = 35, 50, 2000
# A distance also grows by a factor of e over this many pixels, so that a mark's reach is bounded.
_GROWTH_LENGTHS = {2: 150, 3: 30}  # by the number of axes


@dataclass(frozen=True, eq=False)
class Smoothing:
    """A guided filter. Its guide mixes the channels by `axis`, along which the classes differ."""

    reach: int
    axis: Array


@dataclass(frozen=True, eq=False)
class Learned:
    """A regression on `features`, for classes that the user has numbered as `labels`.

    Attributes:
        context, smoothing: Models before version 5 have neither.
        nearness: How much it counts, on an image that has marks, how near they are.
        strength_with_marks: The context's, on such an image. No saved model holds these two.
    """

    features: Multiscale
    additive: Additive
    labels: tuple[int, ...]
    context: Context | None = None
    smoothing: Smoothing | None = None
    nearness: float = 0.0
    strength_with_marks: float | None = None
    fixed = True
    needs_priors = False

    @property
    def centers(self) -> Array:
        """The solver sees probabilities, so a class's center is where that class is certain."""
        return np.eye(len(self.labels))

    @property
    def ndim(self) -> int:
        return self.features.ndim

    @property
    def settings(self) -> dict[str, Any]:
        """Those that ask for a classifier like this one."""
        features = self.context.features.name if self.context else "basic"
        return {"features": features, "reach": self.smoothing.reach if self.smoothing else None}

    def is_unlike_training(self, read: Image, gray: bool) -> bool:
        """An image that only lacks a class looks different too, but the others explain it."""
        match = self.features.match
        known = self.features.appearances
        is_explained = (
            match and match.misfit < MOST_MISFIT and abs(np.log(match.gain)) < _USUAL_GAIN
        )
        if is_explained or not known:
            return False
        seen = as_seen(read, gray)
        own = appearance(seen, measure_scales(seen))
        return min(distance(own, other) for other in known) > ALIKE and has_structure(seen)

    def fitted_to(self, image: Image) -> Self:
        return replace(self, features=self.features.fitted_to(image))

    def for_other_images(self) -> Self:
        return replace(self, features=self.features.for_other_images())

    def caching(self, cache: FeatureCache) -> Self:
        """The same classifier, whose features go through this cache."""
        return replace(self, features=replace(self.features, cache=cache))

    def halo(self, image: Image) -> list[int]:
        halos = [self.features.halo(image), *([self.context.halo(image)] if self.context else [])]
        halo = np.max(halos, axis=0)
        if self.smoothing:
            halo += np.multiply(2, reach_radii(self.smoothing.reach, image))
        if self.nearness and "scribbles" in image.layers:
            halo += nearness_halo(image)
        return list(halo.tolist())

    def apply(self, image: Image) -> Image:
        """What the solver sees."""
        return self.with_marks(image, self.probabilities(image))

    def probabilities(self, image: Image) -> Image:
        """Of each class, whatever marks the image has."""
        odds = self._fine_log_odds(image)
        if context := self.context:
            if self.strength_with_marks is not None and "scribbles" in image.layers:
                context = replace(context, strength=self.strength_with_marks)
            context.add_log_odds(self.features, image, odds)

        def normalize(box: Box) -> None:
            part = odds[:, *box]
            part -= part.max(axis=0)
            np.exp(np.maximum(part, -30, out=part), out=part)
            part /= part.sum(axis=0)
            if image.mask is not None:
                part *= image.mask[box]

        map_rows(normalize, image.shape, len(odds))
        found = image.in_new_units(odds)
        if self.smoothing and self.smoothing.reach:
            radii = reach_radii(self.smoothing.reach, image)
            return found.with_values(guided_filter(found, self._guide(image), radii, _FLAT))
        return found

    def with_marks(self, image: Image, probabilities: Image) -> Image:
        """It reuses their buffer. Marked pixels get their class, from 1, in the layer `known`."""
        if "scribbles" not in image.layers:
            return probabilities
        known = self._ranks_of(image.marks)
        if self.nearness:
            values = probabilities.values
            np.add(
                values,
                _LEAST_PROBABILITY,
                out=values,
                where=True if image.mask is None else image.mask,
            )
            favor_near_marks(probabilities, self._guide(image), known, self.nearness)
        return probabilities.with_layer("known", known)

    def _fine_log_odds(self, image: Image) -> Array:
        count = len(self.labels)
        additive = self.additive
        # The last class's log odds are held at 0, which saves its share of the work.
        weights = (additive.weights - additive.weights[..., -1:])[..., :-1].astype(np.float32)
        bias = additive.bias - additive.bias[-1]
        knots = additive.knots.astype(np.float32)

        def of_tile(values: Array, mask: Array | None) -> Array:
            odds = np.empty((count, *values.shape[1:]), np.float32)
            odds[...] = per_channel(bias, 4)
            features = chain(*self.features.of_tile(image, values, mask))
            for feature, its_knots, its_weights in zip(features, knots, weights, strict=True):
                _add_terms(feature.ravel(), its_knots, its_weights.copy(), odds.reshape(count, -1))
            return odds

        return map_tiles(image, of_tile, self.features.halo(image), count, TILE_SIDES[image.ndim])

    def _guide(self, image: Image) -> Array:
        """(frames, z, y, x), in the range from the image's black to its white."""
        exposure = self.features.exposure
        assert exposure and self.smoothing
        slopes = self.smoothing.axis * image.unit * self.features.channel_weights / exposure.range
        return np.asarray(np.einsum("c,c...->...", slopes.astype(np.float32), image.values))

    def _ranks_of(self, marks: Array) -> Array:
        ranks = np.zeros(marks.shape, np.uint8)
        marked = marks > 0
        if unknown := set(np.unique(marks[marked]).tolist()) - set(self.labels):
            raise ValueError(
                f"its scribbles have the label {min(unknown)}, which the model lacks; "
                "train it again"
            )
        ranks[marked] = 1 + np.searchsorted(self.labels, marks[marked])
        return ranks


@compiled
def _add_terms(feature: Float1D, knots: Float1D, weights: Float2D, odds: Float2D) -> None:
    first = knots[0]
    second = knots[1]
    for k in range(weights.shape[1]):
        row = odds[k]
        a = weights[0, k]
        b = weights[1, k]
        c = weights[2, k]
        for i in range(row.size):
            x = feature[i]
            row[i] += a * x + b * abs(x - first) + c * abs(x - second)


def nearness_halo(image: Image) -> list[int]:
    length = _GROWTH_LENGTHS[image.ndim]
    reach = length * math.log(1 + _FAR / length) + 8
    return [math.ceil(reach / step) for step in image.relative_spacing]


def favor_near_marks(probabilities: Image, guide: Array, known: Array, strength: float) -> None:
    """In place. `guide` has the edges, from black (0) to white (1); `known` the classes from 1."""
    placed = probabilities.placed()
    for frame in np.flatnonzero(known.any(axis=(1, 2, 3))):
        _in_frame(placed, int(frame), guide[frame], known[frame], strength)


def _in_frame(image: Image, frame: int, guide: Array, known: Array, strength: float) -> None:
    assert image.placement
    strides = [2 if step < 1.5 else 1 for step in image.relative_spacing]
    steps = np.multiply(strides, np.minimum(image.relative_spacing, 1e6))
    along = list(zip(image.placement.corners[frame].tolist(), known.shape, strides, strict=True))
    margins = [(at % stride, -(at + size) % stride) for at, size, stride in along]
    box = [slice(at % stride, at % stride + size) for at, size, stride in along]

    def cells(pixels: Array) -> Array:
        return cell_means(np.pad(pixels, margins, "edge") if np.any(margins) else pixels, strides)

    values = image.values[:, frame]
    marked = np.unravel_index(np.flatnonzero(known > 0), known.shape)  # far faster than `nonzero`
    costs = 1 + _EDGE_COST * _slopes(cells(guide), steps)
    if image.mask is not None:
        costs[cells(image.mask[frame].astype(f32)) == 0] = _FAR
    seeds = (np.add(marked, [[part.start] for part in box]).T // strides).T

    def factors_of(rank: int) -> Array:
        own = costs + _OTHER_CLASS_COST * (1 - cells(values[rank]))
        starts = seeds[:, known[marked] == rank + 1]
        found = distances(own, starts, steps, _GROWTH_LENGTHS[image.ndim], _FAR)
        factors = np.power((found + f32(_NEAR)) / f32(_FAR), f32(-strength))
        factors *= 1 + np.square(f32(_CLOSE) / (found + 2))
        return np.asarray(factors)

    each = parallel_map(factors_of, range(len(values)))

    def weigh(rows: Box) -> None:
        part = values[:, *rows]
        inner = placed_in(box, rows)
        for shares, factors in zip(part, each, strict=True):
            shares *= interpolated(factors, strides, inner)
        part /= np.maximum(part.sum(axis=0), f32(1e-30))

    map_rows(weigh, known.shape, 2)


def _slopes(cells: Array, steps: Array) -> Array:
    """The size of the gradient, for each pixel of distance."""
    smooth = weighted_mean(cells, None, gaussian_kernels(2, steps.tolist()))
    squares = np.zeros_like(smooth)
    for axis in np.flatnonzero(np.greater(cells.shape, 1)):
        squares += np.square(np.gradient(smooth, f32(steps[axis]), axis=axis))
    return np.sqrt(squares)
