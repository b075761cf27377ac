"""Large images in memory are filtered and solved tile by tile, which must not show."""

import numpy as np
import pytest
import specimens
from images import noisy
from scipy import ndimage

import segfcm
from segfcm._fcm import labelling as solving
from segfcm._image import local

SHAPES = [(1, 5, 70, 130), (2, 1, 1, 9), (1, 2, 3, 1), (1, 1, 200, 2)]


@pytest.fixture
def small_tiles(monkeypatch):
    def shrink():
        monkeypatch.setattr(solving, "_MOST_IN_ONE_PIECE", 1000)
        monkeypatch.setattr(solving, "_TILE_SIDES", {2: (1, 1, 50, 70), 3: (1, 20, 20, 20)})

    return shrink


@pytest.mark.parametrize("shape", [(300, 300), (44, 44, 44)])
@pytest.mark.parametrize("masked", [False, True])
def test_tiles_give_the_labels_of_one_piece(small_tiles, shape, masked):
    image = noisy(shape, noise=0.3)[0]
    mask = np.indices(shape).sum(axis=0) > shape[0] if masked else None
    whole = segfcm.segment(image, 3, mask)
    small_tiles()
    tiled = segfcm.segment(image, 3, mask)
    assert "fixed" in tiled.settings["init"]
    assert np.mean(tiled.labels == whole.labels) > 0.998
    inside = tiled.labels > 0
    assert np.array_equal(tiled.memberships.argmax(axis=0)[inside] + 1, tiled.labels[inside])
    assert np.array_equal(segfcm.segment(image, 3, mask, **tiled.settings).labels, tiled.labels)


def test_the_centers_of_a_large_image_do_not_depend_on_the_blocks_that_settled_them(small_tiles):
    image = specimens.fluorescence(shape=(700, 700))[0]
    whole = segfcm.segment(image, 2, preset="plain")
    small_tiles()
    tiled = segfcm.segment(image, 2, preset="plain")
    np.testing.assert_allclose(tiled.centers, whole.centers, atol=0.03 * np.ptp(whole.centers))


@pytest.mark.parametrize("shape", SHAPES)
def test_the_blur_is_scipys(shape):
    def blurred(values):
        return ndimage.gaussian_filter(values, 1.5, mode="constant", radius=4, axes=(1, 2, 3))

    values = np.random.default_rng(0).random(shape, np.float32)
    found = local.weighted_mean(values, None, local.gaussian_kernels(1.5, (1, 1, 1)))
    np.testing.assert_allclose(found, blurred(values) / blurred(np.ones(shape)), atol=1e-3)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("radius", [1, 2, 7, 30])
def test_the_envelope_is_scipys_closing(shape, radius):
    values = np.random.default_rng(0).random(shape, np.float32)
    size = (1, 3, 2 * radius + 1, 2 * radius + 1)
    expected = ndimage.grey_closing(values, size, mode="nearest")
    assert np.array_equal(local.envelope(values, None, True, (1, radius, radius)), expected)
    opened = ndimage.grey_opening(values, size, mode="nearest")
    assert np.array_equal(local.envelope(values, None, False, (1, radius, radius)), opened)


@pytest.mark.parametrize(("value", "label"), [(-9, 1), (4, 1), (6, 2), (19, 2)])
@pytest.mark.parametrize("channels", [1, 2])
def test_in_tiles_a_far_pixel_between_or_beyond_the_centers_gets_the_nearest(
    small_tiles, channels, value, label
):
    image = np.zeros((channels, 120, 160), np.float32)
    image[..., 80:], image[:, 40:80, 20:60] = 10, value
    centers = "0,10" if channels == 1 else "0,0/10,10"
    narrow = {"model": "pkmfcm", "gamma": 0.01, "kernel_beta": 5000, "filter": "none"}
    small_tiles()
    result = segfcm.segment(image, 2, channel_axis=0, init=f"fixed:{centers}", **narrow)
    assert np.all(result.labels[42:78, 22:58] == label)


@pytest.mark.parametrize("shape", [(200, 200), (44, 44, 44)])
def test_a_strong_penalty_shows_no_seam(small_tiles, shape):
    image = noisy(shape, noise=0.5)[0]
    settings = {"model": "pmfcm", "gamma": 0.1, "init": "fixed:60,100,140", "tol": 0, "max_iter": 4}
    whole = segfcm.segment(image, **settings)
    small_tiles()
    assert np.array_equal(segfcm.segment(image, **settings).labels, whole.labels)
