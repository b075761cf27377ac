"""The classifier that scribbles train: from features to the probability of each class."""

from dataclasses import dataclass, replace
from itertools import chain
from typing import Self

import numpy as np

from segfcm._classify import nearness
from segfcm._classify.context import Context
from segfcm._classify.reach import guided_filter, reach_radii
from segfcm._classify.regression import Additive
from segfcm._compile.arrays import Float1D, Float2D
from segfcm._compile.jit import compiled
from segfcm._image.image import Array, Box, Image, per_channel
from segfcm._image.tiles import map_rows, map_tiles
from segfcm._steps.features.multiscale import Multiscale
from segfcm._steps.features.step import TILE_SIDES
from segfcm._steps.step import FitContext

_FLAT = 0.01  # of the brightness's range: a window that deviates less has no edge
_LEAST_PROBABILITY = 1e-4  # so that nearness can overrule even features that are sure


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
    """

    features: Multiscale
    additive: Additive
    labels: tuple[int, ...]
    context: Context | None = None
    smoothing: Smoothing | None = None
    nearness: float = 0.0
    fixed = True
    needs_priors = False

    @property
    def centers(self) -> Array:
        """The solver sees probabilities, so a class's center is where that class is certain."""
        return np.eye(len(self.labels))

    def fitted_to(self, image: Image) -> Self:
        return replace(self, features=self.features.fit(image, FitContext(len(self.labels))))

    def for_other_images(self) -> Self:
        return replace(self, features=self.features.for_other_images())

    def halo(self, image: Image) -> list[int]:
        halos = [self.features.halo(image), *([self.context.halo(image)] if self.context else [])]
        halo = np.max(halos, axis=0)
        if self.smoothing:
            halo += np.multiply(2, reach_radii(self.smoothing.reach, image))
        if self.nearness and "scribbles" in image.layers:
            halo += nearness.halo(image)
        return list(halo.tolist())

    def apply(self, image: Image) -> Image:
        """What the solver sees."""
        return self.with_marks(image, self.probabilities(image))

    def probabilities(self, image: Image) -> Image:
        """Of each class, whatever marks the image has."""
        odds = self._fine_log_odds(image)
        if self.context:
            self.context.add_log_odds(self.features, image, odds)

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
            nearness.favor_near_marks(probabilities, self._guide(image), known, self.nearness)
        return probabilities.with_layer("known", known)

    def _fine_log_odds(self, image: Image) -> Array:
        count, additive = len(self.labels), self.additive
        # The last class's log odds are held at 0, which saves its share of the work.
        weights = (additive.weights - additive.weights[..., -1:])[..., :-1].astype(np.float32)
        bias, knots = additive.bias - additive.bias[-1], additive.knots.astype(np.float32)

        def of_tile(values: Array, mask: Array | None) -> Array:
            odds = np.empty((count, *values.shape[1:]), np.float32)
            odds[...] = per_channel(bias, 4)
            features = chain(*self.features.of_tile(image, values, mask))
            for feature, its_knots, its_weights in zip(features, knots, weights, strict=True):
                _add_terms(feature.ravel(), its_knots, its_weights.copy(), odds.reshape(count, -1))
            return odds

        return map_tiles(image, of_tile, self.features.halo(image), count, TILE_SIDES[image.rank])

    def _guide(self, image: Image) -> Array:
        """(frames, z, y, x), in the range from the image's black to its white."""
        exposure = self.features.exposure
        assert exposure and self.smoothing
        slopes = self.smoothing.axis * image.unit * self.features.channel_weights / exposure.range
        return np.asarray(np.einsum("c,c...->...", slopes.astype(np.float32), image.values))

    def _ranks_of(self, marks: Array) -> Array:
        ranks, marked = np.zeros(marks.shape, np.uint8), marks > 0
        if unknown := set(np.unique(marks[marked]).tolist()) - set(self.labels):
            raise ValueError(
                f"its scribbles have the label {min(unknown)}, which the model lacks; "
                "train it again"
            )
        ranks[marked] = 1 + np.searchsorted(self.labels, marks[marked])
        return ranks


@compiled
def _add_terms(feature: Float1D, knots: Float1D, weights: Float2D, odds: Float2D) -> None:
    first, second = knots[0], knots[1]
    for k in range(weights.shape[1]):
        row, a, b, c = odds[k], weights[0, k], weights[1, k], weights[2, k]
        for i in range(row.size):
            x = feature[i]
            row[i] += a * x + b * abs(x - first) + c * abs(x - second)
