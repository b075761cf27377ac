"""Filters and corrections, each as a step of its own."""

import imageio.v3 as iio
import numpy as np
import pytest
import specimens
from conftest import ROOT
from images import noisy
from scipy import ndimage

import segfcm
from segfcm._image.image import Image
from segfcm._image.tiles import Tile
from segfcm._image.working import working_copy
from segfcm._settings import parse
from segfcm._steps.step import STEPS, Correction, Filter, FitContext, Transform
from segfcm._threads import thread_limit

EVERY_STEP = [("filter", name) for name in STEPS[Filter]]
EVERY_STEP += [("bias", name) for name in STEPS[Correction]]
EVERY_STEP += [("transform", name) for name in STEPS[Transform]]


def filtered(volume, text):
    (step,) = parse("filter", text)
    with thread_limit(2):
        return step.apply(Image(volume[None, None])).values[0, 0]


def flawed(shape=(90, 100), seed=0):
    """Two channels with noise, shading, salt and pepper, and a hot pixel."""
    random = np.random.default_rng(seed)
    image, truth = noisy(shape, noise=0)
    image = np.stack([image, 300 - image]) * np.linspace(0.85, 1.15, shape[-1])
    image += random.normal(0, 12, image.shape)
    chance = random.random(shape)
    return np.select([chance < 0.02, chance < 0.04], [0, 400], image), truth


@pytest.mark.parametrize(("setting", "name"), EVERY_STEP)
def test_a_step_reads_back_from_its_text_and_stays_within_its_halo_and_mask(setting, name):
    values = np.stack([flawed(seed=frame)[0][[0, 1, 0]] * (1 + frame / 3) for frame in range(2)], 1)
    values[:, 0, 60, 60] = 1e4
    mask = np.ones((2, 1, 90, 100), bool)
    mask[..., 40:44, 30:50] = False
    image = working_copy(Image(values[:, :, None], {"mask": mask}))
    given = {"dark": "dark:9", "bright": "bright:9", "lab": "lab:400", "chroma": "chroma:400"}
    given["levels"] = "levels:10:1.5"
    step = parse(setting, given.get(name, name))[0].fit(image, FitContext(3, 0.2))
    assert not step.is_open
    assert parse(setting, str(step)) == (step,)
    whole = step.apply(image).values
    assert not whole[:, ~mask].any()
    assert not np.array_equal(whole, image.values) or name == "separate-slices"
    box = (slice(0, 2), slice(0, 1), slice(35, 55), slice(35, 55))
    _, outer, inner = Tile.around(box, step.halo(image), image.shape)
    part = step.apply(image.placed().crop(outer)).values
    np.testing.assert_allclose(part[:, *inner], whole[:, *box], atol=2e-3)


@pytest.mark.parametrize("factor", [1000, 0.001])
@pytest.mark.parametrize(
    "settings",
    [
        {"scale": "u01"},
        {"scale": "n01"},
        {"model": "pkmfcm"},
        {"model": "pkmfcm", "filter": "impulse+tv"},
        {"model": "mfcm", "filter": "specks+gaussian+tv", "bias": "gain"},
        {"model": "mfcm", "filter": "median", "bias": "offset", "scale": "0:4"},
    ],
    ids=str,
)
def test_a_channels_unit_does_not_change_the_labels(settings, factor):
    image = flawed()[0]
    stretched = image * np.reshape([1, factor], (2, 1, 1))
    plain, other = (segfcm.segment(x, 3, channel_axis=0, **settings) for x in (image, stretched))
    assert segfcm.score(plain.labels, other.labels).sa > 99.95
    again = segfcm.segment(stretched, channel_axis=0, **other.settings)
    assert np.array_equal(again.labels, other.labels)


def test_channels_in_unlike_units_each_get_their_own_background():
    image, truth = noisy((120, 120), 2, 0.1, "lines")
    image += np.linspace(0, 90, 120)
    both = np.stack([image, image * 1000])
    result = segfcm.segment(both, 2, channel_axis=0, model="mfcm", bias="bright:31")
    assert np.mean(result.labels == truth) > 0.99
    assert result.settings["bias"].count("/") == 1


@pytest.mark.parametrize("text", ["tv:1e+10", "tv:1E+2+median", "gaussian:1e-1+tv:2.e+0"])
def test_exponents_are_not_taken_for_joins(text):
    assert segfcm.segment(noisy()[0], 3, filter=text).settings["filter"].count("tv:") == 1


@pytest.mark.parametrize(
    "text",
    [
        "impulse:0:255:-7",
        "impulse:0:255:2",
        "impulse:0",
        "tv:0",
        "clip:5:5",
        "clip:0/1:5/6/7",
        "os",
    ],
)
def test_numbers_that_make_no_sense_are_refused(text):
    with pytest.raises(ValueError, match="filter must be"):
        parse("filter", text)


@pytest.mark.parametrize("shape", [(1, 300, 310), (100, 9, 101)])
@pytest.mark.parametrize(
    ("chain", "theirs"),
    [
        ("mean", lambda x: ndimage.uniform_filter(x, 3, mode="nearest")),
        ("median", lambda x: ndimage.median_filter(x, 3, mode="nearest")),
        ("gaussian:1", lambda x: ndimage.gaussian_filter(x, 1, mode="nearest", truncate=3)),
    ],
)
def test_filters_agree_with_scipy_across_tiles(chain, theirs, shape):
    image = np.random.default_rng(0).random(shape, np.float32)
    ours = filtered(image, chain)
    inner = tuple(slice(3, -3) if size > 1 else slice(None) for size in shape)
    np.testing.assert_allclose(ours[inner], theirs(image)[inner], atol=1e-5)


def test_total_variation_agrees_with_scikit_image():
    from skimage.restoration import denoise_tv_chambolle

    image = noisy((60, 300), noise=0.4)[0].astype(np.float32)
    ours = filtered(image[None], "tv:8")
    theirs = denoise_tv_chambolle(image.astype(float), 8, eps=1e-8, max_num_iter=1000)
    assert np.abs(ours[0] - theirs).max() < 1.5


@pytest.mark.parametrize("radii", [(0, 1, 1), (0, 4, 5), (0, 0, 2), (0, 30, 50)])
@pytest.mark.parametrize("is_masked", [False, True])
def test_the_compiled_guided_filter_agrees_with_the_plain_one(radii, is_masked):
    from segfcm._fcm.reach import _of_planes, _of_volume

    random = np.random.default_rng(0)
    values = random.random((3, 2, 23, 41), np.float32)
    mask = random.random(values.shape[1:]) > 0.4 * is_masked
    plain, compiled = np.zeros((2, *values.shape), np.float32)
    _of_volume(values, mask if is_masked else None, radii, 0.1, plain)
    _of_planes(values, mask if is_masked else None, radii, 0.1, compiled)
    assert compiled[:, mask] == pytest.approx(plain[:, mask], abs=1e-4)


RANDOM = np.random.default_rng


def pieces(region):
    return ndimage.label(region, np.ones((3,) * region.ndim))[1]


def test_min_size_joins_islands_and_holes_and_spares_the_rest(cli):
    truth = np.ones((60, 80), int)
    truth[10:40, 10:40] = truth[50:54, 60:65] = 2
    image = 50.0 * truth
    image[20:23, 20:23], image[5:8, 60:66] = 50, 100
    np.save("a.npy", image)
    cli("segment a.npy -k 2 --model mfcm --min-size 20 --save-model m.json")
    assert np.array_equal(np.load("labels/a.npy"), truth)
    assert np.array_equal(segfcm.Model.load("m.json").predict(image).labels, truth)
    assert segfcm.segment(image, 2, model="mfcm", min_size=21).counts[1] == 900


def test_the_reach_keeps_mixed_pixels_out_of_the_middle_class():
    random = RANDOM(0)
    truth = 1 + 2 * (specimens.field((256, 256), 9, random) > -0.3)
    truth[specimens.field((256, 256), 12, random) > 1.5] = 2
    image = random.normal(ndimage.gaussian_filter(truth * 1.0, 1.3), 0.1)
    found, without = (segfcm.segment(image, 3, reach=reach).counts[1] for reach in (None, 0))
    assert found == pytest.approx(np.sum(truth == 2), rel=0.1)
    assert without > 1.4 * np.sum(truth == 2)


def test_the_reach_spares_thin_lines():
    image, truth = noisy((128, 128), 2, 0.1, "lines")
    assert np.mean(segfcm.segment(image, 2, reach=4).labels == truth) > 0.995


def test_the_readme_finds_24_whole_coins():
    image = iio.imread(ROOT / "sample_images/coins.png")
    labels = segfcm.segment(image, 2, filter="gaussian:3").labels
    assert (pieces(labels == 2), pieces(labels == 1)) == (24, 1)
