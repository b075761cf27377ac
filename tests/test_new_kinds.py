"""Texture, stains, whole objects, and knowing when a result is wrong."""

import imageio.v3 as iio
import numpy as np
import pytest
import specimens
from conftest import ROOT
from images import as_bytes, noisy, strokes
from scipy import ndimage

import segfcm

RANDOM = np.random.default_rng


def pieces(region):
    return ndimage.label(region, np.ones((3,) * region.ndim))[1]


def weaves(count=3, side=240):
    """Bands of one brightness and one fineness, which differ only in direction."""
    y, x = np.indices((side, side))
    truth = y * count // side
    angle = truth * np.pi / count
    return RANDOM(0).normal(np.sin(y * np.sin(angle) + x * np.cos(angle)), 0.4), truth + 1


def test_texture_tells_directions_apart_and_auto_finds_it_for_more_classes():
    image, truth = weaves()
    result = segfcm.segment(image, 3)
    assert result.preset == "texture"
    assert segfcm.score(result.labels, truth).sa > 95


def test_texture_numbers_the_smoothest_first_only_when_it_is_named():
    image, truth = specimens.texture()
    image = 255 - image  # the smooth band is now the brighter
    assert np.mean(segfcm.segment(image, preset="texture").labels == truth) > 0.96
    assert np.mean(segfcm.segment(image, 2).labels == 3 - truth) > 0.96


def test_texture_in_a_volume_with_thick_slices():
    truth = 1 + (np.indices((12, 96, 96))[2] >= 48)
    volume = RANDOM(0).normal(0, np.array([0, 1, 4])[truth])
    labels = segfcm.segment(volume, preset="texture", spacing=(4, 1, 1)).labels
    assert np.mean(labels == truth) > 0.95


@pytest.mark.parametrize("dab", [0, 0.3, 0.9])
@pytest.mark.parametrize("glass", [True, False])
def test_ihc_gives_each_stain_its_label_even_if_another_is_missing(dab, glass):
    image, truth = specimens.ihc(dab, glass)
    result = segfcm.segment(image, preset="ihc", channel_axis=-1)
    assert np.mean(result.labels == truth) > 0.97
    assert dab or result.counts[2] == 0
    again = segfcm.segment(image, channel_axis=-1, **result.settings)
    assert np.array_equal(again.labels, result.labels)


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


def test_reliability_falls_as_classes_overlap_and_a_low_one_names_the_next_step():
    results = [
        segfcm.segment(noisy((96, 96), 2, noise)[0], 2, model="mfcm") for noise in (0.05, 0.3, 1.5)
    ]
    high, middle, low = (result.reliability for result in results)
    assert 100 >= high > middle > 50 > low >= 0
    assert [bool(result.warnings) for result in results] == [False, False, True]
    assert "segfcm paint" in results[2].warnings[0]


def test_a_smooth_field_that_is_cut_in_two_is_unreliable(cli):
    np.save("a.npy", specimens.field((160, 160), 6, RANDOM(0)))
    done = cli("segment a.npy -k 2 --preset plain --json --report r.csv")
    assert done.record["reliability"] < 50
    assert "reliability is only" in done.err and "--scribbles" in done.err


def test_every_kind_of_result_has_a_reliability(cli):
    image, truth = noisy((96, 96))
    np.save("a.npy", image)
    found = [
        segfcm.segment(image, scribbles=strokes(truth)).reliability,
        segfcm.fit([image, image.T], 3).predict(image).reliability,
        segfcm.cluster(image.reshape(-1, 1), 3).reliability,
        cli("segment a.npy -k 3 -o a.zarr --block-size 40 --json").record["reliability"],
    ]
    assert min(found) > 75


def test_compare_ranks_a_plain_bright_object_by_the_score_of_auto(cli):
    y, x = np.indices((160, 160))
    np.save("a.npy", RANDOM(0).normal(60 + 100 * (np.hypot(y - 80, x - 70) < 45), 8))
    rows = cli("compare a.npy -k 2 --preset lines,page,plain,texture --json").records
    assert rows[0]["preset"] == "plain"
    assert [row["score"] for row in rows] == sorted((row["score"] for row in rows), reverse=True)
    assert rows[0]["xie_beni"] > 0


def test_the_automatic_mask_keeps_a_photograph_with_one_object_in_the_sky():
    y, x = np.indices((200, 260))
    sky = 90 + 0.25 * y + 6 * specimens.field(y.shape, 25, RANDOM(0))
    image = RANDOM(1).normal(sky + 90 * (np.hypot(y - 90, x - 120) < 30), 2)
    result = segfcm.segment(image, 2, "auto")
    assert result.labels.all()
    assert "kept all" in result.reasons[0]


def test_the_automatic_mask_keeps_fragments_and_counts_what_it_drops():
    inside = np.zeros((200, 260), bool)
    inside[20:180, 20:170] = inside[40:64, 200:224] = True
    image = as_bytes(noisy(inside.shape, 2, 0.1)[0]) * inside
    image[150:153, 190:240] = 255  # a scale bar
    result = segfcm.segment(image, 2, "auto")
    assert np.array_equal(result.labels > 0, inside)
    assert f"left out {100 * np.mean(~inside):.1f}%" in result.reasons[0]
    assert "1 small piece" in result.reasons[0]


@pytest.mark.parametrize("value", [0, 255])
def test_the_automatic_mask_leaves_out_unscanned_tiles_but_not_a_clipped_highlight(value):
    image, (y, x) = as_bytes(noisy((256, 256), 2, 0.1)[0]), np.indices((256, 256))
    scanned = np.ones(image.shape, bool)
    scanned[64:128, 64:128] = scanned[128:192, 96:160] = False
    image[~scanned | (np.hypot(y - 60, x - 200) < 35)] = value
    assert np.array_equal(segfcm.segment(image, 2, "auto").labels > 0, scanned)


@pytest.mark.parametrize("name", ["clouds/images/B3.png", "cracks/images/024.png"])
def test_the_automatic_mask_keeps_real_photographs(data, name):
    image = iio.imread(data / "real" / name)
    assert segfcm.segment(image, 2, "auto", -1 if image.ndim == 3 else None).labels.all()


@pytest.mark.parametrize("name", ["016", "024"])
def test_a_crop_or_a_flip_leaves_the_preset(data, name):
    image = iio.imread(data / f"real/cracks/images/{name}.png")
    views = image, image[3:, 3:], image[:, ::-1], image[::-1]
    assert {segfcm.segment(view, 2, channel_axis=-1).preset for view in views} == {"lines"}
