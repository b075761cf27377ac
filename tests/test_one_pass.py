"""A large picture is fitted on a few blocks, and labelled tile by tile from its own type."""

import tracemalloc

import numpy as np
import pytest
from images import as_bytes, noisy

import segfcm

SHAPE = (2048, 2200)


@pytest.fixture(scope="module")
def large():
    truth = np.tile(noisy((256, 275))[1], (8, 8))
    noise = np.random.default_rng(0).standard_normal(SHAPE, np.float32)
    return as_bytes(20 + 40.0 * truth + 10 * noise), truth


def test_its_settings_its_model_and_its_memberships_give_its_labels(large):
    image, truth = large
    result = segfcm.segment(image, 3)
    assert np.mean(result.labels == truth) > 0.99
    assert result.counts == np.bincount(result.labels.ravel())[1:].tolist()
    assert np.array_equal(segfcm.segment(image, threads=1, **result.settings).labels, result.labels)
    assert np.array_equal(segfcm.fit([image], 3).predict(image).labels, result.labels)
    assert np.array_equal(result.memberships.argmax(axis=0) + 1, result.labels)


def test_it_needs_no_copy_of_the_whole(large):
    image = np.tile(large[0], (2, 2))
    tracemalloc.start()
    segfcm.segment(image, 3, threads=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * image.size


def test_a_class_in_one_corner_is_found():
    truth = 1 + (np.tile(noisy((256, 275), 2)[1], (8, 8)) == 2)
    truth[1800:2000, 20:260] = 3
    image = as_bytes(np.random.default_rng(0).normal(60 * truth, 8))
    assert min(segfcm.score(segfcm.segment(image, 3).labels, truth).dice) > 98


def test_shading_and_striped_rows_are_fitted_on_the_whole(large):
    image, truth = large
    y, x = np.ogrid[-1 : 1 : SHAPE[0] * 1j, -1 : 1 : SHAPE[1] * 1j]
    stripes = np.random.default_rng(0).normal(0, 20, (SHAPE[0], 1))
    for flawed in (image * (1 - 0.2 * (x * x + y * y)), image + stripes):
        assert np.mean(segfcm.segment(flawed, 3).labels == truth) > 0.98


def test_gaps_and_a_mask(large):
    image, truth = large
    image, mask = np.tile(image, (2, 1)).astype(np.float32), np.ones((4096, SHAPE[1]), bool)
    image[:900, :1500], mask[3000:] = np.nan, False
    labels = segfcm.segment(image, 3, mask).labels
    is_inside = mask & np.isfinite(image)
    assert np.array_equal(labels > 0, is_inside)
    assert np.mean(labels[is_inside] == np.tile(truth, (2, 1))[is_inside]) > 0.99


def test_in_a_folder_a_large_control_has_none(large):
    truth = 1 + (large[1] == 3)
    random = np.random.default_rng(0)
    images = [as_bytes(random.normal(60 * each, 8)) for each in (truth, truth[::-1], 0 * truth + 1)]
    shares = [result.shares[1] for result in segfcm.segment_batch(images, 2)]
    assert shares == pytest.approx([100 * np.mean(truth == 2)] * 2 + [0], abs=0.5)


@pytest.mark.parametrize("output", ["out.npy", "out.zarr"])
def test_a_wide_reach_counts_toward_the_memory_limit(cli, output):
    np.save("v.npy", as_bytes(noisy((100, 100, 100))[0]))
    line = f"segment v.npy -k 3 --max-memory 50M -o {output}"
    assert "raise --max-memory" in cli(line, "--reach", 50, status=1).err
    cli(line)


def test_a_large_picture_is_refused_only_for_the_memory_of_its_own_route(cli):
    np.save("a.npy", as_bytes(noisy((3000, 3000), noise=0.2)[0]))
    cli("segment a.npy -k 3 -o free.npy")
    for _ in range(2):  # the second run also checks the earlier map
        cli("segment a.npy -k 3 -o tight.npy --max-memory 160M")
    assert np.array_equal(np.load("free.npy"), np.load("tight.npy"))
    for flags in ("--model mfcm", "--memberships", "--max-memory 60M"):
        said = cli(f"segment a.npy -k 3 --max-memory 160M {flags}", status=1).errors[0]
        assert "--max-memory" in said
