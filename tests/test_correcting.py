"""Strokes that correct the result of a preset or a saved model."""

from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import zarr
from images import as_bytes

import segfcm


def balls(shape, seed=0):
    """Two bright ones; the labels without the first; and a dab of label 1 on that."""
    places = np.indices(shape).T
    away = [np.linalg.norm(places - np.multiply(shape, at), axis=-1).T for at in (0.3, 0.7)]
    radius = min(shape) / 7
    clean = 50 + 150 * (np.minimum(*away) < radius)
    image = as_bytes(np.random.default_rng(seed).normal(clean, 8))
    return image, 1 + (away[1] < radius), (away[0] < 5).astype(np.uint8)


@pytest.mark.parametrize("shape", [(160, 200), (56, 60, 64)])
def test_one_stroke_takes_its_patch_and_the_rest_stays(shape):
    image, wanted, marks = balls(shape)
    before = segfcm.segment(image, 2, preset="plain").labels
    result = segfcm.segment(image, 2, preset="plain", scribbles=marks)
    assert np.mean(result.labels == wanted) > 0.999
    assert np.array_equal(result.labels[wanted == 2], before[wanted == 2])
    assert result.counts == np.bincount(result.labels.ravel())[1:].tolist()
    assert np.array_equal(result.memberships.argmax(axis=0) + 1, result.labels)


def test_a_stroke_that_agrees_changes_nothing():
    image, _, marks = balls((160, 200))
    model = segfcm.fit([image], 2)
    agreed = model.predict(image, scribbles=2 * marks).labels
    assert np.array_equal(agreed, model.predict(image).labels)


@pytest.mark.parametrize("how", ["-k 2 --preset plain", "--load-model model.json"])
def test_in_a_folder_only_the_marked_image_changes(cli, how):
    for folder in ("in", "fixes"):
        Path(folder).mkdir()
    for seed in range(3):
        image, wanted, marks = balls((160, 200), seed)
        iio.imwrite(f"in/{seed}.png", image)
    iio.imwrite("fixes/1.png", marks)
    cli("segment in -k 2 --save-model model.json -o unused")
    cli(f"segment in {how} -o before")
    cli(f"segment in {how} --scribbles fixes -o after")
    for name in ("0.png", "2.png"):
        assert np.array_equal(iio.imread(f"before/{name}"), iio.imread(f"after/{name}"))
    assert np.mean(iio.imread("after/1.png") == wanted) > 0.999


def test_a_patch_crosses_the_borders_of_blocks(cli):
    image, wanted, marks = balls((160, 200))
    iio.imwrite("a.png", image)
    iio.imwrite("fix.png", marks)
    cli("segment a.png -k 2 --preset plain --scribbles fix.png -o a.zarr --block-size 48")
    assert np.mean(zarr.open("a.zarr")[...] == wanted) > 0.999


def test_a_label_that_the_result_lacks_is_named():
    image, _, marks = balls((160, 200))
    with pytest.raises(ValueError, match="the label 5, but the result to correct has only 1, 2"):
        segfcm.segment(image, 2, preset="plain", scribbles=5 * marks)
