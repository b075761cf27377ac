"""The feature normalization that the images of a training set share."""

from collections.abc import Sequence
from dataclasses import astuple

import numpy as np

from segfcm._image.image import Array, Image
from segfcm._image.sampling import sample_pixels
from segfcm._steps.features.cache import FeatureCache
from segfcm._steps.features.exposure import Exposure
from segfcm._steps.features.multiscale import Multiscale, in_one_unit, to_logarithms
from segfcm._text import rounded

_MOST_COLOR_AXES = 6
_SPAN_SIGMAS = 2.3, 3.1  # below and above a class's mean: the quantiles of `Exposure`


class ImageStatistics:
    """Of one marked image, in the input's units.

    `levels` has, for each label, its marks' mean brightness and their spread without the noise.
    """

    def __init__(self, image: Image, cache: FeatureCache) -> None:
        unit = image.unit if image.separate_units else np.ones(image.channels)
        self.rank, self.channel_weights = image.rank, unit.min() / unit
        self.pixels = image.to_input(sample_pixels(image, 1024).T).T
        image = in_one_unit(image, self.channel_weights)
        gray, marks = image.brightness(), image.marks.ravel()
        inputs = gray.values, gray.mask, gray.unit, gray.origin
        (numbers,) = cache.get(gray.spacing, inputs, lambda: [np.array(astuple(Exposure.of(gray)))])
        self.exposure = Exposure(*numbers.tolist())
        marked = np.flatnonzero(marks > 0)
        values, unit = gray.flat[0, marked].astype(float), gray.unit[0]
        noise = self.exposure.noise / unit
        self.levels: dict[int, tuple[float, float]] = {}
        for label in np.unique(marks[marked]).tolist():
            own = values[marks[marked] == label]
            spread = max(own.var() - 0.85 * noise**2, 0) ** 0.5
            self.levels[label] = gray.origin[0] + unit * own.mean(), unit * spread


def normalization_for(seen: Sequence[ImageStatistics], labels: Sequence[int]) -> Multiscale:
    """The images that show the most classes say what the exposure should be."""
    if len({(each.rank, len(each.pixels)) for each in seen}) > 1:
        raise ValueError("the images differ in channels or dimensions; train a model for each kind")
    most = max(len(each.levels) for each in seen)
    full = [each for each in seen if len(each.levels) == most]
    usual = Exposure(*np.median([astuple(each.exposure) for each in full], axis=0).tolist())
    spans = np.array([_span(label, full, seen, usual) for label in labels])
    weights = shortened(seen[0].channel_weights)
    return Multiscale(seen[0].rank, weights, _color_axes(seen, weights), usual, shortened(spans))


def _color_axes(seen: Sequence[ImageStatistics], weights: Array) -> Array:
    """The principal axes of the images' chromaticity."""
    shares = [
        (each.pixels * weights[:, None] - min(each.exposure.black, 0)) / each.exposure.range
        for each in seen
    ]
    colors = to_logarithms(np.hstack(shares).astype(np.float32)).astype(float)
    colors -= colors.mean(axis=0)
    colors -= colors.mean(axis=1, keepdims=True)
    axes = np.linalg.eigh(colors @ colors.T)[1].T[::-1]
    return shortened(axes[: min(len(weights) - 1, _MOST_COLOR_AXES)])


def _span(
    label: int, full: Sequence[ImageStatistics], seen: Sequence[ImageStatistics], usual: Exposure
) -> Array:
    """A class's lowest and highest brightness, from black (0) to white (1)."""
    pairs = [(each.levels[label], each.exposure) for each in full if label in each.levels]
    pairs = pairs or [(each.levels[label], usual) for each in seen if label in each.levels]
    spans = [
        (mean + np.multiply((-1, 1), _SPAN_SIGMAS) * spread - exposure.black) / exposure.range
        for (mean, spread), exposure in pairs
    ]
    return np.asarray(np.median(spans, axis=0))


def shortened(values: Array) -> Array:
    """Numbers cut to six digits, so that a stored model is small and is the very one that ran."""
    return np.reshape([rounded(value, 6) for value in values.ravel()], values.shape)
