"""How well two classes in some feature describe a small copy of an image."""

from dataclasses import dataclass

import numpy as np

from segfcm._diagnostics.classes import find_weighted_classes
from segfcm._diagnostics.elongation import elongation
from segfcm._image.image import Array, Image
from segfcm._image.sampling import condensed
from segfcm._solver.shapes import Freedom, best_cuts

_TAIL = 0.001  # of the pixels at either end, which must not set a class's spread
_TINY = 1e-4
_BLACK = 0.05  # of the brightest value
_GRAY = 0.02  # a difference in chromaticity that JPEG alone can make


@dataclass(frozen=True)
class Split:
    """Measures of two classes.

    Attributes:
        separation: log(variance between the classes / variance within them).
        rarity: The log of the smaller class's share.
        edge_contrast: log(the image's mean step across the classes' borders / its mean step).
        thinness: log(the borders' length / the smaller class's area).
        elongation: log(length / width) of the smaller class's pieces.
        bright_share: The share of the class that is brighter in the image.
        bright_spread: log(that class's spread in the image / the other's).
        color_contrast: The log of the difference between the classes' chromaticities.
    """

    separation: float
    rarity: float
    edge_contrast: float
    thinness: float
    elongation: float
    bright_share: float
    bright_spread: float
    color_contrast: float


class SplitMeter:
    """Measures splits of one picture."""

    def __init__(self, picture: Image) -> None:
        self.picture = picture
        self._inside = np.ones(picture.shape, bool) if picture.mask is None else picture.mask
        self._pixels = self._kept(picture.values)
        self._brightness = self._pixels.mean(axis=0)
        self._pairs = _pairs(self._inside, np.logical_and)
        steps = np.sqrt(np.square(_pairs(picture.values, np.subtract)).sum(axis=0))[self._pairs]
        self._steps = steps / (steps.mean() or 1)

    def _kept(self, values: Array) -> Array:
        """(channels, n) for the pixels inside the mask."""
        flat = values.reshape(len(values), -1)
        return flat if self.picture.mask is None else flat.compress(self._inside.ravel(), axis=1)

    def _color_contrast(self, labels: Array) -> float:
        if self.picture.channels == 1 or labels.all() or not labels.any():
            return float(np.log(_GRAY))
        weights = np.array([labels / labels.sum(), ~labels / (~labels).sum()], np.float32)
        means = self.picture.to_input(weights @ self._pixels.T)
        logs = _log_light(means)
        return float(np.log(np.std(logs[0] - logs[1]) + _GRAY))

    def split(self, feature: Image, freedom: Freedom | None) -> Split:
        """The best two classes in the picture after some steps, which have left one channel.

        With no `freedom`, they are found as `plain` finds them.
        """
        values = self._kept(feature.values)[0]
        values = np.clip(values, *np.quantile(values[::3], (_TAIL, 1 - _TAIL)).astype(np.float32))
        levels, mass = condensed(values[None], 2)
        if freedom:
            cut = best_cuts(levels[0], mass, np.full((2, 1), values.mean()), freedom)[1]
            whole = feature.values[0] > levels[0, max(cut - 1, 0) : cut + 1].mean()
        else:
            whole = feature.values[0] > find_weighted_classes(levels, mass, 2).centers.mean()
        labels, border = self._kept(whole[None])[0], _pairs(whole, np.not_equal)[self._pairs]
        share = float(np.clip(labels.mean(), _TINY, 1 - _TINY))
        rarer = min(share, 1 - share)

        def covariance(x: Array) -> float:
            return float(np.mean((x - x.mean()) * labels))

        bright = labels if covariance(self._brightness) > 0 else ~labels
        spreads = [self._brightness[c].std() if c.any() else 0 for c in (bright, ~bright)]
        floor = 0.05 * float(self._brightness.std()) or 1
        between = covariance(values) ** 2 / (share * (1 - share)) / (float(values.var()) or 1)
        return Split(
            separation=float(np.log((between + _TINY) / (max(1 - between, 0) + 0.01))),
            rarity=float(np.log(rarer)),
            edge_contrast=float(np.log(self._steps[border].mean() + 0.1)) if border.any() else 0.0,
            thinness=float(np.log((border.mean() + _TINY) / rarer)),
            color_contrast=self._color_contrast(labels),
            elongation=elongation((whole == (share < 0.5)) & self._inside),
            bright_share=float(bright.mean()),
            bright_spread=float(np.log((spreads[0] + floor) / (spreads[1] + floor))),
        )


def absorption(pixels: Array) -> float:
    """From −1 to 1: whether the darker of some pixels are more colorful, as under a stain."""
    logs = _log_light(pixels)
    chroma, light = logs.std(axis=0), logs.mean(axis=0)
    covariance = np.mean((chroma - chroma.mean()) * (light - light.mean()))
    return float(np.tanh(-4 * covariance / (light.var() + _TINY)))


def lightness(pixels: Array) -> float:
    """The median brightness of some pixels, as a share of their brightest."""
    middle, high = np.quantile(pixels.max(axis=0) - min(pixels.min(), 0), (0.5, 0.998))
    return float(middle / (high or 1))


def tail(pixels: Array) -> float:
    """From −1 to 1: how much longer the bright tail of some pixels is than the dark one."""
    low, middle, high = np.quantile(pixels.mean(axis=0), (0.02, 0.5, 0.98))
    return float((high + low - 2 * middle) / (high - low or 1))


def _log_light(values: Array) -> Array:
    """The logarithm of values in the input's units, flattened where they are nearly black."""
    values = values - min(values.min(), 0)
    return np.log(values / (values.max() or 1) + _BLACK)


def _pairs(values: Array, combine: np.ufunc) -> Array:
    """Something of each pair of neighbors along y and x in (..., frames, z, y, x)."""
    pairs = (
        combine(values[..., 1:, :], values[..., :-1, :]),
        combine(values[..., 1:], values[..., :-1]),
    )
    return np.concatenate([pair.reshape(*values.shape[:-4], -1) for pair in pairs], axis=-1)
