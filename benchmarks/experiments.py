"""Generated experiments: folders in which the amount of a class changes, down to none.

Each comes at one exposure, at two, and at another for each image. Truths run from 1, darkest first.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage

SIDE = 160
Scene = tuple[np.ndarray, np.ndarray]  # the light that reaches the camera, and the truth
Folder = list[Scene]


def field(random: np.random.Generator, sigma: float) -> np.ndarray:
    values = ndimage.gaussian_filter(random.normal(size=(SIDE, SIDE)), sigma)
    return values / values.std()


def cells(random: np.random.Generator, levels: list[float], chances: list[float]) -> Scene:
    """Disks on a dark ground, each at one of the levels. The truth is its level's place from 1."""
    light, truth = np.full((SIDE, SIDE), 60.0), np.zeros((SIDE, SIDE), int)
    y, x = np.indices(light.shape)
    for row, column in np.ndindex(7, 7):
        middle = 22 * np.array([row, column]) + 14 + random.uniform(-3, 3, 2)
        if random.random() < 0.8:
            kind = random.choice(len(levels), p=chances)
            disk = np.hypot(y - middle[0], x - middle[1]) < random.uniform(5.5, 7.5)
            light[disk] += levels[kind] * random.uniform(0.85, 1.15)
            truth[disk] = kind + 1
    return ndimage.gaussian_filter(light, 0.8), truth


def infection(random: np.random.Generator, amount: float) -> Scene:
    """All cells glow faintly, and the infected ones brightly."""
    light, kinds = cells(random, [70, 1100], [1 - amount, amount])
    return light, 1 + (kinds == 2)


def reporter(random: np.random.Generator, amount: float) -> Scene:
    """Ground, cells, and cells with a reporter."""
    light, kinds = cells(random, [350, 1300], [1 - amount, amount])
    return light, 1 + kinds


def weld(random: np.random.Generator, amount: float) -> Scene:
    """Voids among grains of two grays."""
    shape = field(random, 3)
    is_void = shape < np.quantile(shape, 0.5 * amount)
    light = np.where(is_void, 150, 800 + 110 * (field(random, 7) > 0))
    return ndimage.gaussian_filter(light * 1.0, 0.7), 2 - is_void


def moss(random: np.random.Generator, amount: float) -> Scene:
    """Green on brown stone, from none to all."""
    shape = field(random, 5)
    is_moss = shape <= np.quantile(shape, amount) if amount else shape > np.inf
    colors = np.where(is_moss[..., None], (230, 520, 170), (640, 520, 400))
    return colors * np.exp(0.13 * field(random, 1.5))[..., None], 2 - is_moss


SCENES = {"infection": infection, "reporter": reporter, "weld": weld, "moss": moss}
AMOUNTS = (0, 0.3, 0.04, 1, 0, 0.6, 0.12, 0, 0.85, 0.45)
EXPOSURES: dict[str, Callable[[np.random.Generator, int], float]] = {
    "one exposure": lambda random, number: 1,
    "two exposures": lambda random, number: 2.5 if number >= len(AMOUNTS) / 2 else 1,
    "each its own": lambda random, number: 2 ** random.uniform(-1.3, 1.3),
}


def photographed(scene: Scene, gain: float, black: float, random: np.random.Generator) -> Scene:
    """With shot noise, and the noise of reading out."""
    counts = random.poisson(scene[0] * gain) + random.normal(black, 5, scene[0].shape)
    return counts.round().clip(0).astype(np.uint16), scene[1]


def experiment(scene: str, exposure: str, seed: int = 0, amounts: tuple = AMOUNTS) -> Folder:
    """With an odd seed, the camera's black level is not 0."""
    random, black = np.random.default_rng(seed), 100 * (seed % 2)
    return [
        photographed(SCENES[scene](random, amount), EXPOSURES[exposure](random, at), black, random)
        for at, amount in enumerate(amounts)
    ]


def every(seeds: range = range(2)) -> Iterator[tuple[str, str, Folder]]:
    for scene in SCENES:
        for seed in seeds:
            for exposure in EXPOSURES:
                yield scene, exposure, experiment(scene, exposure, seed)
            yield scene, "one positive", experiment(scene, "one exposure", seed, (0,) * 23 + (0.5,))
