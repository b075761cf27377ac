"""How well two classes in some feature describe a small copy of an image."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from segfcm._image.image import Array, Image
from segfcm._image.sampling import condensed, sample_pixels
from segfcm._solver.shapes import Freedom, best_cuts

_TAIL = 0.001  # of the pixels at either end, which must not set a class's spread
_TINY = 1e-4


@dataclass(frozen=True)
class Split:
    """Two classes, as true and false for each pixel inside the mask, and measures of them.

    Attributes:
        separation: log(variance between the classes / variance within them).
        rarity: The log of the smaller class's share.
        edge_contrast: log(the image's mean step across the classes' borders / its mean step).
        thinness: log(the borders' length / the smaller class's area).
        bright_share: The share of the class that is brighter in the image.
        bright_spread: log(that class's spread in the image / the other's).
    """

    labels: Array
    separation: float
    rarity: float
    edge_contrast: float
    thinness: float
    bright_share: float
    bright_spread: float


class SplitMeter:
    """Measures splits of one picture."""

    def __init__(self, picture: Image) -> None:
        self._picture = picture
        self._inside = np.ones(picture.shape, bool) if picture.mask is None else picture.mask
        self._brightness = picture.values.mean(axis=0)[self._inside]
        self._pairs = _pairs(self._inside, np.logical_and)
        steps = np.sqrt(np.square(_pairs(picture.values, np.subtract)).sum(axis=0))[self._pairs]
        self._steps = steps / (steps.mean() or 1)

    @cached_property
    def appearance(self) -> dict[str, float]:
        """What the picture is like, whatever its classes.

        `saturation` is how far its colors are from gray. `absorption` is that, times how much more
        so its darker pixels are, as under a stain. `tail` is positive if the bright tail is longer.
        """
        pixels = self._picture.to_input(sample_pixels(self._picture, 2048).T).T
        pixels -= min(pixels.min(), 0)
        logs = np.log(pixels / (pixels.max() or 1) + 0.05)
        chroma, light = logs.std(axis=0), logs.mean(axis=0)
        low, middle, high = np.quantile(pixels.mean(axis=0), (0.02, 0.5, 0.98))
        covariance = np.mean((chroma - chroma.mean()) * (light - light.mean()))
        return {
            "saturation": float(np.sqrt(chroma.mean())),
            "absorption": float(np.tanh(-4 * covariance / (light.var() + _TINY))),
            "tail": float((high + low - 2 * middle) / (high - low or 1)),
        }

    def split(self, feature: Image, freedom: Freedom) -> Split:
        """The best two classes in the picture after some steps, which have left one channel."""
        values = feature.values[0][self._inside]
        values = np.clip(values, *np.quantile(values[::3], (_TAIL, 1 - _TAIL)).astype(np.float32))
        levels, mass = condensed(values[None], 2)
        cut = best_cuts(levels[0], mass, np.full((2, 1), values.mean()), freedom)[1]
        whole = feature.values[0] > levels[0, max(cut - 1, 0) : cut + 1].mean()
        labels, border = whole[self._inside], _pairs(whole, np.not_equal)[self._pairs]
        share = float(np.clip(labels.mean(), _TINY, 1 - _TINY))
        rarer = min(share, 1 - share)

        def covariance(x: Array) -> float:
            return float(np.mean((x - x.mean()) * labels))

        bright = labels if covariance(self._brightness) > 0 else ~labels
        spreads = [self._brightness[c].std() if c.any() else 0 for c in (bright, ~bright)]
        floor = 0.05 * float(self._brightness.std()) or 1
        between = covariance(values) ** 2 / (share * (1 - share)) / (float(values.var()) or 1)
        return Split(
            labels,
            separation=float(np.log((between + _TINY) / (max(1 - between, 0) + 0.01))),
            rarity=float(np.log(rarer)),
            edge_contrast=float(np.log(self._steps[border].mean() + 0.1)) if border.any() else 0.0,
            thinness=float(np.log((border.mean() + _TINY) / rarer)),
            bright_share=float(bright.mean()),
            bright_spread=float(np.log((spreads[0] + floor) / (spreads[1] + floor))),
        )


def _pairs(values: Array, combine: np.ufunc) -> Array:
    """Something of each pair of neighbors along y and x in (..., frames, z, y, x)."""
    pairs = (
        combine(values[..., 1:, :], values[..., :-1, :]),
        combine(values[..., 1:], values[..., :-1]),
    )
    return np.concatenate([pair.reshape(*values.shape[:-4], -1) for pair in pairs], axis=-1)
