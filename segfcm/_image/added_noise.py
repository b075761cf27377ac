"""Noise for experiments, as the paper defines it."""

from collections.abc import Iterable

import numpy as np


def add_noise(
    values: np.ndarray,
    noises: Iterable[tuple[str, float]],
    seed: int,
    mask: np.ndarray | None = None,
) -> np.ndarray:
    """A float copy of (channels, ...) with each (kind, percent) of noise added in turn.

    Both kinds are relative to the clean image's range. p% Gaussian noise has the variance
    p/100 · range² and is not clipped. p% salt and pepper sets p/2 % of the pixels to the minimum
    and as many to the maximum.
    """
    kept = values if mask is None else values[:, mask]
    low, high = float(kept.min()), float(kept.max())
    noisy = values.astype(np.result_type(values.dtype, np.float32), order="C")
    flat = noisy.reshape(len(noisy), -1)
    random = np.random.default_rng(seed)
    for kind, percent in noises:
        if kind == "gaussian":
            deviation = noisy.dtype.type((percent / 100) ** 0.5 * (high - low))
            flat += deviation * random.standard_normal(flat.shape, np.float32)
        else:
            each = round(flat.shape[1] * percent / 200)
            hit = random.choice(flat.shape[1], min(2 * each, flat.shape[1]), replace=False)
            flat[:, hit[:each]], flat[:, hit[each:]] = low, high
    return noisy
