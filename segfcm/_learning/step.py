"""What scribbles teach, as a step: from pixels to the probability of each class."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, Self

import numpy as np

from segfcm._image.image import Array, Image, per_channel
from segfcm._image.tiles import VOLUME_TILE_SIDE, map_tiles
from segfcm._jit import compiled
from segfcm._learning.exposure import Exposure, matched_exposure
from segfcm._learning.features import Features
from segfcm._learning.regression import Additive
from segfcm._steps.step import FitContext, Step
from segfcm._text import require, rounded

TILE_SIDES = {2: 512, 3: VOLUME_TILE_SIDE}  # by rank
_ARRAYS = ("channel_weights", "colors", "spans")


@dataclass(frozen=True, eq=False)
class Lens:
    """How an image is looked at: which brightness, and which axes of chromaticity (axes, c)."""

    rank: int
    channel_weights: Array
    colors: Array

    def features(self, image: Image) -> Features:
        return Features(image.relative_spacing, self.rank, self.colors)

    def weighted(self, image: Image) -> Image:
        """The working copy as if its channels had one unit."""
        weights = self.channel_weights
        unit = image.unit * weights
        return replace(
            image, origin=image.origin * weights, unit=unit, separate_units=np.ptp(unit) > 0
        )

    def light(self, image: Image, exposure: Exposure, values: Array) -> Array:
        """Values (channels, ...) of a `weighted` image, as shares of its white."""
        zero = min(exposure.black, 0)
        slope, offset = np.array([image.unit, image.origin - zero]) / (exposure.white - zero)
        light = values * per_channel(slope, values.ndim)
        return np.add(light, per_channel(offset, values.ndim), out=light)

    def tile_features(
        self, image: Image, exposure: Exposure, values: Array, mask: Array | None
    ) -> list[Iterator[Array]]:
        """In groups, for a tile of a `weighted` image."""
        slopes = (image.unit / image.channels / exposure.range).astype(np.float32)
        level = np.einsum("c,czyx->zyx", slopes, values)
        level += np.float32((image.origin.mean() - exposure.black) / exposure.range)
        light = partial(self.light, image, exposure, values)
        return self.features(image).in_groups(level, light, mask)


@dataclass(frozen=True, eq=False)
class Learned(Step):
    """`taught` is the usual exposure, and `spans` the classes' brightness in it.

    `exposure` is that of the image to which the step was fitted.
    """

    lens: Lens
    additive: Additive
    taught: Exposure
    spans: Array
    exposure: Exposure | None = None

    @property
    def name(self) -> str:
        return "learned"

    def fit(self, image: Image, context: FitContext) -> Self:
        if self.exposure:
            return self
        own = Exposure.of(self.lens.weighted(image))
        return replace(self, exposure=matched_exposure(own, self.taught, self.spans))

    def for_other_images(self) -> Self:
        return replace(self, exposure=None)

    def halo(self, image: Image) -> list[int]:
        return self.lens.features(image).halo

    def apply(self, image: Image) -> Image:
        exposure = self.exposure
        assert exposure
        weighted, count = self.lens.weighted(image), len(self.additive.bias)
        # The last class's log odds are held at 0, which saves its share of the work.
        weights = (self.additive.weights - self.additive.weights[..., -1:])[..., :-1].astype(
            np.float32
        )
        bias, knots = (
            self.additive.bias - self.additive.bias[-1],
            self.additive.knots.astype(np.float32),
        )

        def probabilities(values: Array, mask: Array | None) -> Array:
            odds = np.empty((count, *values.shape[1:]), np.float32)
            odds[...] = per_channel(bias, 4)
            features = chain(*self.lens.tile_features(weighted, exposure, values, mask))
            for feature, its_knots, its_weights in zip(features, knots, weights, strict=True):
                _add_terms(feature.ravel(), its_knots, its_weights.copy(), odds.reshape(count, -1))
            odds -= odds.max(axis=0)
            np.exp(np.maximum(odds, -30, out=odds), out=odds)
            return np.divide(odds, odds.sum(axis=0), out=odds)

        values = map_tiles(
            image, probabilities, self.halo(image), count, TILE_SIDES[self.lens.rank]
        )
        return replace(
            image.with_values(values),
            origin=np.zeros(count),
            unit=np.ones(count),
            separate_units=False,
        )

    def as_stored(self) -> dict[str, Any]:
        arrays = vars(self.lens) | vars(self.additive) | {"spans": self.spans}
        return {k: np.asarray(v).tolist() for k, v in arrays.items()} | {
            "exposure": asdict(self.taught)
        }

    @classmethod
    def from_stored(cls, stored: dict[str, Any], count: int) -> "Learned":
        """Raises ValueError, KeyError or TypeError if it is damaged."""
        arrays = {k: np.array(stored[k], float) for k in (*_ARRAYS, "knots", "weights", "bias")}
        taught = Exposure(*(float(stored["exposure"][k]) for k in ("black", "white", "noise")))
        colors = arrays["colors"].reshape(-1, len(arrays["channel_weights"]))
        lens = Lens(stored["rank"], arrays["channel_weights"], colors)
        features = len(Features((1, 1, 1), lens.rank, colors).reaches)
        shapes = {
            "knots": (features, 2),
            "weights": (features, 3, count),
            "bias": (count,),
            "spans": (count, 2),
        }
        require(all(arrays[name].shape == shape for name, shape in shapes.items()))
        require(all(np.isfinite(values).all() for values in arrays.values()) and taught.range > 0)
        return cls(
            lens,
            Additive(arrays["knots"], arrays["weights"], arrays["bias"]),
            taught,
            arrays["spans"],
        )


def shortened(values: Array) -> Array:
    """Numbers cut to six digits, so that a stored model is small and is the very one that ran."""
    return np.reshape([rounded(value, 6) for value in values.ravel()], values.shape)


@compiled
def _add_terms(feature: Array, knots: Array, weights: Array, odds: Array) -> None:
    first, second = knots[0], knots[1]
    for k in range(weights.shape[1]):
        row, a, b, c = odds[k], weights[0, k], weights[1, k], weights[2, k]
        for i in range(row.size):
            x = feature[i]
            row[i] += a * x + b * abs(x - first) + c * abs(x - second)
