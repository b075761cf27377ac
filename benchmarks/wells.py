"""Draw the four wells of sample_images/wells, whose nuclei are known, and a stroke on one.

python benchmarks/wells.py
"""

from pathlib import Path

import imageio.v3 as iio
import numpy as np
from scipy import ndimage

FOLDER = Path(__file__).parent.parent / "sample_images/wells"
STROKES = FOLDER.with_name("wells_scribbles")
NUCLEI = {"A1": 0, "A2": 12, "A3": 24, "A4": 36}
SIDE = 256
SPECK = (200, 52)  # the row and column of a speck of dirt in A2
Y, X = np.indices((SIDE, SIDE))


def nuclei(count: int, random: np.random.Generator) -> np.ndarray:
    """Ellipses of unequal brightness. Some of them touch."""
    light = np.zeros((SIDE, SIDE))
    places: list[np.ndarray] = []
    while len(places) < count:
        place = random.uniform(16, SIDE - 16, 2)
        is_free = all(np.hypot(*(place - other)) > 19 for other in places)
        if is_free and np.hypot(*(place - SPECK)) > 36:
            places.append(place)
    for row, column in places:
        turned = ((X - column) + 1j * (Y - row)) * np.exp(1j * random.uniform(0, np.pi))
        radii = random.uniform((9.5, 7.5), (11.5, 9))
        is_inside = np.hypot(turned.real / radii[0], turned.imag / radii[1]) < 1
        light[is_inside] = random.uniform(70, 160)
    return light * (1 + 0.4 * ndimage.gaussian_filter(random.normal(size=light.shape), 1.5))


def speck() -> np.ndarray:
    offset = (X - SPECK[1]) + 1j * (Y - SPECK[0])
    return 200 * (np.abs(offset) < 11 + 3 * np.sin(3 * np.angle(offset)))


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for seed, (name, count) in enumerate(NUCLEI.items()):
        random = np.random.default_rng(seed)
        light = nuclei(count, random) + (speck() if name == "A2" else 0)
        seen = 18 + 12 * X / SIDE + ndimage.gaussian_filter(light, 1)
        image = random.normal(seen, 0.6 * np.sqrt(seen))
        iio.imwrite(FOLDER / f"{name}.png", image.round().clip(0, 255).astype(np.uint8))
    stroke = (np.abs(Y - SPECK[0] - 2) <= 2) & (np.abs(X - SPECK[1]) <= 6)
    STROKES.mkdir(exist_ok=True)
    iio.imwrite(STROKES / "A2.png", stroke.astype(np.uint8))
