"""Which filters an image needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from segfcm._diagnostics import outliers
from segfcm._diagnostics.noise import grain_sigma, measure_noise
from segfcm._diagnostics.windows import Windows
from segfcm._image.image import Array, Image
from segfcm._steps.filters.clip import Clip
from segfcm._steps.filters.gaussian import WIDEST, Gaussian
from segfcm._steps.filters.impulse import Impulse
from segfcm._steps.filters.specks import Specks
from segfcm._steps.filters.tv import TotalVariation
from segfcm._steps.step import Filter, FitContext
from segfcm._text import rounded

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


@dataclass(frozen=True)
class RemovedNoise:
    """What filters took: each channel's σ in the input's units, and whether any impulses."""

    sigma: Array | float = 0.0
    impulses: bool = False

    def sigma_in(self, image: Image) -> float:
        """The σ of a typical channel, in the units of an image's values."""
        return float(np.sqrt(np.mean(np.square(self.sigma / image.unit))))


@dataclass(frozen=True)
class Remedy:
    """Filters for one flaw, why they are needed, and what they take."""

    steps: tuple[Filter, ...]
    reason: str
    removes: RemovedNoise = RemovedNoise()


@dataclass(frozen=True)
class Filtering:
    """An image after its fitted filters."""

    image: Image
    steps: tuple[Filter, ...] = ()
    removed: RemovedNoise = RemovedNoise()
    reasons: tuple[str, ...] = ()
    windows: Windows | None = None  # of the image, if they have been sampled

    def then(self, step: Filter) -> "Filtering":
        return replace(self, image=step.apply(self.image), steps=(*self.steps, step), windows=None)


Rule = Callable[[Image, Windows, int], Remedy | None]


def fit_filters(image: Image, steps: tuple[Filter, ...], count: int) -> Filtering:
    """Apply the filters that were asked for, estimating the numbers that they leave open."""
    done, sigma = Filtering(image), None
    for step in steps:
        step.check_channels(image.channels)
        if sigma is None and step.smooths:
            sigma = measure_noise(Windows.of(done.image), count).sigma
        if fitted := step.fit(done.image, FitContext(count, sigma or 0)):
            done = done.then(fitted)
    impulses = any(isinstance(step, Impulse) for step in steps)
    return replace(done, removed=RemovedNoise((sigma or 0) * image.unit, impulses))


def choose_filters(image: Image, count: int) -> Filtering:
    """Remove outliers, then smooth."""
    return smoothed(without_outliers(image, count), count)


def without_outliers(image: Image, count: int) -> Filtering:
    return _remedied(Filtering(image), (salt_and_pepper, hot_pixels, specks), count)


def smoothed(done: Filtering, count: int) -> Filtering:
    return _remedied(done, (smoothing,), count)


def _remedied(done: Filtering, rules: Sequence[Rule], count: int) -> Filtering:
    """Apply the remedy of each rule that fires. Each rule sees what the ones before it left."""
    windows = done.windows
    for rule in rules:
        windows = windows or Windows.of(done.image)
        if remedy := rule(done.image, windows, count):
            for step in remedy.steps:
                done, windows = done.then(step), None
            impulses = done.removed.impulses or remedy.removes.impulses
            removed = replace(remedy.removes, impulses=impulses)
            done = replace(done, removed=removed, reasons=(*done.reasons, remedy.reason))
    return replace(done, windows=windows)


def with_blur(done: Filtering, sigma: float) -> Filtering:
    """The filtering followed by a preset's blur, if that does anything."""
    return done.then(Gaussian(min(rounded(sigma, 2), WIDEST))) if sigma > _LEAST_BLUR else done


def salt_and_pepper(image: Image, windows: Windows, count: int) -> Remedy | None:
    share = outliers.lone_extreme_share(image, windows)
    if share <= _IMPULSE_SHARE or round(share * windows.middle.size) < _FEWEST_IMPULSES:
        return None
    step = Impulse().fit(image, FitContext(count))
    return Remedy((step,), "Salt and pepper was removed.", RemovedNoise(impulses=True))


def hot_pixels(image: Image, windows: Windows, count: int) -> Remedy | None:
    """They would take a class, and set the scale."""
    if not (clip := Clip().fit(image, FitContext(count))):
        return None
    steps = Impulse.beyond(image, clip.low, clip.high, 0), clip
    return Remedy(steps, "A few pixels far outside the range of the others were limited.")


def specks(image: Image, windows: Windows, count: int) -> Remedy | None:
    if not outliers.has_specks(image, windows):
        return None
    step = Specks().fit(image, FitContext(count))
    return Remedy((step,), "Lone specks were removed.", RemovedNoise(impulses=True))


def smoothing(image: Image, windows: Windows, count: int) -> Remedy | None:
    """Smooth only as far as the ratio of the noise to the gap between classes calls for."""
    noise = measure_noise(windows, count)
    if not (noise.sigma and noise.gap):
        return None
    grain = grain_sigma(image, noise.sigma)
    if _HARMFUL_GRAIN * noise.gap < grain < _GRAIN_OVER_SPREAD * noise.upper_bound:
        step = TotalVariation.of_weight(image, _GRAIN_WEIGHT * grain)
        return Remedy((step,), "Coarse grain was smoothed.", RemovedNoise(grain * image.unit))
    if (level := noise.sigma / noise.gap) <= _CLEAN:
        return None
    has_thin_lines = np.mean(windows.median_residuals > _LINE_SIGMAS * noise.sigma) > _LINE_SHARE
    blurs = level >= _HEAVY and not has_thin_lines
    weight = noise.sigma * float(np.interp(level, *(_HEAVY_WEIGHTS if blurs else _LIGHT_WEIGHTS)))
    blur = (Gaussian(rounded(float(np.interp(level, *_BLURS)), 2)),) if blurs else ()
    return Remedy(
        (*blur, TotalVariation.of_weight(image, weight)),
        f"Noise of {level:.0%} of the gap between classes was smoothed.",
        RemovedNoise(noise.sigma * image.unit),
    )
