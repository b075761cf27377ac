"""A folder is one job: each label means the same in every image."""

import csv
import json
import os
import subprocess
import time
from pathlib import Path

import experiments
import imageio.v3 as iio
import numpy as np
import pytest
import specimens
from images import SEGFCM, as_bytes, noisy, strokes
from scipy import ndimage

import segfcm
from segfcm._batch import sample
from segfcm._cli.results import ResultPrinter
from segfcm._run import executor, shared_model

FIXTURES = Path(__file__).parent / "fixtures"
RANDOM = np.random.default_rng


def well(count, seed=0, gain=1):
    """So many nuclei under a lamp's haze, and their truth."""
    random, (y, x) = RANDOM(seed), np.indices((192, 192))
    light = np.zeros(y.shape)
    for place in random.permutation(36)[:count]:
        row, column = 32 * np.array(divmod(place, 6)) + random.uniform(13, 19, 2)
        light[np.hypot(y - row, x - column) < 8] = random.uniform(600, 1100)
    haze = 200 + 50 * np.exp(-((y - 96) ** 2 + (x - 96) ** 2) / 90**2)
    image = random.poisson(gain * (ndimage.gaussian_filter(light, 0.7) + haze))
    return image.astype(np.uint16), 1 + (light > 0)


def write(images, folder="in"):
    Path(folder).mkdir(exist_ok=True)
    for number, image in enumerate(images):
        np.save(f"{folder}/{number:02}.npy", image)


def labels(folder="labels"):
    return [np.load(path) for path in sorted(Path(folder).glob("*.npy"))]


def dice(found, truth):
    return np.mean(segfcm.score(found, truth, as_numbered=True).dice)


@pytest.mark.parametrize("flags", ["-k 2", "--preset fluorescence", "-k 2 --save-model m.json"])
def test_empty_wells_stay_empty_and_steer_nothing(cli, flags):
    counts = [0] * 12 + [15, 20, 9] + [0] * 3
    write(well(count, seed)[0] for seed, count in enumerate(counts))
    cli(f"segment in {flags}")
    assert [ndimage.label(each == 2)[1] for each in labels()] == counts


def test_an_empty_well_alone_gets_a_warning_which_measure_repeats(cli):
    np.save("a.npy", well(0)[0])
    assert "nothing was found" in cli("segment a.npy --preset fluorescence").err
    assert "nothing was found" in cli("measure labels/a.npy").err
    assert segfcm.segment(well(1)[0], preset="fluorescence").warnings == []


def test_one_line_says_what_is_shared_and_named_models_share_nothing(cli):
    write(well(12, seed)[0] for seed in range(3))
    said = cli("segment in -k 2").err
    assert said.count("--batch separate") == 1
    assert "share -k 2" in said
    for flags in ("--model pkmfcm", "--batch separate"):
        assert "share" not in cli(f"segment in -k 2 {flags}").err


def rocks(gains=(1, 1.4, 0.7, 1, 1.25)):
    """Three classes at several exposures. The last two images lack the brightest."""
    for seed, gain in enumerate(gains):
        image, truth = noisy((128, 128), 3 if seed < 3 else 2, 0.12, seed=seed)
        yield gain * image, truth


@pytest.mark.parametrize("k", [3, None])
def test_each_image_has_its_own_exposure_and_none_of_a_class_that_it_lacks(k):
    images, truths = zip(*rocks(), strict=True)
    results = segfcm.segment_batch(images, k)
    for image, truth, result in zip(images, truths, results, strict=True):
        assert np.mean(result.labels == truth) > 0.99
        assert result.reliability > 80
        assert np.array_equal(segfcm.segment(image, **result.settings).labels, result.labels)
    assert segfcm.segment_batch(images, 3, batch="separate")[3].counts[2] > 0


def test_a_much_noisier_image_keeps_its_own_filters():
    pairs = [noisy((160, 160), 3, noise, seed=0) for noise in (0.2, 0.2, 0.2, 0.25, 1)]
    images = [as_bytes(image) for image, _ in pairs]
    together, alone = segfcm.segment_batch(images, 3)[-1], segfcm.segment(images[-1], 3)
    assert together.settings["filter"] == alone.settings["filter"]


def test_colors_keep_their_labels_whichever_is_the_darker():
    pairs = [specimens.color(seed=seed) for seed in range(4)]
    images = [
        as_bytes(image * np.where(truth == 2, factor, 1)[..., None])
        for (image, truth), factor in zip(pairs, (1.1, 1.1, 1.1, 0.8), strict=True)
    ]
    results = segfcm.segment_batch(images, 2, channel_axis=-1, preset="color")
    for image, (_, truth), result in zip(images, pairs, results, strict=True):
        assert dice(result.labels, truth) > 93
        again = segfcm.segment(image, channel_axis=-1, **result.settings)
        assert np.mean(again.labels == result.labels) > 0.9999
    alone = segfcm.segment(images[3], 2, channel_axis=-1, preset="color")
    assert dice(alone.labels, pairs[3][1]) < 10


def test_an_unlike_image_is_done_by_itself_with_a_warning(cli):
    page = specimens.page()[0]
    write([*(well(14, seed)[0] for seed in range(4)), page, page[..., 0]])
    records = cli("segment in -k 2 --json").records
    assert ["unlike" in str(record["warnings"]) for record in records] == [False] * 4 + [True] * 2
    cli("segment in -k 2 --batch separate -o apart/")
    assert all(map(np.array_equal, labels()[4:], labels("apart")[4:]))


def test_unrelated_images_share_nothing(cli):
    write([well(14)[0], specimens.page()[0], noisy((20, 40, 40), 2)[0]])
    assert "each is segmented by itself" in cli("segment in -k 2").err
    cli("segment in -k 2 --batch separate -o apart/")
    assert all(map(np.array_equal, labels(), labels("apart")))
    (error,) = cli("segment in -k 2 --batch together --save-model m.json", status=1).errors
    assert "--batch fixed" in error


def test_neither_the_order_nor_the_threads_matter(cli):
    images = [well(5 + seed, seed, 1 + seed % 3)[0] for seed in range(12)]
    write(images)
    names = sorted(map(str, Path("in").iterdir()))
    cli("segment -k 2 --threads 1", *names)
    cli("segment -k 2 --threads 2 -o other/", *names[::-1])
    assert all(map(np.array_equal, labels(), labels("other")))
    forward, backward = (segfcm.segment_batch(each, 2) for each in (images, images[::-1]))
    assert [r.settings for r in forward] == [r.settings for r in backward[::-1]]


def test_a_grown_folder_is_labelled_like_the_old_one_and_nothing_is_redone(cli):
    write(well(14, seed)[0] for seed in range(2))
    cli("segment in -k 2")
    for seed in range(6):  # a majority that would decide, if the batch were fitted anew
        np.save(f"in/new{seed}.npy", specimens.page(seed=seed)[0][..., 0])
    np.save("in/well.npy", well(0)[0])
    records = cli("segment in -k 2 --skip-existing --json").records
    assert [bool(record.get("skipped")) for record in records] == [True] * 2 + [False] * 7
    assert all("batch" not in record for record in records)
    assert "unlike" in records[2]["warnings"][0]
    assert records[-1]["counts"][1] == 0
    apart = cli("segment in -k 2 --skip-existing --batch separate --json").records
    assert not any(record.get("skipped") for record in apart)


def test_the_fit_reads_a_bounded_sample_from_all_over(cli, monkeypatch):
    write([noisy((40, 40), 2)[0]] * 60)
    monkeypatch.setattr(sample, "_MOST_READ", 12)
    read, seen = shared_model._JobImages.__getitem__, []
    monkeypatch.setattr(
        shared_model._JobImages, "__getitem__", lambda *given: seen.append(given[1]) or read(*given)
    )
    cli("segment in -k 2 --threads 1")
    assert len(set(seen)) == 12
    assert np.diff([0, *sorted(seen), 60]).max() < 15


def test_a_saved_model_adapts_and_a_fixed_one_warns(cli):
    write(image for image, _ in rocks((1, 1.03, 0.97)))
    image, truth = noisy((128, 128), 3, 0.12, seed=9)
    np.save("later.npy", 1.7 * image)
    cli("segment in -k 3 --batch together --save-model together.json")
    cli("segment in -k 3 --save-model fixed.json")
    done = cli("segment later.npy --load-model together.json --names a,b,c --json")
    assert (done.record["warnings"], done.record["names"]) == ([], ["a", "b", "c"])
    assert np.mean(np.load("labels/later.npy") == truth) > 0.99
    assert "do not fit it" in cli("segment later.npy --load-model fixed.json").err
    cli("segment later.npy --load-model fixed.json --batch together", status=2)
    cli("segment later.npy --load-model together.json -o a.zarr --block-size 50")
    model = segfcm.fit(map(np.load, sorted(Path("in").iterdir())), 3, batch="together")
    assert np.mean(model.predict(1.7 * image).labels == truth) > 0.99


@pytest.mark.parametrize("batch", ["fixed", "together"])
def test_a_model_of_slices_labels_their_stack(batch):
    images = [image for image, _ in rocks((1, 1.05, 0.95))]
    model, mask = segfcm.fit(images, 3, batch=batch), np.ones((4, 128, 128), bool)
    mask[3] = False
    result = model.predict(np.array([*images, images[0]]), mask)
    assert np.array_equal(result.labels[:3], [model.predict(image).labels for image in images])
    assert result.counts == np.bincount(result.labels.ravel())[1:].tolist()
    assert np.allclose(result.memberships.sum(axis=0), mask, atol=1e-4)


def test_slices_that_lie_far_apart_are_not_neighbors():
    far = np.array([noisy((96, 96), 3, 0.2, seed=seed)[0] for seed in range(5)])
    result = segfcm.segment(far, 3)
    assert "separate-slices" in result.settings["filter"]
    assert np.array_equal(segfcm.segment(far, **result.settings).labels, result.labels)
    assert "separate" not in segfcm.segment(noisy((20, 60, 60), 3, 0.2)[0], 3).settings["filter"]


@pytest.mark.parametrize("radius", [4, 12])
def test_a_saturated_speck_does_not_darken_a_trained_models_image(radius):
    image, truth = well(20)
    model = segfcm.fit([image], scribbles=[strokes(truth, 6)])
    image, truth = well(20, seed=1)
    speck = np.hypot(*(np.indices(image.shape) - 96)) < radius
    result = model.predict(np.where(speck, 4095, image))
    assert np.mean(segfcm.score(result.labels, truth, ~speck).dice) > 96
    assert result.warnings == []
    assert "unlike the images" in model.predict(specimens.page()[0][..., 0]).warnings[0]


def test_a_trained_model_keeps_its_shares_on_a_pale_slide(tmp_path):
    image, truth = specimens.ihc()
    segfcm.fit([image], scribbles=[strokes(truth, 6)], channel_axis=-1).save(tmp_path / "m.json")
    image, truth = specimens.ihc(seed=1)
    pale = as_bytes(245 * (image / 245) ** 0.6)
    result = segfcm.Model.load(tmp_path / "m.json").predict(pale, channel_axis=-1)
    assert result.shares == pytest.approx(100 * np.bincount(truth.ravel())[1:] / truth.size, abs=2)


def test_a_cluster_gives_the_same_labels_and_reports_when_a_worker_is_killed(cli):
    from distributed import LocalCluster

    write(well(seed % 9, seed)[0] for seed in range(40))
    Path("in/broken.png").write_text("x")
    line = "segment in -k 2 --json --skip-existing -o"
    expected = cli(f"{line} local/", status=1).records
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        words = [*SEGFCM, *line.split(), "far/", "--scheduler", cluster.scheduler_address]
        child = subprocess.Popen(words, stdout=subprocess.PIPE)
        while len(list(Path("far").glob("[0-9]*.npy"))) < 4 and child.poll() is None:
            time.sleep(0.01)
        os.kill(cluster.workers[0].pid, 9)
        assert len(list(Path("far").glob("[0-9]*.npy"))) < 40, "the worker was killed too late"
        records = list(map(json.loads, child.communicate(timeout=300)[0].splitlines()))
        again = cli(f"{line} far/ --scheduler {cluster.scheduler_address}", status=1).records
    assert child.returncode == 1
    for key in ("input", "counts", "settings"):
        assert [r.get(key) for r in records] == [r.get(key) for r in expected]
    assert records[0]["output"] == os.path.join("far", "00.npy")
    assert all(map(np.array_equal, labels("far"), labels("local")))
    assert all(record.get("skipped") for record in again[:-1])


@pytest.mark.parametrize("lost", ["its scheduler", "its last worker"])
def test_a_cluster_that_is_lost_gets_one_line_and_a_report(cli, monkeypatch, lost):
    from distributed import LocalCluster

    Path("in").mkdir()
    for seed in range(12):
        np.save(f"in/{seed:02}.npy", np.random.default_rng(seed).normal(size=(40, 40)))
    monkeypatch.setattr(executor, "_NEW_WORKER_SECONDS", 0.5)
    options = {
        "processes": False,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster:
        add = ResultPrinter.add

        def add_and_lose(results, record):
            add(results, record)
            if record["input"].endswith("01.npy"):
                cluster.sync(
                    cluster.scheduler.close if "scheduler" in lost else cluster.workers[0].close
                )

        monkeypatch.setattr(ResultPrinter, "add", add_and_lose)
        line = (
            f"segment in -k 2 --model mfcm --report r.csv --scheduler {cluster.scheduler_address}"
        )
        (error,) = cli(line, status=1).errors
    assert f"has lost {lost}" in error
    rows = list(csv.DictReader(Path("r.csv").read_text().splitlines()))
    assert (len(rows), rows[1]["classes"], lost in rows[-1]["error"]) == (12, "2", True)


def share_errors(folder, results):
    return [
        np.abs(
            result.shares
            - 100 * np.bincount(truth.ravel(), None, 4)[1:][: len(result.shares)] / truth.size
        ).max()
        for (_, truth), result in zip(folder, results, strict=True)
    ]


@pytest.mark.parametrize("exposure", experiments.EXPOSURES)
@pytest.mark.parametrize("scene", experiments.SCENES)
def test_each_share_of_an_experiment_is_right_down_to_none(scene, exposure):
    folder = experiments.experiment(scene, exposure)
    images = [image for image, _ in folder]
    count, axis = max(truth.max() for _, truth in folder), -1 if scene == "moss" else None
    results = segfcm.segment_batch(images, int(count), channel_axis=axis)
    assert max(share_errors(folder, results)) < 3
    again = segfcm.segment(images[0], channel_axis=axis, **results[0].settings)
    assert np.array_equal(again.labels, results[0].labels)
    if exposure == "one exposure":
        assert len({result.settings["init"] for result in results}) == 1
        assert not any(result.warnings for result in results)


def test_one_positive_well_among_many_controls_is_found():
    folder = experiments.experiment("infection", "one exposure", amounts=(0,) * 30 + (0.5,))
    assert max(share_errors(folder, segfcm.segment_batch([i for i, _ in folder], 2))) < 1


def test_a_saved_model_that_adapts_leaves_a_control_negative(tmp_path):
    images = [
        image
        for image, _ in experiments.experiment("infection", "each its own", amounts=(0.5, 0.3, 0.8))
    ]
    segfcm.fit(images, 2, batch="together").save(tmp_path / "m.json")
    model, later = (
        segfcm.Model.load(tmp_path / "m.json"),
        experiments.experiment("infection", "each its own", 2),
    )
    assert max(share_errors(later, [model.predict(image) for image, _ in later])) < 1


def test_what_may_be_weak_or_missing_gets_a_warning_with_the_flag(cli):
    images = [well(14, seed)[0] for seed in range(6)]
    images[2] = (230 + 0.3 * (images[2] - 230.0) + RANDOM(0).normal(0, 14, (192, 192))).astype("u2")
    write(images)
    records = cli("segment in -k 2 --preset plain --json").records
    assert [bool(record["warnings"]) for record in records] == [at == 2 for at in range(6)]
    assert "--batch separate" in records[2]["warnings"][0]


@pytest.mark.parametrize(
    ("gains", "said"), [((1, 1, 1), "centers are shared"), ((1, 3, 0.3), "exposure of each")]
)
def test_the_summary_says_what_was_shared_and_shows_each_center_once(cli, gains, said):
    write(well(12, seed, gain)[0] for seed, gain in enumerate(gains))
    told = cli("segment in -k 2 --names ground,nuclei").err
    assert said in told
    assert told.count("label 2 (nuclei) is ") == 1


def trays():
    """Green plants on soil. In the last tray they are purple, and darker than the soil."""
    for seed, color in enumerate([(80, 130, 55)] * 4 + [(95, 50, 88)]):
        is_plant = well(20, seed)[1][..., None] == 2
        light = np.exp(RANDOM(seed).normal(0, 0.08, is_plant.shape))
        yield as_bytes(
            np.where(is_plant, color, (104, 81, 62)) * light + RANDOM(9).normal(0, 3, (192, 192, 3))
        )


def test_the_soil_keeps_its_label_and_the_summary_names_the_colors(cli):
    Path("in").mkdir()
    for number, tray in enumerate(trays()):
        iio.imwrite(f"in/{number}.png", tray)
    done = cli("segment in --preset color --names plant,soil --json")
    assert [record["shares"][1] for record in done.records] == pytest.approx([11] * 5, abs=3)
    assert "label 1 (plant) is typically brown" in done.err
    assert "label 2 (soil) is typically green" in done.err


def test_a_map_that_was_made_alone_is_made_again_in_its_folder(cli):
    write(trays())
    line = "--axes yxc --preset color --skip-existing --json"
    assert cli(f"segment in/04.npy {line}").record["shares"][0] < 20
    records = cli(f"segment in {line}").records
    assert not any(record.get("skipped") for record in records)
    assert records[4]["shares"][0] > 80
    assert all(record.get("skipped") for record in cli(f"segment in {line}").records)


def test_classes_that_controls_gave_do_not_outlive_the_first_positive_well(cli):
    folder = experiments.experiment("infection", "one exposure", amounts=(0, 0, 0, 0.5, 0.8))
    write(image for image, _ in folder[:3])
    cli("segment in -k 2")
    write(image for image, _ in folder)
    records = cli("segment in -k 2 --skip-existing --json").records
    assert [record["counts"][1] > 0 for record in records] == [False] * 3 + [True] * 2


@pytest.mark.parametrize(
    ("preset", "level", "ground"),
    [("fluorescence", 60, 1), ("page", 220, 2), (None, 60, 1), (None, 220, 2)],
)
def test_a_lone_image_in_which_nothing_was_found_is_all_background(preset, level, ground):
    image = as_bytes(RANDOM(0).normal(level, 5, (160, 160)))
    result = segfcm.segment(image, 2, preset=preset)
    assert (result.labels == ground).all()
    assert "nothing was found" in result.warnings[0]
    assert np.array_equal(segfcm.segment(image, **result.settings).labels, result.labels)
    assert min(segfcm.segment(image, 2, model="mfcm").shares) > 40


@pytest.mark.parametrize(
    ("kind", "preset"), [("retina", "lines"), ("alloy", "plain"), ("tissue", "stain")]
)
def test_any_half_of_a_real_folder_takes_the_same_preset(data, kind, preset):
    paths = sorted((data / "real" / kind / "images").iterdir())
    for half in (paths[::2], paths[1::2]):
        images = [*map(iio.imread, half)]
        masks = (
            [iio.imread(next(p.parent.parent.glob(f"masks/{p.stem}.*"))) > 0 for p in half]
            if kind == "retina"
            else None
        )
        axis = -1 if images[0].ndim == 3 else None
        assert segfcm.segment_batch(images, 2, masks, axis)[0].preset == preset
