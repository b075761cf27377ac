"""How often a random scene that anyone could label comes out grossly wrong.

python benchmarks/easy.py [--first SEED] [--count N]

A scene is easy if the nearest true level, after a slight blur, gives each class a Dice of 85.
A result is grossly wrong if a class has a Dice below 60. A folder is grossly wrong if any image's
share of objects is off by over half a point and by over 30% of itself.
"""

import argparse
import os
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each core runs a scene of its own

import numpy as np
from scipy import ndimage
from tables import table

import segfcm

EASY, WRONG = 85, 60  # Dice


@dataclass(frozen=True)
class Setup:
    """A camera and a specimen. `levels` are photons for each class, the background first."""

    shape: tuple[int, ...]
    radius: float
    stretch: float
    levels: np.ndarray
    read_noise: float
    vignetting: float
    hot_pixels: int

    @property
    def preset(self) -> str | None:
        """The one that a user would name."""
        if len(self.levels) > 2:
            return None
        return "fluorescence" if self.levels[1] > self.levels[0] else "stain"


def spread(random: np.random.Generator, low: float, high: float) -> float:
    """A number whose logarithm is uniform."""
    return float(low * (high / low) ** random.random())


def random_setup(random: np.random.Generator, ndim: int, largest: int, classes: int) -> Setup:
    side = spread(random, 100 if ndim == 2 else 40, largest)
    shape = tuple(round(side * random.uniform(0.7, 1.3)) for _ in range(ndim))
    step = spread(random, 150, 4000)
    levels = step * (random.uniform(0.1, 0.6) + np.arange(classes))
    return Setup(
        shape=shape,
        radius=spread(random, 4, max(side / 10, 4.5)),
        stretch=random.uniform(1, 2.5),
        levels=levels if random.random() < 0.6 else levels[::-1],
        read_noise=step / spread(random, 8, 80),
        vignetting=random.uniform(0, 0.08),
        hot_pixels=int(random.choice([0, 0, 5])),
    )


def bodies(random: np.random.Generator, setup: Setup, share: float) -> np.ndarray:
    """Ellipsoids that cover about this share, all over the image or huddled in one place."""
    found, ndim = np.zeros(setup.shape, bool), len(setup.shape)
    count = max(round(share * found.size / (1.7 * setup.radius) ** ndim), 1)
    room = random.uniform(0.3, 1) if share < 0.02 else 1
    corner = random.uniform(0, 1 - room, ndim)
    for _ in range(count):
        middle = (corner + room * random.random(ndim)) * setup.shape
        radii = setup.radius * random.uniform(0.85, 1.15) * np.ones(ndim)
        radii[random.integers(ndim)] *= setup.stretch
        ends = zip(middle - radii, middle + radii, setup.shape, strict=True)
        box = tuple(slice(max(int(a), 0), min(int(b) + 1, size)) for a, b, size in ends)
        along = zip(np.ogrid[box], middle, radii, strict=True)
        found[box] |= sum(np.square((at - m) / r) for at, m, r in along) < 1
    return found


def photograph(
    random: np.random.Generator, setup: Setup, shares: list[float], exposure: float = 1
) -> tuple[np.ndarray, np.ndarray]:
    """A 16-bit image, and its truth from 1."""
    truth = np.ones(setup.shape, np.uint8)
    for label, share in enumerate(shares, 2):
        if share:
            truth[bodies(random, setup, share)] = label
    light = ndimage.gaussian_filter(setup.levels[truth - 1].astype(np.float32), 0.8)
    off_axis = sum(np.square(at) for at in np.ix_(*(np.linspace(-1, 1, n) for n in setup.shape)))
    light *= exposure * (1 - setup.vignetting * off_axis / truth.ndim)
    image = 100 + light + np.sqrt(light / 4 + setup.read_noise**2) * random.normal(size=truth.shape)
    image.flat[random.integers(image.size, size=setup.hot_pixels)] = 65_535
    return image.round().clip(0, 65_535).astype(np.uint16), truth


def least_dice(labels: np.ndarray, truth: np.ndarray) -> float:
    return min(segfcm.score(labels, truth).dice)


def is_easy(image: np.ndarray, truth: np.ndarray, classes: int) -> bool:
    if len(np.unique(truth)) < classes:
        return False
    smooth = ndimage.gaussian_filter(image.clip(0, np.sort(image, None)[-9]).astype(np.float32), 1)
    levels = [np.median(smooth[truth == label]) for label in range(1, classes + 1)]
    return least_dice(1 + np.argmin([abs(smooth - level) for level in levels], 0), truth) >= EASY


def ways(setup: Setup) -> dict[str, dict[str, str]]:
    return {"k alone": {}} | ({"a named preset": {"preset": setup.preset}} if setup.preset else {})


def judged_scene(seed: int, ndim: int = 2, largest: int = 1800) -> Iterator[tuple[str, bool]]:
    """For each way to run it, whether the result is grossly wrong. Nothing for a hard scene."""
    random = np.random.default_rng([ndim, seed])
    classes = 2 + (random.random() < 0.3)
    setup = random_setup(random, ndim, largest, classes)
    shares = [spread(random, 0.0003, 0.3 / (classes - 1)) for _ in range(classes - 1)]
    image, truth = photograph(random, setup, shares)
    if is_easy(image, truth, classes):
        for name, settings in ways(setup).items():
            labels = segfcm.segment(image, classes, threads=1, **settings).labels
            yield name, least_dice(labels, truth) < WRONG


def judged_volume(seed: int, largest: int = 130) -> Iterator[tuple[str, bool]]:
    return judged_scene(seed, 3, largest)


def judged_folder(seed: int) -> Iterator[tuple[str, bool]]:
    """A dose series with controls, or a screen with one or two hits."""
    random = np.random.default_rng([0, seed])
    setup, most = random_setup(random, 2, 200, 2), spread(random, 0.01, 0.3)
    if random.random() < 0.5:
        shares = most * np.linspace(-0.3, 1, 8).clip(0)
    else:
        shares = most * (np.arange(24) < random.integers(1, 3))
    wells = [photograph(random, setup, [s], random.uniform(0.95, 1.05)) for s in shares]
    if not all(is_easy(image, truth, 2) for image, truth in wells if truth.max() > 1):
        return
    right = np.array([100 * np.mean(truth == 2) for _, truth in wells])
    for name, settings in ways(setup).items():
        results = segfcm.segment_batch([image for image, _ in wells], 2, threads=1, **settings)
        found = np.array([result.shares[int(setup.preset == "fluorescence")] for result in results])
        yield name, bool(np.any(abs(found - right) > np.maximum(0.5, 0.3 * right)))


KINDS = {"pictures": judged_scene, "volumes": judged_volume, "folders": judged_folder}


def _verdicts(task: tuple[str, int]) -> list[tuple[str, bool]]:
    kind, seed = task
    found = list(KINDS[kind](seed))
    for way in (way for way, is_wrong in found if is_wrong):
        print(f"wrong: {kind}, seed {seed}, with {way}", flush=True)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=400, help="pictures; the others get half")
    arguments, rows = parser.parse_args(), []
    with ProcessPoolExecutor() as pool:
        for kind in KINDS:
            count = arguments.count // (1 if kind == "pictures" else 2)
            tasks = [(kind, arguments.first + at) for at in range(count)]
            seen = Counter(verdict for each in pool.map(_verdicts, tasks) for verdict in each)
            cells = (
                f"{seen[way, True]} of {seen[way, True] + seen[way, False]}"
                for way in ("k alone", "a named preset")
            )
            rows.append([kind, *cells])
    table("Grossly wrong", ["", "k alone", "a named preset"], rows)


if __name__ == "__main__":
    main()
