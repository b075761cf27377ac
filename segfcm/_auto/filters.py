"""How noisy an image is, and which filters it needs."""

from dataclasses import dataclass, replace

import numpy as np

from segfcm._chain import Preprocessing, WorkingImage
from segfcm._fcm import kmeans
from segfcm._fcm.starts import CRISP, MOST_CLASSES, find_classes, find_weighted_classes
from segfcm._image.blocks import survey
from segfcm._image.image import Image
from segfcm._image.pixels import Windows, condensed, neighborhoods
from segfcm._steps import outliers
from segfcm._steps.outliers import Clip, Impulse, Specks
from segfcm._steps.smoothing import WIDEST, Gaussian, SeparateSlices, TotalVariation
from segfcm._steps.step import Filter, FitContext, per_channel_numbers
from segfcm._text import rounded

_THIN_CLASS_CAP = 2  # times the overall σ; the windows of a thin class are all edges
_CLASS_WEIGHT_POWER = 0.75  # of its share, so that a small, noisy class is heard

_UNRELATED = 0.9  # of the mean step between far pixels: slices that differ so much are unrelated
_RELATED = 0.7  # of the same: neighbors within a slice have to differ less

_GRAIN_WINDOWS = 500  # the quantiles of fewer do not show a bell
_GRAIN_GROWTH = 2.2  # white noise has the same σ at twice the stride, and grain this much more
_BELL_QUARTILES = 4.1  # the upper quartile of |x| over the lower; a bell has 3.61
_BELL_DECILES = 2.8  # the ninth decile over the median; a bell has 2.44


_SEEN_PIXELS = 1 << 20  # of an image, from which it is told what it holds
_SEEN_SIDES = {2: 512, 3: 64}  # of their blocks, by the number of axes
_IMPULSE_SHARE = 0.0015  # of the pixels; fewer lone extremes are the tails of the noise
_FEWEST_IMPULSES = 5  # the same, as a count in the sample

# Noise is counted in gaps between the two closest classes.
_CLEAN = 0.08  # the border between two classes is then six σ from each
_HEAVY = 0.25  # from here on total variation alone leaves stairs, and a slight blur helps it
_HARMFUL_GRAIN = 0.12  # the penalty cannot correct errors that are several pixels wide
_GRAIN_OVER_SPREAD = 1.4  # grain much stronger than the classes' whole spread is their shapes
_GRAIN_WEIGHT = 1.2  # of its σ: wide grains need more than white noise
_LINE_SIGMAS = 3.3  # noise puts 0.1% of the pixels so many σ from their median
_LINE_SHARE = 0.008  # of the pixels; with more that lie so far, the image has thin lines
# Pairs of noise levels, and of the strengths that scored best on generated images at those levels.
_LIGHT_WEIGHTS = (_CLEAN, 0.3), (0.2, 0.5)
_HEAVY_WEIGHTS = (0.4, 0.7), (0.4, 0.5)
_BLURS = (_HEAVY, 0.4, 0.7, 1.1), (0.35, 0.45, 0.5, 0.6)
_LEAST_BLUR = 0.3  # a smaller σ reaches no neighbor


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
    overall = windows.noise_sigma()
    count = min(count, MOST_CLASSES)
    if not overall:
        return NoiseLevel()
    points, mass = condensed(windows.middle[:, windows.varying], count)
    raw = find_weighted_classes(points, mass, count)
    spread = (raw.variance / len(points)) ** 0.5
    if raw.overlap < CRISP:
        return NoiseLevel(min(overall, spread), raw.gap, spread)
    means = windows.means
    partition = find_classes(means, count)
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


def with_given_filters(sample: WorkingImage, steps: tuple[Filter, ...]) -> WorkingImage:
    """After the filters that were asked for. The noise is measured before the first smooths it."""
    sigma = None
    for step in steps:
        if sigma is None and step.smooths:
            sigma = measure_noise(sample.windows, sample.classes).sigma
        sample = sample.then([step], sigma or 0)
    return replace(
        sample,
        smoothed_noise=(sigma or 0) * sample.image.unit,
        had_impulses=any(isinstance(step, Impulse) for step in steps),
    )


def without_outliers(sample: WorkingImage) -> WorkingImage:
    """Each rule sees what the ones before it have left."""
    if has_unrelated_slices(sample.image):  # their differences would pass for noise
        sample = sample.then([SeparateSlices()])
        sample = sample.with_reason("The slices lie far apart, so they are not neighbors.")
    return _without_specks(_without_hot_pixels(_without_captions(_without_salt_and_pepper(sample))))


def as_seen(read: Image, gray: bool) -> Image:
    """The working copy of a bounded part of an image, without outliers, to tell what it holds."""
    blocks = survey(read, 3 * _SEEN_PIXELS // max(read.channels, 3), _SEEN_SIDES[read.ndim])
    return without_outliers(Preprocessing(gray).apply(blocks if blocks.has_pixels else read)).image


def _without_salt_and_pepper(sample: WorkingImage) -> WorkingImage:
    share = outliers.lone_extreme_share(sample.image, sample.windows)
    if share <= _IMPULSE_SHARE or round(share * sample.windows.middle.size) < _FEWEST_IMPULSES:
        return sample
    sample = sample.then([Impulse()]).with_reason("Salt and pepper noise was removed.")
    return replace(sample, had_impulses=True, impulse_share=share)


def _without_captions(sample: WorkingImage) -> WorkingImage:
    if not (limits := outliers.drawn_limits(sample.image, sample.classes)):
        return sample
    sample = sample.then([Clip(*map(per_channel_numbers, limits))])
    return sample.with_reason("A scale bar or a caption was dimmed, so that it takes no class.")


def _without_hot_pixels(sample: WorkingImage) -> WorkingImage:
    """They would take a class, and set the scale."""
    if not (clip := Clip().fit(sample.image, FitContext(sample.classes))):
        return sample
    sample = sample.then([Impulse.beyond(sample.image, clip.low, clip.high, 0), clip])
    return sample.with_reason("A few pixels far outside the range of the others were clipped.")


def _without_specks(sample: WorkingImage) -> WorkingImage:
    if not outliers.has_specks(sample.image, sample.windows):
        return sample
    sample = sample.then([Specks()]).with_reason("Isolated specks were removed.")
    return replace(sample, had_impulses=True)


def with_smoothing(sample: WorkingImage) -> WorkingImage:
    """Smooth only as far as the ratio of the noise to the gap between classes calls for."""
    image = sample.image
    noise = measure_noise(sample.windows, sample.classes)
    if not (noise.sigma and noise.gap):
        return sample
    grain = grain_sigma(image, noise.sigma)
    if _HARMFUL_GRAIN * noise.gap < grain < _GRAIN_OVER_SPREAD * noise.upper_bound:
        sample = sample.then([TotalVariation.of_weight(image, _GRAIN_WEIGHT * grain)])
        sample = sample.with_reason("Coarse grain was smoothed.")
        return replace(sample, smoothed_noise=grain * image.unit)
    level = noise.sigma / noise.gap
    if level <= _CLEAN:
        return sample
    on_lines = sample.windows.median_residuals > _LINE_SIGMAS * noise.sigma
    weights = _LIGHT_WEIGHTS
    if level >= _HEAVY and np.mean(on_lines) <= _LINE_SHARE:
        weights = _HEAVY_WEIGHTS
        sample = sample.then([Gaussian(rounded(float(np.interp(level, *_BLURS)), 2))])
    weight = noise.sigma * float(np.interp(level, *weights))
    sample = sample.then([TotalVariation.of_weight(image, weight)])
    sample = sample.with_reason(f"Noise of {level:.0%} of the gap between classes was smoothed.")
    return replace(sample, smoothed_noise=noise.sigma * image.unit)


def with_blur(sample: WorkingImage, sigma: float) -> WorkingImage:
    """After a preset's blur, if that does anything."""
    if sigma <= _LEAST_BLUR:
        return sample
    return sample.then([Gaussian(min(rounded(sigma, 2), WIDEST))])
