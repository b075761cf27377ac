"""One score for any labels of an image, from measures that do not know how they were made."""

import json
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from segfcm._diagnostics.certainty import agreement, explained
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
_EDGE_SIGMA, _LEVEL_SIGMA, _FINE_SIGMA, _WIDE_SIGMA = 1.2, 0.6, 1.5, 4  # in the small copy's pixels
_STRETCH = 1.3  # of those pixels, where that saves cutting blocks, which hide the shading
_KNEE = 0.03  # of the range: edges are measured in the logarithm, so dim objects count too
_DIM = 0.1  # of white: darker pixels have little color
_FLOOR = 0.02  # under each share whose logarithm is taken

Measures = dict[str, float]


class Judge:
    """It sees a small copy of one working copy, and labels on that."""

    def __init__(self, image: Image, scales: Scales) -> None:
        budget = affordable(_PIXELS, image.channels)
        most = max(_MOST_REDUCTION, round(scales.objects / 2))
        self.factor = min(fitting_factor(image, budget), most)
        if image.values[0].size <= _STRETCH * budget * self.factor**2:
            budget = round(_STRETCH * budget)
        self.viewport = Viewport(image, self.factor, budget, 2)
        self.picture = self.viewport.averaged(image)
        self.sampled = sample_indices(self.picture, _SAMPLE)

    @cached_property
    def textures(self) -> tuple[TextureBank, list[tuple[Grid, Array]]]:
        return TextureBank.of(self.picture)

    def measures(self, labels: Array, unsure: float, is_plain: bool) -> Measures:
        """Of labels from 0 on the small copy, and their `unsure_share`.

        Any smooth labels explain some of what is widely blurred, so those measures discount it.
        """
        own, smoothed = (each.ravel()[self.sampled] for each in (labels, smoothed_labels(labels)))
        shares = {name: explained(features, own) for name, features in self._features.items()}
        return {
            "borders on edges": self._edges.correlation(labels),
            "smooth borders": agreement(own, smoothed),
            "unsure pixels": np.log(_FLOOR + unsure),
            "color explained": shares.pop("color"),
            **{f"{name} explained": np.log(_FLOOR + share) for name, share in shares.items()},
            "is plain": is_plain,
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
    def _features(self) -> dict[str, Array]:
        """Groups of features (n, pixels) at the sampled pixels."""

        def of_bank(sigma: float) -> Array:
            frames = [grid.to_pixels(grid.blurred(x, sigma)) for grid, x in self.textures[1]]
            return values_at(np.stack(frames, axis=1), self.sampled)

        picture, fine, wide = self.picture, of_bank(_FINE_SIGMA), of_bank(_WIDE_SIGMA)
        kernels = gaussian_kernels(_LEVEL_SIGMA, picture.relative_spacing)
        gray = weighted_mean(picture.values.mean(axis=0, keepdims=True), picture.mask, kernels)
        light = np.maximum(values_at(picture.values, self.sampled), 0)
        logs = np.log(light / (np.quantile(light, 0.99) + 1e-9) + _DIM)
        return {
            "color": logs - logs.mean(axis=0),
            "all features": fine / (fine.std(axis=1, keepdims=True) + 1e-3),
            "brightness": values_at(gray, self.sampled),
            "blurred texture": wide[: 3 * OCTAVES],
            "blurred color": wide[3 * OCTAVES : -2],
        }


def score(measures: Measures) -> float:
    """Only differences on one image mean something: they estimate points of Dice."""
    return float(sum(weight * measures[name] for name, weight in _weights().items()))


def plain_margin() -> float:
    """What `plain` scores for being the safest choice."""
    return _weights()["is plain"]


@cache
def _weights() -> dict[str, float]:
    return dict(json.loads(WEIGHTS_FILE.read_text()))
