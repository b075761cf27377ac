"""Labelled images that the benchmarks make themselves, unlike those of any data set."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from segfcm._synth import synthesize


@dataclass(frozen=True)
class Case:
    name: str
    image: np.ndarray
    truth: np.ndarray
    classes: int
    mask: np.ndarray | None = None
    color: bool = False


SHAPES = [
    ("blobs", (256, 200), 2),
    ("blobs", (300, 300), 5),
    ("rings", (150, 220), 4),
    ("spots", (320, 320), 2),
    ("spots", (256, 256), 3),
    ("lines", (160, 160), 2),
    ("blobs", (40, 56, 64), 3),
]
FLAWS = ["clean", "light", "heavy", "impulses", "photons", "grainy", "shaded", "hot", "color"]


def generated(seed: int = 0) -> Iterator[Case]:
    """Seven shapes with nine kinds of flaw. Classes lie at 1000, 1500, 2000 and so on."""
    random = np.random.default_rng(seed)
    for pattern, shape, classes in SHAPES:
        for flaw in FLAWS:
            truth = synthesize(pattern, shape, classes, seed=int(random.integers(1 << 30)))[1]
            image = _spoiled(500.0 + 500.0 * truth, flaw, random)
            name = f"{pattern}{len(shape)}d-k{classes}-{flaw}"
            yield Case(name, image, truth, classes, color=flaw == "color")


def _spoiled(clean: np.ndarray, flaw: str, random: np.random.Generator) -> np.ndarray:
    white = random.normal(0, 500, clean.shape)
    chance = random.random(clean.shape)
    match flaw:
        case "light":
            return clean + 0.2 * white
        case "heavy":
            return clean + 0.5 * white
        case "impulses":
            return np.select([chance < 0.08, chance < 0.16], [0, 4095], clean + 0.1 * white)
        case "photons":
            return 15.0 * random.poisson(clean / 15)
        case "grainy":
            grain = ndimage.gaussian_filter(white, 0.8)
            return clean + grain * (150 / grain.std())
        case "shaded":
            axes = np.ix_(*(np.linspace(-1, 1, size) for size in clean.shape))
            return clean * (1.1 + 0.15 * axes[-1] - 0.2 * axes[-2] ** 2) + 0.15 * white
        case "hot":
            return np.where(chance < 0.0004, 65_535, clean + 0.15 * white)
        case "color":
            hues = np.stack([clean * 0.7, 4000 - clean * 0.7, np.full_like(clean, 2000)], axis=-1)
            return hues + random.normal(0, 200, hues.shape)
    return clean


def spoiled_volume(volume: np.ndarray, truth: np.ndarray, seed: int = 0) -> np.ndarray:
    """A brain with 40% shading, and Rician noise at 9% of its brightest class."""
    random = np.random.default_rng(seed)
    inside = volume > 0
    z, y, x = np.ix_(*(np.linspace(-1, 1, size) for size in volume.shape))
    field = 0.6 * x + 0.4 * y - 0.5 * z**2 + 0.4 * x * y + 0.3 * np.sin(2 * z + 1)
    field = 0.8 + 0.4 * (field - field[inside].min()) / np.ptp(field[inside])
    sigma = 0.09 * volume[truth == truth.max()].mean()
    real, imaginary = random.normal(0, sigma, (2, *volume.shape))
    return np.where(inside, np.hypot(volume * field + real, imaginary), 0).astype(np.float32)
