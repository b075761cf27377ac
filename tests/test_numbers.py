"""Presets give the number that a user would report: an area, a count, a share of a stain."""

import disks
import imageio.v3 as iio
import numpy as np
import pytest
import specimens
from images import as_bytes
from PIL import Image, ImageDraw
from scipy import ndimage
from skimage.segmentation import expand_labels

import segfcm

RANDOM = np.random.default_rng


def pieces(result):
    return ndimage.label(result.labels == 2, np.ones((3,) * result.labels.ndim))[1]


def nuclei(result):
    return segfcm.objects(result.labels == 2, split=True, fill_holes=True, min_size="auto")


@pytest.mark.parametrize(("radius", "blur"), [(4, 1), (6, 2), (10, 2), (18, 1)])
def test_bright_and_dim_disks_have_their_area(radius, blur, tmp_path):
    image, numbers = disks.disks(radius, blur)
    result = segfcm.segment(image, preset="fluorescence")
    assert disks.area_ratios(result.labels == 2, numbers) == pytest.approx(1, abs=0.11)
    assert np.array_equal(segfcm.segment(image, **result.settings).labels, result.labels)
    segfcm.fit([image], preset="fluorescence").save(tmp_path / "m.json")
    assert np.array_equal(
        segfcm.Model.load(tmp_path / "m.json").predict(image).labels, result.labels
    )


def test_balls_have_their_volume_and_dark_objects_their_area():
    balls = specimens.disks((50, 100, 100), 7, RANDOM(0))
    light = ndimage.gaussian_filter(np.r_[0, RANDOM(0).uniform(200, 1500, balls.max())][balls], 1.3)
    volume = RANDOM(1).poisson(100 + light)
    assert segfcm.segment(volume, preset="fluorescence").counts[1] == pytest.approx(
        np.count_nonzero(balls), rel=0.1
    )
    image, numbers = disks.disks(10, 2)
    result = segfcm.segment(3000 - image, 2, init="fixed:2700,2900", borders="dark")
    assert disks.area_ratios(result.labels == 1, numbers) == pytest.approx(1, abs=0.1)


def test_borders_show_no_seam(monkeypatch):
    image = disks.disks(10, 2)[0]
    whole = segfcm.segment(image, preset="fluorescence").labels
    monkeypatch.setattr("segfcm._steps.borders._TILE_SIDES", {2: (1, 1, 37, 41)})
    assert np.array_equal(segfcm.segment(image, preset="fluorescence").labels, whole)


def foci(count, sigma, shape=(140, 140), glow=600):
    """So many spots in a ring, in a nucleus with a diffuse signal."""
    places = np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) / 2
    light = ndimage.gaussian_filter(glow * (np.linalg.norm(places, axis=-1) < 45.0) * 1.0, 1.5)
    for at in range(count):
        middle = [0] * (len(shape) - 2) + [30 * f(2 * np.pi * at / count) for f in (np.sin, np.cos)]
        light += (500 + 60 * at) * np.exp(-np.square(places - middle).sum(axis=-1) / 2 / sigma**2)
    return RANDOM(count).poisson(100 + light)


@pytest.mark.parametrize("sigma", [1, 2, 3.5])
@pytest.mark.parametrize("count", [1, 9])
def test_spots_of_any_size_are_counted(count, sigma):
    assert pieces(segfcm.segment(foci(count, sigma), preset="spots")) == count


@pytest.mark.parametrize("glow", [0, 600, 20_000])
def test_diffuse_signal_and_hot_pixels_are_no_spots(glow):
    image = foci(0, 1, glow=glow)
    image[20, 20] = image[70, 75] = 60_000
    assert pieces(segfcm.segment(image, preset="spots")) == 0


def test_spots_in_a_volume():
    volume = foci(7, 1.5, (20, 110, 110))
    result = segfcm.segment(volume, preset="spots")
    assert pieces(result) == 7
    assert np.array_equal(segfcm.segment(volume, **result.settings).labels, result.labels)


def stains(image):
    return segfcm.segment(as_bytes(image), preset="ihc", channel_axis=-1)


def test_a_tile_without_glass_has_the_labels_of_its_slide():
    image, truth = specimens.ihc()
    assert np.mean(stains(image[:, 80:]).labels == stains(image).labels[:, 80:]) > 0.995
    for label in (2, 3):
        field = RANDOM(0).normal(np.median(image[truth == label], axis=0), 2, (64, 64, 3))
        assert (stains(field).labels == label).all()


def test_soot_is_no_dab_and_neither_is_a_dim_lamp():
    """Soot covers a tenth of the field."""
    image = specimens.ihc(dab=0, glass=False)[0]
    soot = ndimage.gaussian_filter(1.0 * (specimens.field((160, 200), 2, RANDOM(1)) > 1.3), 0.6)
    assert (
        stains(image * (1 - 0.95 * soot[..., None]) + RANDOM(0).normal(0, 2, image.shape)).shares[2]
        < 1
    )
    dim = stains(0.5 * image)
    assert dim.shares[2] == 0
    assert "white cannot be known" in dim.warnings[0]


@pytest.mark.parametrize("preset", ["fluorescence", None])
def test_a_scale_bar_takes_no_class(preset):
    numbers = specimens.disks((240, 300), 7, RANDOM(0))
    numbers[(numbers % 4 > 0) | np.isin(numbers, numbers[180:])] = 0
    picture = Image.fromarray(
        as_bytes(RANDOM(0).poisson(3 + ndimage.gaussian_filter(35.0 * (numbers > 0), 1)))
    )
    pen = ImageDraw.Draw(picture)
    pen.rectangle((190, 220, 280, 226), 255)
    pen.text((205, 198), "50 um", 255, font_size=18)
    result = segfcm.segment(np.asarray(picture), 2, preset=preset)
    assert ndimage.label(result.labels[:190] == 2)[1] == ndimage.label(numbers)[1]


def test_a_dark_surround_does_not_turn_the_lines_bright():
    image, truth = specimens.lines()
    is_seen = np.hypot(*(np.indices(image.shape) - 120)) < 115
    result = segfcm.segment(
        as_bytes(RANDOM(0).normal(np.where(is_seen, image, 3), 1)), preset="lines"
    )
    assert np.mean(segfcm.score(result.labels, truth, is_seen).dice) > 80


def test_the_real_assays(data):
    dapi, gfp = (iio.imread(data / f"faults/real/A12_{name}.png") for name in ("dapi", "gfp"))
    found = nuclei(segfcm.segment(dapi, preset="fluorescence"))
    assert len(found) > 500
    assert np.median(found.table["pixels"]) < 240
    rings = expand_labels(found.labels, 4) * (found.labels == 0)
    own, around = (ndimage.mean(gfp, each, np.unique(rings)[1:]) for each in (found.labels, rings))
    assert np.median(own / around) == pytest.approx(0.9, abs=0.04)
