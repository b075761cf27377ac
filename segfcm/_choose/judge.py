"""One score for any labels of an image, from measures that do not know how they were made."""

import json
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from segfcm._diagnostics.certainty import agreement
from segfcm._diagnostics.edges import Edges, smoothed_labels
from segfcm._diagnostics.scales import Scales
from segfcm._image.image import Array, Image, per_channel
from segfcm._image.local import gaussian_kernels, weighted_mean
from segfcm._image.reduction import Viewport, fitting_factor
from segfcm._image.sampling import affordable, channel_quantiles, sample_indices, values_at
from segfcm._steps.features.filter_bank import OCTAVES, Grid
from segfcm._steps.features.texture import TextureBank

WEIGHTS_FILE = Path(__file__).with_name("preset_weights.json")  # benchmarks/fit_chooser.py makes it
_PIXELS, _SAMPLE = 176 * 176, 6000
_MOST_REDUCTION = 3  # or half the objects' scale; a larger image is seen in blocks
_EDGE_SIGMA, _LEVEL_SIGMA, _TEXTURE_SIGMA = 1.2, 0.6, 4  # in the small copy's pixels
_KNEE = 0.03  # of the range: edges are measured in the logarithm, so dim objects count too
_FLOOR = 0.02  # under each share whose logarithm is taken

Measures = dict[str, float]


class Judge:
    """It sees a small copy of one working copy, and labels on that."""

    def __init__(self, image: Image, scales: Scales) -> None:
        budget = affordable(_PIXELS, image.channels)
        most = max(_MOST_REDUCTION, round(scales.objects / 2))
        self.factor = min(fitting_factor(image, budget), most)
        self.viewport = Viewport(image, self.factor, budget, 2)
        self.picture = self.viewport.averaged(image)
        self.sampled = sample_indices(self.picture, _SAMPLE)

    @cached_property
    def textures(self) -> tuple[TextureBank, list[tuple[Grid, Array]]]:
        return TextureBank.of(self.picture)

    def measures(self, labels: Array, unsure: float, preset: str) -> Measures:
        """Of labels from 0 on the small copy, and their `unsure_share`."""
        brightness, features, standardized = self._sampled_features
        own = labels.ravel()[self.sampled]
        smoothed = smoothed_labels(labels).ravel()[self.sampled]
        return {
            "borders on edges": self._edges.correlation(labels),
            "smooth borders": agreement(own, smoothed),
            "unsure pixels": np.log(_FLOOR + unsure),
            "all features explained": _explained(standardized, own),
            "texture explained": np.log(_FLOOR + _explained(features[: 3 * OCTAVES], own)),
            "brightness explained": np.log(_FLOOR + _explained(brightness, own)),
            "is plain": preset == "plain",
            "is texture": preset == "texture",
        }

    @cached_property
    def _edges(self) -> Edges:
        low, high = channel_quantiles(self.picture)
        zero = per_channel(self.picture.from_input(low))
        slope = per_channel(self.picture.unit / (_KNEE * (high - low)))
        logs = np.log1p(np.maximum(self.picture.values - zero, 0) * slope)
        inside = self.picture.mask
        return Edges(
            self.picture.with_values(logs if inside is None else logs * inside), _EDGE_SIGMA
        )

    @cached_property
    def _sampled_features(self) -> tuple[Array, Array, Array]:
        """The brightness, the texture step's features, and those with a deviation of 1."""
        picture = self.picture
        kernels = gaussian_kernels(_LEVEL_SIGMA, picture.relative_spacing)
        gray = weighted_mean(picture.values.mean(axis=0, keepdims=True), picture.mask, kernels)
        frames = [grid.to_pixels(grid.blurred(x, _TEXTURE_SIGMA)) for grid, x in self.textures[1]]
        features = values_at(np.stack(frames, axis=1), self.sampled)
        standardized = features / (features.std(axis=1, keepdims=True) + 1e-3)
        return values_at(gray, self.sampled), features, standardized


def _explained(features: Array, labels: Array) -> float:
    """The share of the variance of features (n, pixels) that lies between the classes."""
    centered = features - features.mean(axis=1, keepdims=True)
    sums = np.array([np.bincount(labels, row) for row in centered])
    between = np.sum(np.square(sums) / np.maximum(np.bincount(labels), 1))
    return float(between / (np.square(centered).sum() + 1e-12))


def score(measures: Measures) -> float:
    """Only differences on one image mean something: they estimate points of Dice."""
    return float(sum(weight * measures[name] for name, weight in _weights().items()))


@cache
def _weights() -> dict[str, float]:
    return dict(json.loads(WEIGHTS_FILE.read_text()))
