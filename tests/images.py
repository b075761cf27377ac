"""Small images for the tests."""

import sys

import numpy as np

import segfcm
from segfcm._synth import synthesize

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
