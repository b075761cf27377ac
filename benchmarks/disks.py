"""Blurred disks of known area, with a tenfold range of brightness in each image."""

import numpy as np
from scipy import ndimage

RADII, BLURS = (4, 6, 10, 18, 30), (1, 2, 3)
_ACROSS = 5


def disks(
    radius: float, blur: float, glow: float = 0.1, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The image, and the number of each pixel's disk. `glow` is the share of light that strays."""
    random, cell = np.random.default_rng(seed), round(3 * radius + 6 * blur + 8)
    y, x = np.indices((_ACROSS * cell,) * 2)
    numbers, heights = (
        np.zeros(y.shape, int),
        random.permutation(np.geomspace(200, 2000, _ACROSS**2)),
    )
    for number, place in enumerate(np.ndindex(_ACROSS, _ACROSS), 1):
        middle = (np.array(place) + 0.5) * cell + random.uniform(-2, 2, 2)
        numbers[np.hypot(y - middle[0], x - middle[1]) < radius] = number
    light = np.r_[0, heights][numbers]
    light = (1 - glow) * ndimage.gaussian_filter(light, blur) + glow * ndimage.gaussian_filter(
        light, radius + 2 * blur
    )
    return random.poisson(100 + light).astype(np.uint16), numbers


def area_ratios(region: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """For each disk, the area of the region that is nearest to it, over its own."""
    nearest = numbers[
        *ndimage.distance_transform_edt(numbers == 0, return_distances=False, return_indices=True)
    ]
    true = np.bincount(numbers.ravel())
    return np.bincount(nearest[region], minlength=len(true))[1:] / true[1:]
