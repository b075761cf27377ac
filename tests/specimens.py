"""Small images of the kinds that the presets are for. Each comes with its truth."""

import numpy as np
from images import as_bytes
from scipy import ndimage


def field(shape, sigma, random):
    smooth = ndimage.gaussian_filter(random.normal(size=shape), sigma, mode="wrap")
    return (smooth - smooth.mean()) / smooth.std()


def disks(shape, radius, random):
    """Numbered disks or balls, about a fifth of the image, that do not touch."""
    cell = round(3.6 * radius)
    grid = np.indices(shape)
    number = np.ravel_multi_index(grid // cell, [size // cell + 1 for size in shape])
    middles = cell / 2 + random.uniform(-0.5, 0.5, (len(shape), number.max() + 1)) * radius
    return (number + 1) * (np.linalg.norm(grid % cell - middles[:, number], axis=0) < radius)


def fluorescence(zoom=1, shape=(200, 200), seed=0):
    random, shape = np.random.default_rng(seed), tuple(round(zoom * size) for size in shape)
    numbers = disks(shape, 8 * zoom, random)
    light = np.r_[0, np.exp(random.uniform(np.log(90), np.log(900), numbers.max()))][numbers]
    haze = 40 + 12 * field(shape, 40 * zoom, random).clip(-2, 2)
    image = random.poisson(ndimage.gaussian_filter(light, 0.5 * zoom) + haze)
    return image.astype(np.uint16), 1 + (numbers > 0)


def stain(zoom=1, seed=0):
    """Nuclei with hematoxylin, in tissue whose eosin varies from none to much."""
    random, shape = np.random.default_rng(seed), (round(220 * zoom),) * 2
    nuclei = disks(shape, 6 * zoom, random) > 0
    hematoxylin = 0.1 + nuclei * (0.8 + 0.15 * field(shape, zoom, random))
    eosin = 0.9 * (field(shape, 6 * zoom, random) + 0.8).clip(0, 1.4)
    density = hematoxylin[..., None] * [0.65, 0.7, 0.29] + eosin[..., None] * [0.07, 0.6, 0.25]
    image = ndimage.gaussian_filter(245 * 10**-density, (0.6 * zoom, 0.6 * zoom, 0))
    return as_bytes(image + random.normal(0, 2, image.shape)), 2 - nuclei


def page(zoom=1, seed=0):
    """Strokes under a shadow and a yellow highlight."""
    random, side = np.random.default_rng(seed), round(200 * zoom)
    y, x = np.indices((side, side)) / zoom
    ink = (y % 20 > 6) & (y % 20 < 16) & ((x % 12 < 4) | ((y % 20 < 10) & (x % 12 < 8)))
    light = np.where(ink, 50, 240) * (1 - 0.002 * x)
    image = light[..., None] * np.where((abs(y - 100) < 30)[..., None], (1, 0.95, 0.05), 1)
    return as_bytes(image + random.normal(0, 2, image.shape)), 2 - ink


def color(zoom=1, classes=2, seed=0):
    """Soil, leaves and perhaps flowers, under deep shadows."""
    random, shape = np.random.default_rng(seed), (round(180 * zoom),) * 2
    truth = np.digitize(field(shape, 7 * zoom, random), (0.7,) if classes == 2 else (-0.6, 0.7))
    hues = np.array([(100, 85, 70), (70, 135, 65), (150, 75, 130)])[truth]
    image = hues * np.exp(0.35 * field(shape, 3 * zoom, random).clip(-2, 1.5))[..., None]
    return as_bytes(image + random.normal(0, 2, image.shape)), truth + 1


def lines(zoom=1, sign=-1, seed=0):
    """Two winding cracks in a grainy, blotchy surface."""
    random, side = np.random.default_rng(seed), round(240 * zoom)
    y, x = np.indices((side, side)) / zoom
    cracks = (abs(y - 80 - 25 * np.sin(x / 30)) < 2.2) | (abs(x - 150 - 20 * np.sin(y / 40)) < 2.2)
    surface = 10 * field(y.shape, 0.8 * zoom, random) + 14 * field(y.shape, 25 * zoom, random)
    return as_bytes(128 + sign * 26 * cracks + surface), 1 + (cracks == (sign > 0))


def texture(zoom=1, seed=0):
    """A smooth band across a grainy layer that is as bright on average, as in a scratch assay."""
    random, side = np.random.default_rng(seed), round(280 * zoom)
    y, x = np.indices((side, side)) / zoom
    grainy = abs(x - 140 - 20 * np.sin(y / 35)) > 50
    image = 120 + 6 * grainy + 22 * field(y.shape, 0.9 * zoom, random) * grainy
    return as_bytes(image + random.normal(0, 2, image.shape)), 1 + grainy


def ihc(dab=0.5, glass=True, seed=0):
    """Tissue in hematoxylin, beside glass, with patches of DAB of this optical density."""
    random, shape = np.random.default_rng(seed), (160, 200)
    truth = 2 + (field(shape, 8, random) > 0.7) * (dab > 0)
    truth[:, : 60 * glass] = 1
    counterstain = (truth > 1) * (0.45 + 0.08 * field(shape, 2, random))
    density = counterstain[..., None] * [0.65, 0.7, 0.29]
    density += (truth == 3)[..., None] * dab * np.array([0.27, 0.57, 0.78])
    return as_bytes(random.normal(245 * 10**-density, 2)), truth


def ki67(positive=0.2, seed=0):
    """Blue nuclei, of which this share is brown instead; their numbers; and how many are brown."""
    random = np.random.default_rng(seed)
    nuclei = disks((264, 264), 6, random)
    numbers = np.unique(nuclei)[1:]
    brown = np.isin(nuclei, random.choice(numbers, round(positive * len(numbers)), replace=False))
    strength = random.uniform(0.85, 1.15, nuclei.max() + 1)[nuclei] * (nuclei > 0)
    density = (0.12 + strength * np.where(brown, 0.2, 0.4))[..., None] * [0.65, 0.7, 0.29]
    density += (0.8 * strength * brown)[..., None] * [0.27, 0.57, 0.78]
    image = ndimage.gaussian_filter(245 * 10**-density, (0.8, 0.8, 0))
    return (
        as_bytes(image + random.normal(0, 3, image.shape)),
        nuclei,
        round(positive * len(numbers)),
    )


def dish(colonies=30, seed=0, wall=1):
    """A Petri dish on a dark table, and its colonies. `wall` is how brightly that shows."""
    random, (y, x) = np.random.default_rng(seed), np.indices((300, 320))
    radius = np.hypot(y - 150 - random.uniform(-4, 4), x - 160 - random.uniform(-4, 4))
    found = np.zeros(y.shape, bool)
    places = [(150 + a, 160 + b) for a in range(-100, 101, 20) for b in range(-100, 101, 20)]
    places = [place for place in places if np.hypot(place[0] - 150, place[1] - 160) < 105]
    for row, column in random.permutation(places)[:colonies]:
        found |= np.hypot(y - row, x - column) < random.uniform(4, 5.5)
    rings = (abs(radius - 138) < 1.5) | (abs(radius - 130) < 1.5)
    light = 40 + wall * (60 * (radius < 138) + 70 * rings) + 90 * found
    return as_bytes(ndimage.gaussian_filter(light * 1.0, 0.8) + random.normal(0, 3, y.shape)), found
