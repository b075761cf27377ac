"""Small images for the tests."""

import sys

import numpy as np
from scipy import ndimage

import segfcm
from segfcm._measure.synthetic import synthesize

SEGFCM = [sys.executable, "-m", "segfcm"]


def noisy(shape=(48, 64), classes=3, noise=0.15, pattern="blobs", seed=0):
    """Classes at 60, 100, 140 and so on, with noise as a share of that gap; and their truth."""
    truth = synthesize(pattern, shape, classes, seed=seed)[1]
    return 20.0 + 40.0 * truth + np.random.default_rng(seed).normal(0, 40 * noise, shape), truth


def as_bytes(image):
    return image.round().clip(0, 255).astype(np.uint8)


def gray(shape=(48, 64), **options):
    return as_bytes(noisy(shape, **options)[0])


def color(shape=(48, 64), **options):
    image = noisy(shape, **options)[0]
    return as_bytes(np.stack([image, 255 - image / 2, image * 0.8 + 20], axis=-1))


def sa(image, truth, classes=None, **settings):
    result = segfcm.segment(image, classes or int(truth.max()), **settings)
    return segfcm.score(result.labels, truth, settings.get("mask")).sa


def phantom(pattern, classes, side=128, seed=0, **flaws):
    """Classes at 60, 100, 140 and so on, with the named flaws in their gaps; and their truth.

    `blur` is a σ in pixels; `salt`, `specks` and `hot` are shares of the pixels; `gain` and `wavy`
    are the swing of a factor; `pad` is the width of a border of zeros, which is a further class.
    """
    random, flaw = np.random.default_rng(seed), lambda name: flaws.pop(name, 0)
    truth = synthesize(pattern, (side, side), classes, seed=seed)[1]
    y, x = np.ix_(*[np.linspace(-1, 1, side)] * 2)

    def field(sigma):
        smooth = ndimage.gaussian_filter(random.normal(size=truth.shape), sigma)
        return 40 * smooth / smooth.std()

    image = ndimage.gaussian_filter(20.0 + 40 * truth, flaw("blur"))
    image = 200 - image if flaw("inverted") else image
    image += flaw("texture") * field(3) + flaw("background") * field(side / 10)
    image *= 1 + flaw("gain") * (0.7 * x - 0.5 * y**2 + 0.17) + flaw("wavy") * np.sin(3 * x + 2 * y)
    image += 40 * (flaw("slope") * x + flaw("shift")) + flaw("grain") * field(0.8)
    image += flaw("noise") * field(0)
    for name, values in (("specks", (60, 20 + 40 * classes)), ("salt", (0, 255)), ("hot", (9e3,))):
        image = np.where(
            random.random(truth.shape) < flaw(name), random.choice(values, truth.shape), image
        )
    if width := flaw("pad"):
        image, truth = np.pad(image, width), np.pad(truth, width) + 1
    assert not flaws, f"there is no such flaw: {flaws}"
    return image, truth


def strokes(truth, every=12):
    """Every so many rows of a truth, away from its borders; 0 elsewhere."""
    inner = ndimage.minimum_filter(truth, 3) == ndimage.maximum_filter(truth, 3)
    marks = np.zeros_like(truth)
    marks[..., every // 2 :: every, :] = (truth * inner)[..., every // 2 :: every, :]
    return marks
