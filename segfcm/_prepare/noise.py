"""Noise for experiments, as the paper defines it."""

import numpy as np

from segfcm._settings import steps


def add_noise(
    image: np.ndarray, noise: str | None, seed: int, inside: np.ndarray | None = None
) -> np.ndarray:
    """A noisy float copy of (channels, ...). Both kinds are relative to the clean image's range.

    p% Gaussian noise has the variance p/100 · range² and is not clipped. p% salt and pepper sets
    p/2 % of the pixels to the minimum and as many to the maximum.
    """
    kept = image if inside is None else image[:, inside]
    low, high = float(kept.min()), float(kept.max())
    noisy = image.astype(np.result_type(image.dtype, np.float32), order="C")
    flat = noisy.reshape(len(noisy), -1)
    random = np.random.default_rng(seed)
    for name, (percent,) in steps(noise):
        if name == "gaussian":
            deviation = noisy.dtype.type((percent / 100) ** 0.5 * (high - low))
            flat += deviation * random.standard_normal(flat.shape, np.float32)
        else:
            each = round(flat.shape[1] * percent / 200)
            hit = random.choice(flat.shape[1], min(2 * each, flat.shape[1]), replace=False)
            flat[:, hit[:each]], flat[:, hit[each:]] = low, high
    return noisy
