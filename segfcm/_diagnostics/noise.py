"""How noisy an image is, compared with the gap between its classes."""

from dataclasses import dataclass

import numpy as np

from segfcm._diagnostics import classes
from segfcm._diagnostics.windows import Windows
from segfcm._image.image import Image
from segfcm._image.sampling import condensed, neighborhoods
from segfcm._solver import kmeans

_THIN_CLASS_CAP = 2  # times the overall σ; the windows of a thin class are all edges
_CLASS_WEIGHT_POWER = 0.75  # of its share, so that a small, noisy class is heard

_UNRELATED, _RELATED = 0.9, 0.7  # of the mean step between pixels that are far apart

_GRAIN_WINDOWS = 500  # the quantiles of fewer do not show a bell
_GRAIN_GROWTH = 2.2  # white noise has the same σ at twice the stride, and grain this much more
_BELL_QUARTILES, _BELL_DECILES = 4.1, 2.8  # for a bell these ratios are 3.61 and 2.44


@dataclass(frozen=True)
class NoiseLevel:
    """The noise's σ, the gap between the closest classes, and the most that σ could be."""

    sigma: float = 0.0
    gap: float = 0.0
    upper_bound: float = 0.0


def measure_noise(windows: Windows, count: int) -> NoiseLevel:
    """The noise in an image with `count` classes.

    σ is averaged over the classes, since it may grow with brightness. Fine shapes make it seem
    larger, but where the raw values form crisp classes, it cannot exceed their spread.
    """
    overall, count = windows.noise_sigma(), min(count, classes.MOST_CLASSES)
    if not overall:
        return NoiseLevel()
    points, mass = condensed(windows.middle[:, windows.varying], count)
    raw = classes.find_weighted_classes(points, mass, count)
    spread = (raw.variance / len(points)) ** 0.5
    if raw.overlap < classes.CRISP:
        return NoiseLevel(min(overall, spread), raw.gap, spread)
    means = windows.means
    partition = classes.find_classes(means, count)
    labels = kmeans.nearest(means, partition.centers)[0]
    each = [windows.noise_sigma(labels == k) or overall for k in range(len(partition.shares))]
    variances = np.minimum(each, _THIN_CLASS_CAP * overall) ** 2
    sigma = np.sqrt(np.average(variances, weights=partition.shares**_CLASS_WEIGHT_POWER))
    return NoiseLevel(float(sigma), partition.gap, np.inf)


def grain_sigma(image: Image, white_sigma: float) -> float:
    """The σ of noise whose grains are wider than a pixel, as after resampling; else 0.

    Such noise shows in wider second differences. So do shapes, but not with a bell's quantiles.
    """
    windows = Windows.of(image, stride=2)
    if np.count_nonzero(windows.varying) <= _GRAIN_WINDOWS:
        return 0.0
    if windows.noise_sigma() < _GRAIN_GROWTH * white_sigma:
        return 0.0
    details = np.abs(windows.second_differences[:, windows.varying])
    low, middle, high, top = np.quantile(details, (0.25, 0.5, 0.75, 0.9))
    is_bell = high < _BELL_QUARTILES * low and top < _BELL_DECILES * middle
    return Windows.of(image, stride=3).noise_sigma() if is_bell else 0.0


def has_unrelated_slices(image: Image) -> bool:
    """Whether the next slice is no more like a pixel than a far place is, unlike the next pixel."""
    if not image.window_radii[0]:
        return False
    far_place = (0, image.shape[2] // 3, image.shape[3] // 3)
    offsets = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), far_place])
    values, present = neighborhoods(image, offsets, 8192)
    steps = np.abs(values[:, 1:] - values[:, :1])[..., present.all(axis=0)].sum(axis=(0, 2))
    across, *beside, far = steps
    return bool(across > _UNRELATED * far > _UNRELATED / _RELATED * max(beside))
