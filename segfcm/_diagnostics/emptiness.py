"""Whether an image holds anything but noise on a smooth haze."""

import numpy as np

from segfcm._image.grid import cell_means
from segfcm._image.image import Array, Image
from segfcm._image.reduction import fitting_factor, reduced
from segfcm._image.sampling import affordable

_PIXELS, _FEWEST_DIFFERENCES = 128 * 128, 60
_MOST_GROWTH, _BY_CHANCE = 1.1, 4  # over what white noise leaves; and more, by 1/√differences
_ROUNDING = 1e-4  # of the range


def has_structure(image: Image) -> bool:
    """Of a working copy. True too if it is too small to tell.

    Fourth differences do not see haze. Those of white noise shrink in a known way when pixels are
    averaged, and those of an edge do not.
    """
    budget = affordable(_PIXELS, image.channels)
    fine = _differences(_values(reduced(image, 1, budget)))
    if fine.size < _FEWEST_DIFFERENCES:
        return True
    noise, verdicts = np.sqrt(np.mean(fine**2)) + _ROUNDING * np.ptp(image.limits), []
    for factor in {4, max(fitting_factor(image, budget), 4)}:
        values = _values(reduced(image, factor, budget))  # means of 4×4 pixels, whatever the factor
        for side in (4, 8, 16):
            if (found := _differences(values)).size >= _FEWEST_DIFFERENCES * image.channels:
                most = _MOST_GROWTH + _BY_CHANCE / (found.size / image.channels) ** 0.5
                verdicts.append(side * np.sqrt(np.mean(found**2)) > most * noise)
            height, width = values.shape[-2:]
            values = cell_means(values[..., : height & ~1, : width & ~1], (1, 2, 2))
    return not verdicts or any(verdicts)


def _values(picture: Image) -> Array:
    values = picture.values.astype(float)
    return values if picture.mask is None else np.where(picture.mask, values, np.nan)


def _differences(values: Array) -> Array:
    found = np.concatenate([np.diff(values, 4, axis).ravel() for axis in (-1, -2)])
    return found[~np.isnan(found)]
