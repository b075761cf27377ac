"""Which filters an image needs."""

from dataclasses import replace

import numpy as np

from segfcm._diagnostics import outliers
from segfcm._diagnostics.noise import grain_sigma, has_unrelated_slices, measure_noise
from segfcm._image.image import Image
from segfcm._image.mosaic import survey
from segfcm._prepared import Intake, Prepared
from segfcm._steps.filters.impulse import Impulse
from segfcm._steps.filters.outliers import Clip, Specks
from segfcm._steps.filters.slices import SeparateSlices
from segfcm._steps.filters.smoothing import WIDEST, Gaussian
from segfcm._steps.filters.tv import TotalVariation
from segfcm._steps.step import Filter, FitContext
from segfcm._text import rounded

_SEEN_PIXELS, _SEEN_SIDES = 1 << 20, {2: 512, 3: 64}
_IMPULSE_SHARE, _FEWEST_IMPULSES = 0.0015, 5  # fewer lone extremes are the tails of the noise

# Noise is counted in gaps between the two closest classes.
_CLEAN = 0.08  # the border between two classes is then six σ from each
_HEAVY = 0.25  # from here on total variation alone leaves stairs, and a slight blur helps it
_HARMFUL_GRAIN = 0.12  # the penalty cannot mend errors that are several pixels wide
_GRAIN_OVER_SPREAD = 1.4  # grain much stronger than the classes' whole spread is their shapes
_GRAIN_WEIGHT = 1.2  # of its σ: wide grains need more than white noise
_LINE_SIGMAS, _LINE_SHARE = 3.3, 0.008  # noise puts 0.1% of the pixels so far from their median
# Pairs of noise levels, and of the strengths that scored best on generated images at those levels.
_LIGHT_WEIGHTS = (_CLEAN, 0.3), (0.2, 0.5)
_HEAVY_WEIGHTS = (0.4, 0.7), (0.4, 0.5)
_BLURS = (_HEAVY, 0.4, 0.7, 1.1), (0.35, 0.45, 0.5, 0.6)
_LEAST_BLUR = 0.3  # a smaller σ reaches no neighbor


def with_given_filters(sample: Prepared, steps: tuple[Filter, ...]) -> Prepared:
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


def without_outliers(sample: Prepared) -> Prepared:
    """Each rule sees what the ones before it have left."""
    if has_unrelated_slices(sample.image):  # their differences would pass for noise
        sample = sample.then([SeparateSlices()])
        sample = sample.with_reason("The slices lie far apart, so they are not neighbors.")
    return _without_specks(_without_hot_pixels(_without_salt_and_pepper(sample)))


def as_seen(read: Image, gray: bool) -> Image:
    """The working copy of a bounded part of an image, without outliers, to tell what it holds."""
    blocks = survey(read, 3 * _SEEN_PIXELS // max(read.channels, 3), _SEEN_SIDES[read.rank])
    return without_outliers(Intake(gray).apply(blocks if blocks.has_pixels else read)).image


def _without_salt_and_pepper(sample: Prepared) -> Prepared:
    share = outliers.lone_extreme_share(sample.image, sample.windows)
    if share <= _IMPULSE_SHARE or round(share * sample.windows.middle.size) < _FEWEST_IMPULSES:
        return sample
    sample = sample.then([Impulse()]).with_reason("Salt and pepper noise was removed.")
    return replace(sample, had_impulses=True)


def _without_hot_pixels(sample: Prepared) -> Prepared:
    """They would take a class, and set the scale."""
    if not (clip := Clip().fit(sample.image, FitContext(sample.classes))):
        return sample
    sample = sample.then([Impulse.beyond(sample.image, clip.low, clip.high, 0), clip])
    return sample.with_reason("A few pixels far outside the range of the others were clipped.")


def _without_specks(sample: Prepared) -> Prepared:
    if not outliers.has_specks(sample.image, sample.windows):
        return sample
    sample = sample.then([Specks()]).with_reason("Isolated specks were removed.")
    return replace(sample, had_impulses=True)


def with_smoothing(sample: Prepared) -> Prepared:
    """Smooth only as far as the ratio of the noise to the gap between classes calls for."""
    image, noise = sample.image, measure_noise(sample.windows, sample.classes)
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


def with_blur(sample: Prepared, sigma: float) -> Prepared:
    """After a preset's blur, if that does anything."""
    if sigma <= _LEAST_BLUR:
        return sample
    return sample.then([Gaussian(min(rounded(sigma, 2), WIDEST))])
