"""Test images with known classes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from segfcm._image.working import add_noise
from segfcm._settings import parse
from segfcm._text import SettingsError

Array = np.ndarray
Shape = tuple[int, ...]
Random = np.random.Generator


def synthesize(
    pattern: str, shape: Shape, classes: int | None = None, noise: Any = None, seed: int = 0
) -> tuple[Array, Array]:
    """An image, float32 if it is noisy, and its truth, numbered from 1. `noise` is the setting."""
    from_paper = pattern in ("halves", "square")
    classes = classes or (2 if from_paper else 3)
    if from_paper and classes != 2:
        raise SettingsError(f"{pattern} has 2 classes; for -k {classes} use stripes or blobs")
    truth = _PATTERNS[pattern](shape, classes, np.random.default_rng([seed, 1]))
    if np.count_nonzero(np.bincount(truth.ravel())) < classes:
        raise SettingsError(f"{classes} classes of {pattern} do not fit; give a larger --size")
    if from_paper:
        levels = np.array([0, 128], np.uint8)
    elif classes <= 64:
        levels = np.linspace(48, 208, classes).round().astype(np.uint8)
    else:
        levels = np.linspace(0, 65_535, classes).round().astype(np.uint16)
    noises = noise and parse("noise", noise)
    image = add_noise(levels[truth][None], noises, seed)[0] if noises else levels[truth]
    return image, (truth + 1).astype(np.min_scalar_type(classes))


def _halves(shape: Shape, classes: int, random: Random) -> Array:
    return np.broadcast_to(np.arange(shape[-1]) * classes // shape[-1], shape)


def _square(shape: Shape, classes: int, random: Random) -> Array:
    truth = np.zeros(shape, int)
    truth[tuple(slice(size // 4, size - size // 4) for size in shape)] = 1
    return truth


def _rings(shape: Shape, classes: int, random: Random) -> Array:
    axes = np.ix_(*(np.linspace(-1, 1, size) for size in shape))
    return _by_rank(-np.asarray(sum(axis**2 for axis in axes)), np.ones(classes))


def _blobs(shape: Shape, classes: int, random: Random) -> Array:
    return _by_rank(_smooth_field(shape, max(shape) / 24, random), np.ones(classes))


def _spots(shape: Shape, classes: int, random: Random) -> Array:
    """Each class but the background is a scatter of spots, which cover 1% of the image."""
    truth = np.zeros(shape, int)
    for label in range(1, classes):
        field = np.where(truth == 0, _smooth_field(shape, max(shape) / 32, random), -np.inf)
        truth[_by_rank(field, np.array([99, 1])) == 1] = label
    return truth


def _lines(shape: Shape, classes: int, random: Random) -> Array:
    """Straight lines, one pixel wide, on a background."""
    truth = np.zeros(shape, int)
    for number in range(max(classes - 1, 8 * truth.size // max(shape) ** 2, 8)):
        ends = random.random((2, len(shape)))
        ends[:, number % len(shape)] = 0, 1
        first, last = ends * (np.array(shape) - 1)
        path = np.linspace(first, last, max(shape)).round().astype(int)
        truth[*path.T] = 1 + number % (classes - 1)
    return truth


def _smooth_field(shape: Shape, width: float, random: Random) -> Array:
    axes = np.ix_(*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1]))
    damping = np.exp(-2 * (np.pi * width) ** 2 * sum(axis**2 for axis in axes))
    spectrum = np.fft.rfftn(random.standard_normal(shape)) * damping
    return np.fft.irfftn(spectrum, shape, range(len(shape)))


def _by_rank(field: Array, shares: Array) -> Array:
    """Classes with the given shares, from the lowest values of the field to the highest."""
    cuts = np.quantile(field, np.cumsum(shares)[:-1] / shares.sum(), method="lower")
    return np.searchsorted(cuts, field)


_PATTERNS: dict[str, Callable[[Shape, int, Random], Array]] = {
    "halves": _halves,
    "square": _square,
    "stripes": _halves,
    "rings": _rings,
    "blobs": _blobs,
    "spots": _spots,
    "lines": _lines,
}
