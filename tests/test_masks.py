"""What `--mask auto` leaves out, and what it keeps."""

from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import specimens
import zarr
from images import as_bytes, noisy

import segfcm
from segfcm._image.thumbnail import overview_strides

RANDOM = np.random.default_rng


def dice(labels, truth):
    return min(segfcm.score(labels, truth, truth).dice)


def framed(value=255, noise=0):
    image, truth = noisy((120, 140), 2, 0.1)
    inside = np.pad(truth, 18)
    frame = RANDOM(1).normal(value, noise, inside.shape)
    return as_bytes(np.where(inside, np.pad(image, 18), frame)), inside


def with_strip():
    image, truth = noisy((120, 140), 2, 0.1)
    strip = np.zeros((24, 140))
    strip[8:16, 10:130] = 255 * (np.arange(120) % 8 < 3)
    return as_bytes(np.vstack([image + 110, strip])), np.pad(truth, ((0, 24), (0, 0)))


def core(shape=(220, 220)):
    """A porous cylinder in noisy air, inside the zeros of its reconstruction."""
    pores = specimens.field(shape, 2.5, RANDOM(0)) > 1.1
    radius = np.hypot(*np.indices(shape)[-2:] - shape[-1] / 2) / (shape[-1] / 2)
    truth = (2 - pores) * (radius < 0.8)
    image = RANDOM(1).normal(np.where(truth == 2, 140, 40), 6) * (radius < 0.97)
    return as_bytes(image), truth


SURROUNDED = {
    "a white frame": framed,
    "a scanner's bed": lambda: framed(210, 3),
    "an information strip": with_strip,
    "air": core,
    "air around a volume": lambda: core((12, 120, 120)),
}


@pytest.mark.parametrize("name", SURROUNDED)
def test_a_surround_gets_a_warning_and_the_automatic_mask_leaves_it_out(name):
    image, truth = SURROUNDED[name]()
    plain, masked = segfcm.segment(image, 2, preset="plain"), segfcm.segment(image, 2, "auto")
    assert plain.labels.all()
    others = [warning for warning in plain.warnings if "is saturated" not in warning]
    assert ['mask="auto"' in warning for warning in others] == [True]
    assert np.mean((masked.labels > 0) == (truth > 0)) > 0.98
    assert dice(masked.labels, truth * (masked.labels > 0)) > 97
    assert masked.warnings == []


@pytest.mark.parametrize("name", ["a white frame", "air"])
def test_the_automatic_mask_in_blocks_and_from_a_coarse_overview(cli, monkeypatch, name):
    image, truth = SURROUNDED[name]()
    np.save("a.npy", image)
    monkeypatch.setattr(overview_strides, "__defaults__", (6000,))
    cli("segment a.npy -k 2 --mask auto -o a.zarr --block-size 50")
    assert np.mean(zarr.open("a.zarr")[...] == truth) > 0.975


@pytest.mark.parametrize("name", ["fluorescence", "stain", "page", "color", "lines"])
def test_the_automatic_mask_keeps_all_of_an_image_without_a_surround(name):
    image, truth = getattr(specimens, name)()
    assert segfcm.segment(image, 2, "auto", -1 if image.ndim == 3 else None).labels.all()
    assert truth.all()


def test_a_zero_background_stays_a_class_unless_it_is_masked():
    image, truth = noisy((100, 100))
    result = segfcm.segment(np.pad(image, 30), 4)
    assert np.mean(result.labels == np.pad(truth, 30) + 1) > 0.99


def test_a_small_mask_in_a_large_image_is_not_taken_for_noise():
    image = np.tile(noisy((50, 50), 2, pattern="halves")[0], (20, 20))
    mask = np.zeros(image.shape, bool)
    mask[:40, :40] = mask[-40:, -40:] = True
    assert segfcm.segment(image, 2, mask).warnings == []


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


def test_the_automatic_mask_finds_a_dish_and_trims_its_wall():
    image, colonies = specimens.dish()
    labels = segfcm.segment(image, 2, "auto").labels
    assert 0.45 < np.mean(labels > 0) < 0.54
    assert np.mean((labels == 2) == colonies) > 0.995


def test_a_folder_decides_once_whether_it_has_a_surround(cli):
    Path("in").mkdir()
    for seed, wall in enumerate((1, 1, 0)):
        iio.imwrite(f"in/{seed}.png", specimens.dish(seed=seed, wall=wall)[0])
    records = cli("segment in -k 2 --mask auto --json").records
    assert [sum(record["counts"]) for record in records] == pytest.approx([48_500] * 3, rel=0.05)
    one_dish = [specimens.dish(seed=seed, wall=seed == 0)[0] for seed in range(5)]
    assert all(result.labels.all() for result in segfcm.segment_batch(one_dish, 2, ["auto"] * 5))


def test_the_automatic_mask_drops_a_strip_that_is_not_exactly_flat():
    image = specimens.lines()[0]
    image[200:] = as_bytes(np.random.default_rng(0).normal(12, 1, (40, 240)))
    image[210:225, 20:220:6] = 250
    inside = segfcm.segment(image, 2, "auto").labels > 0
    assert inside[:198].all()
    assert not inside[200:].any()
