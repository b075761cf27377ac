"""The classifier that scribbles train: from features to the probability of each class."""

from dataclasses import dataclass, replace
from itertools import chain
from typing import Self

import numpy as np

from segfcm._classify.regression import Additive
from segfcm._compile.jit import compiled
from segfcm._image.image import Array, Image, per_channel
from segfcm._image.tiles import map_tiles
from segfcm._steps.features.multiscale import Multiscale
from segfcm._steps.features.step import TILE_SIDES
from segfcm._steps.step import FitContext


@dataclass(frozen=True, eq=False)
class Learned:
    """A regression on `features`, for classes that the user has numbered as `labels`."""

    features: Multiscale
    additive: Additive
    labels: tuple[int, ...]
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
        return list(self.features.halo(image))

    def apply(self, image: Image) -> Image:
        """What the solver sees. Marked pixels have their class, from 1, in the layer `known`."""
        count, additive = len(self.labels), self.additive
        # The last class's log odds are held at 0, which saves its share of the work.
        weights = (additive.weights - additive.weights[..., -1:])[..., :-1].astype(np.float32)
        bias, knots = additive.bias - additive.bias[-1], additive.knots.astype(np.float32)

        def probabilities(values: Array, mask: Array | None) -> Array:
            odds = np.empty((count, *values.shape[1:]), np.float32)
            odds[...] = per_channel(bias, 4)
            features = chain(*self.features.of_tile(image, values, mask))
            for feature, its_knots, its_weights in zip(features, knots, weights, strict=True):
                _add_terms(feature.ravel(), its_knots, its_weights.copy(), odds.reshape(count, -1))
            odds -= odds.max(axis=0)
            np.exp(np.maximum(odds, -30, out=odds), out=odds)
            return np.divide(odds, odds.sum(axis=0), out=odds)

        side = TILE_SIDES[image.rank]
        found = image.in_new_units(map_tiles(image, probabilities, self.halo(image), count, side))
        if "scribbles" in image.layers:
            found = found.with_layer("known", self._ranks_of(image.marks))
        return found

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
def _add_terms(feature: Array, knots: Array, weights: Array, odds: Array) -> None:
    first, second = knots[0], knots[1]
    for k in range(weights.shape[1]):
        row, a, b, c = odds[k], weights[0, k], weights[1, k], weights[2, k]
        for i in range(row.size):
            x = feature[i]
            row[i] += a * x + b * abs(x - first) + c * abs(x - second)
