"""A few numbers for what kind of picture an image is, whatever its exposure."""

import numpy as np

from segfcm._diagnostics.scales import Scales
from segfcm._image.image import Image
from segfcm._image.sampling import sample_pixels

Appearance = tuple[float, ...]
ALIKE = 1.1  # the distance up to which images are of one kind
_MOST_COLORS = 4
_SIZE_AT_MOST = 0.6  # the size that stands out may be that of the grain in one image alone


def appearance(image: Image, scales: Scales) -> Appearance:
    """The objects' size, whether thin things and most pixels are dark, and the colors."""
    pixels = image.to_input(sample_pixels(image, 4096).T)
    pixels = pixels / (np.abs(pixels).max() or 1)
    gray = pixels.mean(axis=1)
    low, middle, high = np.quantile(gray, (0.01, 0.5, 0.99))
    found = [np.log2(scales.objects) / 2.5, np.tanh(scales.skew)]
    found.append(2.2 * (middle - low) / (high - low or 1))
    if 1 < image.channels <= _MOST_COLORS:
        light = np.abs(pixels).mean(axis=0)
        hue = light / (light.sum() or 1)
        colorful = (pixels - np.outer(gray, hue * len(hue))).std() / (gray.std() or 1)
        found += [np.log2(colorful + 0.05) / 3, *(4 * hue)]
    return tuple(np.round(found, 3).tolist())


def distance(first: Appearance, second: Appearance) -> float:
    if len(first) != len(second):
        return np.inf
    apart = np.abs(np.subtract(first, second))
    return float(np.hypot(min(apart[0], _SIZE_AT_MOST), np.linalg.norm(apart[1:])))
