"""Labelled images that the benchmarks make themselves, unlike those of any data set."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

import segfcm
from segfcm._measure.synthetic import synthesize


@dataclass(frozen=True)
class Case:
    name: str
    image: np.ndarray
    truth: np.ndarray
    classes: int
    mask: np.ndarray | None = None
    color: bool = False
    scored: np.ndarray | None = None

    @property
    def keywords(self) -> dict[str, object]:
        """For `segfcm.segment`."""
        return {"mask": self.mask, "channel_axis": -1 if self.color else None, "threads": 1}

    @property
    def counted(self) -> np.ndarray:
        """The pixels that are both labelled and scored."""
        regions = [region for region in (self.mask, self.scored) if region is not None]
        return np.logical_and.reduce([np.ones(self.truth.shape, bool), *regions])

    def dice(self, labels: np.ndarray, as_numbered: bool = False) -> float:
        """The mean over the true classes."""
        found = segfcm.score(labels, self.truth, self.counted, as_numbered=as_numbered)
        return float(np.mean(found.dice))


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


def vessels(seed: int, bright: bool = False, side: int = 360) -> Case:
    """A branching tree of lines, fainter as they thin out, on an uneven background."""
    random = np.random.default_rng(seed)
    depth, truth = np.zeros((side, side)), np.ones((side, side), np.uint8)
    rows, columns = np.indices(truth.shape)
    tips = [
        (random.uniform(0.3, 0.7) * side, 0.2 * side, angle, random.uniform(2.5, 3.8))
        for angle in np.linspace(-1.6, 1.6, 5)
    ]
    while tips:
        (y, x, angle, radius), bend = tips.pop(), 0.0
        while 0 < y < side and 0 < x < side and radius > 0.5:
            near = np.s_[max(int(y) - 6, 0) : int(y) + 7, max(int(x) - 6, 0) : int(x) + 7]
            away = np.hypot(rows[near] - y, columns[near] - x) / radius
            truth[near][away <= 1.1] = 2
            depth[near] = np.maximum(depth[near], 0.085 * radius**0.5 * np.exp(-0.9 * away**2))
            if random.random() < 0.013:
                turn = random.choice([-1, 1]) * random.uniform(0.5, 1.3)
                tips.append((y, x, angle + turn, radius * random.uniform(0.4, 0.7)))
                radius *= 0.93
            bend = 0.9 * bend + random.normal(0, 0.02)
            y, x, angle, radius = y + np.sin(angle), x + np.cos(angle), angle + bend, radius * 0.998
    background = 130 * (
        1 + 0.12 * _field(truth.shape, 60, random) + 0.02 * _field(truth.shape, 6, random)
    )
    image = 20 + background * (0.2 + 4 * depth) if bright else background * (1 - depth)
    image += random.normal(0, random.uniform(1.5, 4) * (1 + 2 * bright), truth.shape)
    return Case(f"vessels{seed}", image.clip(0, 255).astype(np.uint8), truth, 2)


def two_levels(seed: int) -> Case:
    """Two classes in random shapes, with a random mix of noise, blur, texture and shading."""
    random = np.random.default_rng(seed)
    pattern = random.choice(["blobs", "blobs", "spots", "rings", "lines", "square", "halves"])
    shape = (int(random.choice([64, 128, 200, 320])),) * 2
    truth = synthesize(str(pattern), shape, 2, seed=seed)[1]
    if pattern == "blobs" and random.random() < 0.7:
        field = _field(shape, random.uniform(2, 8), random)
        truth = 1 + (field > random.uniform(0, 1.5)).astype(np.uint8)

    def sometimes(chance: float, most: float) -> float:
        return random.uniform(0, most) * (random.random() < chance)

    image = ndimage.gaussian_filter(truth - 1.0, sometimes(0.3, 1.2))
    image = (1 - image if random.random() < 0.4 else image) + random.uniform(0, 2)
    image *= 1 + sometimes(0.3, 0.15) * _field(shape, shape[0] / 3, random)
    if random.random() < 0.3:
        image = 2 + image[..., None] * random.uniform(-0.5, 1, 3)
    for most, grain in ((0.65, 0), (sometimes(0.4, 0.3), 0.8), (sometimes(0.3, 0.2), 3)):
        image += random.uniform(0, most) * _field(image.shape, grain, random)
    hit = random.random(image.shape) < sometimes(0.25, 0.2)
    image[hit] = random.choice([image.min(), image.max()], np.count_nonzero(hit))
    return Case(f"{pattern}{seed}", 60 * image, truth, 2, color=image.ndim == 3)


def etched(seed: int, side: int = 256) -> Case:
    """Two phases that overlap in brightness, with the bright rims and grain of a micrograph."""
    random = np.random.default_rng(seed)
    phase = _field((side, side), random.uniform(2, 10), random) > random.uniform(-0.7, 0.7)
    smooth = ndimage.gaussian_filter(phase * 1.0, random.uniform(0.5, 1.5))
    image = smooth + random.uniform(0, 2.5) * (smooth - ndimage.gaussian_filter(smooth, 3))
    image += sum(random.uniform(0, 0.35) * _field(image.shape, s, random) for s in (0, 1, 4))
    return Case(f"etched{seed}", 128 + random.choice([-30, 30]) * image, 1 + phase, 2)


def two_hues(seed: int) -> Case:
    """Two colors under shadows and texture, which may be much stronger than their difference."""
    random, shape = np.random.default_rng(seed), (200, 240)
    truth = 1 + (_field(shape, random.uniform(3, 15), random) > random.uniform(0, 1.6))
    colors = random.uniform(0.4, 1, (2, 3))
    colors /= colors.mean(axis=1, keepdims=True) * random.uniform(0.85, 1.15, (2, 1))
    shadows = sum(random.uniform(0, 0.3) * _field(shape, sigma, random) for sigma in (1, 4, 20))
    image = ndimage.gaussian_filter(colors[truth - 1], (0.7, 0.7, 0)) * np.exp(shadows)[..., None]
    image = random.uniform(50, 110) * image + random.normal(0, random.uniform(1, 4), image.shape)
    return Case(f"hues{seed}", image.clip(0, 255).astype(np.uint8), truth, 2, color=True)


def glowing(seed: int, side: int = 256) -> Case:
    """Round objects of unequal brightness on a hazy background, with photon noise."""
    random = np.random.default_rng(seed)
    rows, columns = np.indices((side, side))
    radius, inequality, light = (
        random.uniform(4, 14),
        random.uniform(0.1, 0.8),
        np.zeros((side, side)),
    )
    for _ in range(int(random.uniform(0.03, 0.25) * side**2 / (3 * radius**2)) + 1):
        y, x, stretch = *random.uniform(0, side, 2), random.uniform(0.7, 1.4)
        inside = np.hypot((rows - y) * stretch, (columns - x) / stretch) < radius
        light[inside] = random.lognormal(0, inequality)
    textured = light * np.exp(random.uniform(0, 0.25) * _field(light.shape, 1.5, random))
    haze = random.uniform(0.02, 0.4) * np.exp(
        random.uniform(0, 0.5) * _field(light.shape, 40, random)
    )
    image = random.poisson(
        random.uniform(30, 400) * (ndimage.gaussian_filter(textured, 0.8) + haze)
    )
    return Case(f"glowing{seed}", (image + 100).astype(np.uint16), 1 + (light > 0), 2)


def _field(shape: tuple[int, ...], sigma: float, random: np.random.Generator) -> np.ndarray:
    smooth = ndimage.gaussian_filter(random.normal(size=shape), sigma, mode="wrap", axes=(0, 1))
    return (smooth - smooth.mean()) / smooth.std()


def few_words(seed: int) -> Case:
    """A line or two of strokes on a large sheet of grained paper."""
    random, shape = np.random.default_rng(seed), (420, 520)
    y, x = np.indices(shape)
    scrawl = abs(_field(shape, 4, random)) < random.uniform(0.2, 0.35)
    ink = (
        scrawl & (abs(y - random.uniform(60, 360)) < 12) & (abs(x - 260) < random.uniform(40, 160))
    )
    grain = random.uniform(5, 12) * _field(shape, random.uniform(0.6, 2), random)
    paper = 200 + grain + 5 * _field(shape, 50, random)
    darkness = random.uniform(0.35, 0.7) * (1 + 0.15 * _field(shape, 6, random))
    image = paper * (1 - darkness * ndimage.gaussian_filter(ink * 1.0, 0.7))
    return Case(f"words{seed}", image.clip(0, 255).astype(np.uint8), 2 - ink, 2)


def nuclei(seed: int, radius: float = 10, debris: int = 0) -> Case:
    """Blurred disks of unequal brightness, and spots of debris that are far brighter."""
    random, side = np.random.default_rng(seed), round(32 * radius)
    y, x = np.indices((side, side))
    light, glare = np.zeros((2, side, side))
    for row, column in np.argwhere(random.random((8, 8)) < random.uniform(0.15, 0.6)):
        middle = (np.array([row, column]) + random.uniform(0.35, 0.65, 2)) * 4 * radius
        light[np.hypot(y - middle[0], x - middle[1]) < radius] = random.lognormal(0, 0.3)
    for middle in random.uniform(0, side, (debris, 2)):
        away = np.hypot(y - middle[0], x - middle[1]) / (radius * random.uniform(0.6, 1.5))
        glare += random.uniform(8, 60) * np.exp(-0.5 * away**2)
    image = random.poisson(150 * (ndimage.gaussian_filter(light, 1) + glare + 0.15)) + 100
    scored = glare < 0.5  # what lies under the debris cannot be known
    return Case(f"nuclei{seed}", image.astype(np.uint16), 1 + (light > 0), 2, scored=scored)


def on_black(seed: int) -> Case:
    """One or two colored objects, unevenly lit, on a dark background."""
    random, shape, count = np.random.default_rng(seed), (220, 260), 2 + seed % 2
    places = _field(shape, random.uniform(8, 25), random)
    truth = 1 + (places > 0.8) + 2 * (places < -1) * (count == 3)
    colors = np.array([random.uniform(0.05, 1, 3) ** 2 for _ in range(3)])
    colors /= colors.max(axis=1, keepdims=True)
    colors[0] = random.uniform(0.02, 0.12) * random.uniform(0.6, 1, 3)
    colors[2] = 1 if seed % 4 == 1 else colors[2]
    light = np.exp(0.4 * _field(shape, 8, random).clip(-2.5, 1))[..., None]
    image = ndimage.gaussian_filter(150 * colors[truth - 1] * light, (0.7, 0.7, 0))
    image += random.normal(0, 3, image.shape)
    return Case(f"black{seed}", image.clip(0, 255).astype(np.uint8), truth, count, color=True)


def scratch(seed: int) -> Case:
    """A smooth band across a layer of cells in phase contrast, under uneven light."""
    random, shape = np.random.default_rng(seed), (300, 400)
    x = np.indices(shape)[1]
    wound = abs(x - 200 + 12 * _field(shape, 12, random)) < random.uniform(25, 100)
    cells = ndimage.gaussian_laplace(random.normal(size=shape), random.uniform(1.2, 3.5))
    image = 120 + 12 * cells / cells.std() * ~wound + random.normal(0, 2, shape)
    image += random.uniform(0, 15) * _field(shape, 100, random)
    return Case(f"scratch{seed}", image, 1 + wound, 2)


def fabrics(seed: int) -> Case:
    """Two to four weaves of one mean brightness, which differ in direction and fineness."""
    random, shape, count = np.random.default_rng(seed), (320, 320), 2 + seed % 3
    places = np.array([_field(shape, 45, random) for _ in range(count)])
    y, x = np.indices(shape)
    weaves = []
    for angle in (np.arange(count) / count + random.random()) * np.pi:
        phase = (y * np.sin(angle) + x * np.cos(angle)) * random.uniform(0.5, 1.6)
        weave = np.sin(phase + 2 * _field(shape, 4, random))
        weaves.append(weave + 0.6 * _field(shape, random.uniform(0, 1.5), random))
    truth = places.argmax(axis=0)
    return Case(f"fabrics{seed}", 128 + 25 * np.choose(truth, weaves), 1 + truth, count)


def generated_kinds() -> dict[str, list[Case]]:
    """Six images of each kind that a function of this file makes."""
    makers = (few_words, on_black, scratch, fabrics, vessels, two_levels, etched, two_hues, glowing)
    kinds = {make.__name__.replace("_", " "): list(map(make, range(6))) for make in makers}
    return kinds | {"debris": [nuclei(seed, debris=3) for seed in range(6)]}
