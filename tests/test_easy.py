"""What anyone could label comes out right, however rare its objects, and by whichever route."""

import importlib

import easy
import imageio.v3 as iio
import numpy as np
import pytest
import routes
import specimens
import tifffile
import zarr
from images import as_bytes
from scipy import ndimage

import segfcm
from segfcm._auto import presets
from segfcm._steps.background import Bright

RANDOM = np.random.default_rng


def disks(shape, middles, radius):
    found = np.zeros(shape, bool)
    found[tuple(np.transpose(middles))] = True
    return ndimage.distance_transform_edt(~found) < radius


def photographed(light, noise=8, seed=0):
    blurred = ndimage.gaussian_filter(light.astype(np.float32), 0.8)
    return (blurred + noise * RANDOM(seed).standard_normal(light.shape, np.float32)).astype("i2")


def least_dice(result, truth):
    return min(segfcm.score(result.labels, truth).dice)


@pytest.mark.parametrize(
    ("judged", "seeds"),
    [
        (lambda seed: easy.judged_scene(seed, 2, 500), range(40)),
        (lambda seed: easy.judged_volume(seed, 70), range(10)),
        (easy.judged_folder, range(6)),
    ],
    ids=["pictures", "volumes", "folders"],
)
def test_no_random_easy_scene_is_grossly_wrong(judged, seeds):
    verdicts = [(seed, *verdict) for seed in seeds for verdict in judged(seed)]
    assert len(verdicts) > len(seeds) / 2
    assert [verdict for verdict in verdicts if verdict[-1]] == []


@pytest.mark.parametrize(("preset", "sign"), [("fluorescence", 1), ("stain", -1), ("page", -1)])
def test_one_small_object_is_found_under_its_preset(preset, sign):
    truth = disks((400, 400), [(90, 300)], 7)
    result = segfcm.segment(photographed(500 + sign * 300 * truth), preset=preset)
    assert least_dice(result, 1 + truth) > 85
    assert result.warnings == []


def test_the_printed_settings_repeat_a_fit_around_rare_objects_under_shading():
    truth = disks((500, 500), [(30, 40), (60, 80), (90, 30)], 6)
    image = photographed((2000 - 700 * truth) * np.linspace(0.85, 1.15, 500), 30)
    result = segfcm.segment(image, 2)
    assert least_dice(result, 1 + truth) > 85
    assert np.mean(segfcm.segment(image, **result.settings).labels == result.labels) > 0.9999


@pytest.mark.parametrize("output", ["out.tif", "out.zarr"])
def test_a_few_cells_in_the_corner_of_a_large_picture(cli, output):
    truth = np.zeros((2048, 2048), bool)
    truth[:200, -200:] = disks((200, 200), RANDOM(0).integers(8, 192, (40, 2)), 5)
    tifffile.imwrite("a.tif", photographed(100 + 150 * truth))
    record = cli(f"segment a.tif -k 2 -o {output} --json").record
    assert record["counts"][1] == pytest.approx(truth.sum(), rel=0.15)
    assert record["warnings"] == []


def test_a_few_cells_in_a_store_that_is_only_sampled(cli, monkeypatch):
    for name in ("_MOST_WHOLE", "WIDE_PIXELS"):
        monkeypatch.setattr(f"segfcm._auto.sample.{name}", 200_000)
    monkeypatch.setattr("segfcm._auto.sample._BLOCK_SIDES", {2: (1, 256, 256), 3: (24, 32, 32)})
    truth = disks((96, 160, 160), [(10, 12, 140), (14, 30, 150)], 5)
    zarr.create_array("a.zarr", data=photographed(100 + 150 * truth))
    counts = cli("segment a.zarr -k 2 --json").record["counts"]
    assert counts[1] == pytest.approx(truth.sum(), rel=0.2)


@pytest.mark.parametrize("level", [500, 200], ids=["brightest", "between"])
def test_a_rare_third_class_beside_a_common_second(level):
    truth = 1 + (specimens.field((700, 700), 30, RANDOM(0)) > 0.6)
    rare = disks(truth.shape, [np.argwhere(ndimage.minimum_filter(truth == 1, 60))[5000]], 14)
    image = photographed(np.where(rare, level, 200 * truth - 100))
    assert np.mean(segfcm.segment(image, 3).labels[rare] == (3 if level > 300 else 2)) > 0.85


def test_dirt_takes_no_class_where_the_image_has_its_classes():
    truth = 1 + (specimens.field((300, 300), 12, RANDOM(0)) > 0.3)
    dirt = disks(truth.shape, [(40, 40)], 5)
    assert least_dice(segfcm.segment(photographed(100 * truth + 3000 * dirt), 2), truth) > 95


def test_an_object_in_a_corner_is_not_taken_for_background():
    truth = disks((90, 90), [(0, 0)], 60)
    grain = 1 + 0.2 * specimens.field(truth.shape, 1.5, RANDOM(0))
    image = photographed(30 + 400 * truth * grain, 3)
    assert least_dice(segfcm.segment(image, preset="fluorescence"), 1 + truth) > 95


def test_labels_that_miss_what_stands_out_are_fitted_again(monkeypatch):
    erasing = presets.Preset("fluorescence", "", lambda _: presets.Recipe(bias=(Bright(3),)))
    monkeypatch.setitem(presets.BY_NAME, "fluorescence", erasing)
    truth = disks((200, 200), [(60, 60), (140, 120)], 25)
    result = segfcm.segment(photographed(100 + 300 * truth), preset="fluorescence")
    assert least_dice(result, 1 + truth) > 95
    assert any("missed objects that clearly stand out" in reason for reason in result.reasons)


def test_a_near_tie_names_the_other_preset_and_its_shares(monkeypatch):
    image = specimens.color()[0]
    assert segfcm.segment(image, 2, channel_axis=-1).warnings == []
    monkeypatch.setattr("segfcm._auto.preset_choice._TIE", 100)
    (said,) = segfcm.segment(image, 2, channel_axis=-1).warnings
    other = segfcm.segment(image, 2, channel_axis=-1, preset=said.split('"')[1])
    assert f"{other.shares[0]:.1f}%, {other.shares[1]:.1f}%" in said


@pytest.mark.parametrize("kind", ["tissue", "cracks", "steel", "skin"])
def test_memory_and_a_store_agree_on_hard_images(data, kind):
    image = iio.imread(sorted((data / "real" / kind / "images").iterdir())[0])
    large, classes = routes.mirrored(image, 1500, 1700), 4 if kind == "steel" else 2
    in_memory, in_store = (routes.by_command(large, classes, name) for name in ("x.tif", "x.zarr"))
    assert in_memory[0] == in_store[0]
    assert in_memory[1] == pytest.approx(in_store[1], abs=1)


@pytest.mark.parametrize("batch", ["fixed", "together"])
def test_a_pictures_model_labels_a_volume_alike_in_a_file_and_in_a_store(cli, batch):
    truth = np.array([specimens.field((80, 90), 6, RANDOM(z)) > 0.4 for z in range(5)])
    light = (100 + 80 * truth) * np.linspace(0.7, 1.3, 90) * np.linspace(0.9, 1.1, 5)[:, None, None]
    volume = light + RANDOM(0).normal(0, 6, truth.shape)
    np.save("volume.npy", volume)
    segfcm.fit(list(volume[:3]), 2, batch=batch).save("model.json")
    for output in ("out.npy", "out.zarr --block-size 32"):
        cli(f"segment volume.npy --load-model model.json -o {output}")
    assert np.mean(np.load("out.npy") == 1 + truth) > 0.98
    assert np.mean(zarr.open("out.zarr")[...] == np.load("out.npy")) > 0.999


@pytest.mark.parametrize("positive", [0.03, 0.2, 0.8])
def test_stain_keeps_blue_nuclei_beside_brown_ones(positive):
    image, nuclei, _ = specimens.ki67(positive)
    result = segfcm.segment(image, channel_axis=-1, preset="stain")
    assert least_dice(result, 1 + (nuclei > 0)) > 90


@pytest.mark.parametrize("share", [0.01, 0.02, 0.06])
def test_color_finds_rare_lesions_among_shades_of_green(share):
    random, shape = RANDOM(1), (300, 300)
    spots = specimens.field(shape, 5, random)
    truth = spots > np.quantile(spots, 1 - share)
    green = (70, 130, 50) + specimens.field(shape, 20, random)[..., None] * (10, 0, 10)
    image = ndimage.gaussian_filter(np.where(truth[..., None], (130, 95, 45), green), (1, 1, 0))
    image = as_bytes(image + random.normal(0, 3, image.shape))
    result = segfcm.segment(image, channel_axis=-1, preset="color")
    assert min(result.shares) == pytest.approx(100 * share, rel=0.15)


def test_thin_bone_is_not_too_fat(data):
    folder = data / "faults" / "counts" / "bone_in_roi"
    bone, roi = (tifffile.imread(folder / name) for name in ("bone.tif", "roi.tif"))
    assert segfcm.segment(bone, 2, roi).shares[1] == pytest.approx(22.2, abs=1.5)


def test_thin_strokes_are_not_too_fat():
    y, x = np.indices((160, 160))
    ink = ((x + y // 7) % 11 < 2) | (y % 23 < 2)
    image = as_bytes(
        220 - 190 * ndimage.gaussian_filter(1.0 * ink, 1) + RANDOM(0).normal(0, 3, x.shape)
    )
    assert segfcm.segment(image, 2).shares[0] == pytest.approx(100 * ink.mean(), abs=3)


def screen(bright, radius=5.5):
    """Wells with faint cells. Two of them have `bright` things too."""
    wells = []
    for seed in range(48):
        middles = RANDOM(seed).integers(8, 120, (20, 2))
        light = 100 + 60 * disks((128, 128), middles, 5.5)
        if seed in (10, 30):
            light[disks(light.shape, middles[:bright], radius)] = 1000
        wells.append(photographed(light, 10, seed))
    return wells


@pytest.mark.parametrize("preset", [None, "fluorescence"])
def test_a_screen_has_one_reading_and_names_the_other(preset):
    results = segfcm.segment_batch(screen(8), 2, preset=preset)
    assert [at for at, result in enumerate(results) if result.shares[1] > 0.1] == [10, 30]
    assert "the faint objects count as background" in results[0].warnings[0]


def test_a_bubble_in_a_well_or_two_is_no_hit():
    results = segfcm.segment_batch(screen(1, radius=22), 2)
    assert min(result.shares[1] for result in results) > 7


@pytest.mark.parametrize(("kind", "k", "first"), [("clouds", 2, 7), ("carrots", 3, 5)])
def test_one_more_image_swaps_no_labels(data, kind, k, first):
    images = [*map(iio.imread, sorted((data / "real" / kind / "images").iterdir())[: first + 1])]
    fewer, more = (segfcm.segment_batch(each, k, None, -1) for each in (images[:-1], images))
    for before, after in zip(fewer, more, strict=False):
        assert np.mean(before.labels == after.labels) > 0.8


def test_a_series_from_an_empty_dish_to_a_full_one_is_told_apart_by_texture():
    random, images = RANDOM(0), []
    shares = [0, 0.3, 0.5, 0.7, 0.85, 0.95, 1, 1]
    for share in shares:
        places = specimens.field((256, 256), 16, random)
        cells = places >= np.quantile(places, 1 - share) if share else 0 * places
        phase = ndimage.gaussian_filter(
            cells * (1 + 0.5 * specimens.field(places.shape, 2, random)), 0.8
        )
        halo = phase - ndimage.gaussian_filter(phase, 3)
        images.append(as_bytes(120 - 60 * halo + random.normal(0, 2.5, places.shape)))
    results = segfcm.segment_batch(images, 2)
    assert results[0].preset == "texture"
    assert [max(results[0].shares), max(results[-1].shares)] == pytest.approx([100, 100], abs=2)


def test_clear_stained_objects_keep_their_size():
    numbers = ndimage.label(disks((200, 200), RANDOM(0).integers(15, 185, (8, 2)), 7))[0]
    light = 215 - np.r_[0, RANDOM(1).uniform(62, 88, 8)][numbers]
    result = segfcm.segment(photographed(light, noise=2), preset="stain")
    assert result.counts[0] == pytest.approx(np.count_nonzero(numbers), rel=0.08)


@pytest.mark.parametrize(
    ("kind", "seed"),
    [("scene", 5402), ("folder", 5031), ("folder", 5080), ("folder", 5091)],
    ids=["JPEG blocks", "JPEG blocks in a folder", "three exposures", "a clipped blank"],
)
def test_shared_scenes_that_mislead(data, monkeypatch, kind, seed):
    monkeypatch.syspath_prepend(data.parent / "tools")
    verdicts = getattr(importlib.import_module("scenes"), f"judged_{kind}")(seed)
    assert [wrong for method, wrong, *_ in verdicts if "Otsu" not in method] == [False, False]
