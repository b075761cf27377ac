"""Whether an image has shading or an uneven ground, and which correction suits it.

A correction has to lower the overlap of the classes, or there is none.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from statistics import median_low
from typing import NamedTuple

import numpy as np

from segfcm._diagnostics.classes import MOST_CLASSES, find_classes
from segfcm._diagnostics.ground import object_window
from segfcm._diagnostics.shading import Fit, ShadingFitter
from segfcm._image.image import Image
from segfcm._image.sampling import sample_pixels
from segfcm._solver import kmeans
from segfcm._solver.kmeans import Partition
from segfcm._steps.corrections.bright import Bright
from segfcm._steps.corrections.dark import Dark
from segfcm._steps.corrections.gain import Gain
from segfcm._steps.corrections.offset import Offset
from segfcm._steps.step import Correction, FitContext

_FLAWLESS = 0.002  # an overlap so low that no correction could change a label

# The share of the overlap that a correction may leave. A gain of degree 2 that three classes agree
# on is the usual case. Any other field has to earn more, or it would begin to fit the objects.
_USUAL_GAIN_BAR, _OTHER_FIELD_BAR, _NEXT_FIELD_BAR = 0.89, 0.7, 0.85
_HOPELESS = 0.92  # after a degree that leaves more, higher ones are not tried
# Two classes are objects and their ground. With more, the ground might be a class's shape.
_GROUND_BAR, _GROUND_BAR_OF_TWO = 0.85, 0.99
# Gray classes that overlap by nature stay so, and there a strong gain only must not do harm.
_NATURAL_OVERLAP, _STRONG_GAIN = 0.1, 0.065
_MOST_GAIN_RATIO = 5  # a gain that varies more has taken the picture itself for shading
_GROUND_SHARE = 0.5  # among more than two classes, the ground fills at least this much
_UNEVEN_GROUND = 0.03  # of the gap: a ground that varies less moves no border


class Correcting(NamedTuple):
    """An image after its fitted corrections."""

    image: Image
    steps: tuple[Correction, ...] = ()
    reasons: tuple[str, ...] = ()


def choose_corrections(image: Image, count: int) -> Correcting:
    if image.count < ShadingFitter.FEWEST_PIXELS or not 2 <= count <= MOST_CLASSES:
        return Correcting(image)
    plain = find_classes(sample_pixels(image), count)
    if plain.overlap < _FLAWLESS:
        return Correcting(image)
    shading, overlap = best_shading(image, plain)
    bar = _GROUND_BAR_OF_TWO if count == 2 and not shading else _GROUND_BAR
    if leveled := uneven_ground(image, plain, bar * overlap):
        return leveled
    if shading:
        return Correcting(shading.apply(image), (shading,), ("Smooth shading was removed.",))
    return Correcting(image)


def best_shading(image: Image, plain: Partition) -> tuple[Correction | None, float]:
    """The best polynomial field, if any earns its place, and the overlap that it leaves."""
    best, least, count = None, plain.overlap, len(plain.centers)
    positive = np.all(image.to_input(plain.centers) > 0)
    for kind in (Gain, Offset) if positive else (Offset,):
        fitter = ShadingFitter(image, kind.is_gain, count)
        if not fitter.is_promising():
            break
        for degree, fit in islice(enumerate(fitter.fits(), 1), 1, None):
            weak, strong = np.quantile(fit.field, (0.01, 0.99))
            if kind.is_gain and strong > _MOST_GAIN_RATIO * weak:
                break
            found = find_classes(fit.corrected.astype(np.float32), count)
            if found.overlap < least * (
                _NEXT_FIELD_BAR if best else _first_bar(fit, degree, plain)
            ):
                best, least = kind(degree, fit.shading), found.overlap
            elif found.overlap > _HOPELESS * least:
                break
    return best, least


def _first_bar(fit: Fit, degree: int, plain: Partition) -> float:
    if not fit.shading.is_gain or degree != 2 or len(plain.shares) < 3:
        return _OTHER_FIELD_BAR
    overlapping = plain.overlap > _NATURAL_OVERLAP and plain.centers.shape[1] == 1
    return 1.0 if overlapping and fit.field.std() > _STRONG_GAIN else _USUAL_GAIN_BAR


def uneven_ground(image: Image, plain: Partition, bar: float) -> Correcting | None:
    """A correction for the ground behind small objects, if it brings the overlap below `bar`."""
    count = len(plain.shares)
    darkest, brightest = np.argsort(plain.centers.sum(axis=1))[[0, -1]]
    dark_objects = plain.shares[brightest] > plain.shares[darkest]
    ground = brightest if dark_objects else darkest
    if count > 2 and plain.shares[ground] < _GROUND_SHARE:
        return None
    seen = sample_pixels(image)
    on_ground = kmeans.nearest(seen, plain.centers)[0] == ground
    if not (window := object_window(image, dark_objects)):
        return None
    step = (Dark if dark_objects else Bright)(window).fit(image, FitContext(count))
    leveled = step.apply(image)
    corrected = sample_pixels(leveled)
    if np.std((corrected - seen)[:, on_ground].mean(axis=0)) <= _UNEVEN_GROUND * plain.gap:
        return None
    if find_classes(corrected, count).overlap >= bar:
        return None
    reason = f"An uneven ground behind {step.name} objects was leveled."
    return Correcting(leveled, (step,), (reason,))


def elect(votes: Sequence[Correcting]) -> tuple[Correction, ...]:
    """The corrections that at least half of several images chose.

    Each has the largest degree or window, which serves them all, and their median level.
    """
    chains = Counter(tuple(map(type, vote.steps)) for vote in votes if vote.steps)
    for chain, count in chains.most_common(1):
        if 2 * count >= len(votes):
            alike = [vote.steps for vote in votes if tuple(map(type, vote.steps)) == chain]
            return tuple(_merged(steps) for steps in zip(*alike, strict=True))
    return ()


def _merged(steps: Sequence[Correction]) -> Correction:
    numbers = {
        name: (max if isinstance(value, int) else median_low)([s.numbers[name] for s in steps])
        for name, value in steps[0].numbers.items()
    }
    return replace(steps[0].for_other_images(), **numbers)
