"""Generated images of countable things, in many looks. Each comes with its numbered objects."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

Array = np.ndarray
LOOKS = ("flat", "domed", "mottled", "bright rim", "ring", "in cells", "in a glow", "walls")
SHAPES = ("round", "round", "oval", "oval", "long", "rod", "angular", "irregular")


def field(random: np.random.Generator, shape: tuple[int, ...], sigma: float) -> Array:
    values = ndimage.gaussian_filter(random.normal(size=shape), sigma, mode="wrap")
    return (values - values.mean()) / values.std()


def diameters(random: np.random.Generator, usual: float, count: int) -> Array:
    """Of one size, of many, or of two."""
    found = usual * np.exp(random.normal(0, random.choice([0.06, 0.12, 0.2, 0.35]), count))
    if random.random() < 0.15:
        found[random.random(count) < 0.5] /= random.uniform(2, 4.5)
    return np.sort(found.clip(4.5))[::-1]


def body(random: np.random.Generator, away: Array, diameter: float, shape: str) -> Array:
    """For offsets (ndim, ...) from its middle: under 1 inside the body."""
    ndim = len(away)
    turned = np.tensordot(np.linalg.qr(random.normal(size=(ndim, ndim)))[0], away, 1)
    limits = {"oval": (1.1, 1.8), "long": (2, 3.5), "rod": (2, 4), "irregular": (1, 1.6)}
    stretch = random.uniform(*limits.get(shape, (1, 1.15)))
    turned = turned * stretch ** (1 / ndim) / (diameter / 2)
    turned[0] /= stretch
    power = {"rod": 4, "angular": random.choice([1.3, 5])}.get(shape, 2)
    found = np.sum(np.abs(turned) ** power, axis=0) ** (1 / power)
    angle = np.arctan2(turned[0], turned[1])
    for lobes in (2, 3, 4, 5):
        wobble = random.normal(0, 0.1 if shape == "irregular" else 0.012)
        found = found * (1 + wobble * np.sin(lobes * angle + random.uniform(0, 7)))
    return found


def scattered(
    random: np.random.Generator, extent: tuple[int, ...], usual: float, room: Array
) -> tuple[Array, Array]:
    """Numbered bodies in the `room`, and how far out in its body each pixel lies."""
    labels, depth = np.zeros(extent, np.int32), np.full(extent, 9.0)
    shape, overlap = random.choice(SHAPES), random.choice([-1, 0, 0.03, 0.12, 0.25])
    wanted = random.uniform(0.05, 0.8) * room.sum() / usual ** len(extent)
    clusters = field(random, extent, 2 * usual) > random.choice([-9, -9, 0, 0.7])
    places = np.argwhere(room & clusters if (room & clusters).any() else room)
    for diameter in diameters(random, usual, int(wanted) + 3):
        for middle in random.choice(places, 6):
            reach = int(1.4 * diameter) + 2
            ends = zip(middle, extent, strict=True)
            box = tuple(slice(max(at - reach, 0), min(at + reach, size)) for at, size in ends)
            own = body(random, (np.mgrid[box].T - middle).T, diameter, shape)
            taken = labels[box][own < (1.25 if overlap < 0 else 1)] > 0
            if taken.size > 8 and taken.mean() <= max(overlap, 0):
                labels[box][(own < 1) & (own < depth[box])] = labels.max() + 1
                depth[box] = np.minimum(depth[box], own)
                break
    return labels, depth


def walled(
    random: np.random.Generator, extent: tuple[int, ...], usual: float
) -> tuple[Array, Array]:
    """Cells that fill the image, and their light. Their thin walls are dark, and fade in places."""
    seeds = np.zeros(extent, np.int32)
    for place in random.integers(
        0, extent, (int(3 * seeds.size / usual ** len(extent)), len(extent))
    ):
        gap = int(usual * random.uniform(0.4, 0.8))
        if not seeds[tuple(slice(max(at - gap, 0), at + gap) for at in place)].any():
            seeds[tuple(place)] = seeds.max() + 1
    labels = seeds[*ndimage.distance_transform_edt(seeds == 0, return_indices=True)[1]]
    width = random.choice([2, 2, 3, 4])
    is_wall = ndimage.maximum_filter(labels, width) != ndimage.minimum_filter(labels, width)
    darkness = (0.8 + random.uniform(0.1, 0.4) * field(random, extent, usual / 4)).clip(0.05, 1)
    return labels * ~is_wall, 1 - is_wall * darkness


def captions(random: np.random.Generator, extent: tuple[int, ...]) -> Array:
    """A scale bar with its length, and a panel's letter."""
    pen = ImageDraw.Draw(page := Image.new("L", extent[::-1]))
    size = int(random.integers(11, 30))
    style = {"font": ImageFont.load_default(size), "stroke_width": int(random.integers(2))}
    x, y = int(random.integers(4, extent[1] // 2)), extent[0] - 2 * size
    pen.text((x, y), f"{random.choice([10, 50, 80, 100, 200, 500])} nm", 255, **style)
    pen.rectangle((x, y + 1.4 * size, x + random.uniform(2, 5) * size, y + 1.65 * size), 255)
    pen.text((5, 3), random.choice(["a", "b", "(c)", "B", "D", "e)"]), 255, **style)
    return np.array(page) / 255


def specimen(seed: int, look: str | None = None, ndim: int = 2) -> tuple[Array, Array]:
    """An 8-bit image whose objects are bright, and their numbers."""
    random = np.random.default_rng([7, ndim, seed])
    look = look or random.choice(LOOKS + LOOKS[:3])
    usual = np.exp(random.uniform(np.log(8), np.log(44 if ndim == 2 else 15)))
    usual = (
        max(usual, 18 if ndim == 2 else 13) if look in ("ring", "walls", "bright rim") else usual
    )
    extent = (int(np.clip(9 * usual, 150, 340)),) * 2 if ndim == 2 else (40, 64, 64)
    room = np.ones(extent, bool)
    if look == "in a glow":
        away = (np.indices(extent).T - np.divide(extent, 2)).T
        room = body(random, away, 0.75 * min(extent), "oval") < 1
    if look == "walls":
        labels, light = walled(random, extent, usual)
    else:
        labels, depth = scattered(random, extent, usual, room)
        light = lit(random, labels, depth, look, usual, room)
    light = light + random.uniform(0, 0.1) * field(random, extent, extent[-1] / 5)
    if random.random() < 0.35:  # debris
        density = random.choice([0.5, 0.5, 3, 12] if usual > 20 else [0.5]) / usual**ndim
        width = max(0.8, usual * random.uniform(0, 0.06))
        specks = ndimage.gaussian_filter(1.0 * (random.random(extent) < density), width)
        light += random.uniform(0.3, 1) * specks / max(specks.max(), 1e-9)
    light = ndimage.gaussian_filter(light, random.uniform(0.5, 0.8 + usual / 25))
    light += random.normal(0, random.uniform(0.01, 0.12), extent)
    image = 30 + light * random.uniform(0.5, 1) * 200 / np.quantile(light, 0.999)
    if ndim == 2 and random.random() < 0.25:
        image += (random.choice([0, 255, 255]) - image) * captions(random, extent)
    return image.round().clip(0, 255).astype(np.uint8), labels


def lit(
    random: np.random.Generator, labels: Array, depth: Array, look: str, usual: float, room: Array
) -> Array:
    inside, depth = labels > 0, depth.clip(0, 1)
    light = np.exp(random.normal(0, random.uniform(0.03, 0.35), labels.max() + 1))[labels] * inside
    seams = (ndimage.maximum_filter(labels, 2) != labels) | (
        ndimage.minimum_filter(np.where(inside, labels, labels.max()), 2) != labels
    )
    light *= 1 - random.choice([0, 0.3, 0.6]) * seams
    if look == "domed":
        light *= 0.3 + np.sqrt(1 - depth**2)
    elif look == "mottled":
        light *= np.exp(random.uniform(0.1, 0.35) * field(random, labels.shape, usual / 14))
    elif look in ("bright rim", "ring"):
        middle = random.uniform(0, 0.15) if look == "ring" else random.uniform(0.3, 0.7)
        light *= middle + (1 - middle) * (depth > 0.75 if look == "ring" else depth**4)
    elif look == "in cells":
        reach = usual * (random.uniform(0.3, 0.9) + 0.15 * field(random, labels.shape, usual / 2))
        cells = ndimage.distance_transform_edt(~inside) < reach
        light += cells * random.uniform(0.3, 1.5) * (1 + 0.1 * field(random, labels.shape, 2))
    elif look == "in a glow":
        glow = ndimage.gaussian_filter(1.0 * ndimage.maximum_filter(room, int(usual)), usual / 3)
        light += glow * random.uniform(0.7, 2.5) * (1 + 0.15 * field(random, room.shape, 2 * usual))
    return light
