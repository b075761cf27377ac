"""`fit`, `Model`, saved models and the estimator."""

import dataclasses
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import zarr
from images import as_bytes, color, gray, noisy, phantom
from PIL import Image
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import segfcm
from segfcm._solver import solve
from segfcm._solver.objective import KERNELS, WEIGHTS
from segfcm.estimator import FuzzyCMeans

FIXTURES = Path(__file__).parent / "fixtures"
STORED = json.loads((FIXTURES / "model-v1.json").read_text())


def test_fit_predict_save_and_load(cli):
    images, truths = zip(*(noisy((60, 70 + s), noise=0.25, seed=s) for s in range(3)), strict=True)
    mask = np.tri(60, 70, dtype=bool)
    model = segfcm.fit([np.where(mask, images[0], 1e6), *images[1:]], 3, [mask, None, None])
    np.testing.assert_allclose(model.centers.ravel(), [60, 100, 140], atol=3)
    result = model.predict(images[1])
    assert np.mean(result.labels == truths[1]) > 0.98
    assert (result.memberships.shape, result.warnings) == ((3, 60, 71), [])
    assert np.array_equal(model.predict(images[0], mask).labels > 0, mask)
    model.save("model.json")
    np.save("a.npy", images[1])
    cli("segment a.npy --load-model model.json")
    for other in (
        np.load("labels/a.npy"),
        segfcm.Model.load("model.json").predict(images[1]).labels,
        pickle.loads(pickle.dumps(model)).predict(images[1]).labels,
        segfcm.segment(images[1], **model.settings).labels,
    ):
        assert np.array_equal(other, result.labels)


def test_a_model_is_frozen():
    model = segfcm.fit([gray()], 3)
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.centers = None
    with pytest.raises(ValueError, match="read-only"):
        model.centers[0] = 0
    model.predict(gray()).centers[0] = 0
    assert model.centers[0] > 50


@pytest.mark.parametrize(
    ("images", "more", "message"),
    [
        (gray(), {}, "images must be a list"),
        ([], {}, "images must be a list"),
        ([gray()], {"masks": [None, None]}, "masks must be a list"),
        ([gray(), gray((5, 9, 9))], {}, "differ in channels or dimensions"),
        ([np.ones((9, 9))], {}, "all equal"),
    ],
)
def test_bad_arguments_of_fit(images, more, message):
    with pytest.raises(ValueError, match=message):
        segfcm.fit(images, 3, **more)


def test_long_calls_report_their_progress():
    heard = []
    listen = {"progress": lambda *pair: heard.append(pair)}
    model = segfcm.fit([gray(seed=seed) for seed in range(3)], 3, **listen)
    assert heard == [(1, 3), (2, 3), (3, 3)]
    for call in (model.predict, segfcm.segment, segfcm.cluster):
        heard.clear()
        result = call(gray(), **listen)
        assert [done for done, _ in heard] == list(range(1, result.iterations + 1))


def test_auto_solves_the_whole_image_once_also_when_it_holds_the_centers(monkeypatch):
    image, sweeps, sweep = (
        phantom("spots", 3, 96, noise=1.0, gain=0.15)[0],
        [],
        solve.Sweep.__call__,
    )

    def counting(self, state, *rest, **more):
        before, moved = state.iterations, sweep(self, state, *rest, **more)
        sweeps.extend([state.memberships.shape[1]] * (state.iterations - before))
        return moved

    monkeypatch.setattr(solve.Sweep, "__call__", counting)
    result = segfcm.segment(image, 3)
    assert result.settings["init"].startswith("fixed:")
    assert sweeps.count(image.size) == 1 + result.iterations


def with_patches():
    truth = np.tile(np.arange(90) // 30 + 1, (90, 1))
    image = 60 * truth + np.random.default_rng(0).normal(0, 6, truth.shape)
    for at, value in enumerate((1000, 300, 1e12, -60, -1000, -1e12)):
        box = np.s_[5 + 14 * at : 15 + 14 * at, 40:50]
        image[box], truth[box] = value, 3 if value > 0 else 1
    return image, truth


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("scale", ["u01", "n01"])
def test_a_pixel_far_from_all_fixed_centers_gets_the_nearest(kernel, weight, scale):
    image, truth = with_patches()
    model = segfcm.fit([image[:4]], 3, kernel=kernel, weight=weight, scale=scale, gamma=0.01)
    assert np.mean(model.predict(image).labels == truth) > 0.999


def test_so_too_with_a_version_1_model_and_in_blocks(cli):
    image, truth = with_patches()
    np.save("a.npy", image)
    settings = STORED["settings"] | {"scale": "from:40:200", "kernel_beta": 5, "filter": "none"}
    model = STORED | {"centers": [[60], [120], [180]], "settings": settings}
    Path("model.json").write_text(json.dumps(model))
    cli("segment a.npy --load-model model.json")
    cli("segment a.npy --load-model model.json -o a.zarr --block-size 32")
    assert np.array_equal(np.load("labels/a.npy"), truth)
    assert np.array_equal(zarr.open("a.zarr")[...], truth)


UNITS = {"8-bit": gray(), "16-bit": gray().astype(np.uint16) * 257, "0-1": gray() / 255}


@pytest.mark.parametrize("fitted", UNITS)
@pytest.mark.parametrize("given", UNITS)
def test_other_units_get_a_warning_that_names_them(fitted, given):
    warnings = segfcm.fit([UNITS[fitted]], 3).predict(UNITS[given]).warnings
    mixed = segfcm.fit([UNITS[fitted], UNITS[given]], 3).warnings
    assert len(warnings) == len(mixed) == (fitted != given)
    assert all(f"it seems to be {given}, and the model {fitted}" in line for line in warnings)
    assert all(f"({given})" in line and f"({fitted})" in line for line in mixed)


def test_a_shift_gets_a_warning_but_a_blank_frame_does_not():
    image = noisy(classes=2, noise=0.01)[0]
    bright = ((image - 59) * 300).astype(np.uint16)
    blank = np.random.default_rng(0).normal(300, 30, image.shape).astype(np.uint16)
    model = segfcm.fit([bright, blank], 2)
    assert model.warnings == []
    result = model.predict(blank)
    assert (result.counts[1], result.warnings) == (0, [])
    assert "shifted" in segfcm.fit([image], 2).predict(image - 250).warnings[0]


def test_a_saved_model_keeps_the_warnings_and_the_runner_up_of_its_fit(cli):
    Path("in").mkdir()
    for seed in range(2):
        Image.fromarray(gray(seed=seed)).save(f"in/{seed}.png")
    fitted = cli("segment in --save-model model.json --weight-p 1 --json")
    loaded = cli("segment in --load-model model.json --json")
    for outcome in (fitted, loaded):
        assert outcome.err.count("--weight-p has no effect") == 1
        for record in outcome.records:
            assert record["warnings"] == ["--weight-p has no effect with --weight l2"]
            assert record["classes"] == 3 != record["runner_up"]


def test_gray_stored_as_rgb_has_one_channel_in_memory_and_in_blocks(cli):
    Image.fromarray(gray()).convert("RGB").save("a.tif")
    cli("segment a.tif -k 3 --save-model model.json -o memory.npy")
    for flags in ("--load-model model.json", "-k 3", "-k 3 --save-model other.json"):
        record = cli(f"segment a.tif {flags} -o a.zarr --block-size 32 --json").record
        assert np.shape(record["centers"]) == (3, 1)
        assert np.mean(zarr.open("a.zarr")[...] == np.load("memory.npy")) > 0.999


def test_a_color_model_takes_gray_stored_as_rgb(cli):
    Path("in").mkdir()
    Image.fromarray(color()).save("in/a.png")
    Image.fromarray(gray()).convert("RGB").save("in/b.png")
    records = cli("segment in -k 3 --save-model model.json --json --save-corrected").records
    assert [np.shape(record["centers"]) for record in records] == [(3, 3)] * 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (json.dumps(STORED)[:150], "damaged or cut short"),
        ("", "damaged or cut short"),
        ("a,b\n1,2", "not a segfcm model"),
        (json.dumps(STORED | {"centers": [[1], [2]]}), "damaged (it has 2 centers for 3 classes)"),
        (json.dumps(STORED | {"centers": [[1], [2], ["x"]]}), "damaged (its centers"),
        (json.dumps(STORED | {"version": "one"}), "damaged (it lacks a version)"),
        (json.dumps(STORED | {"settings": {"classes": 3}}), "damaged (it lacks weight)"),
        (json.dumps(STORED).replace("1.99", "-1"), "damaged (kernel_beta must be"),
    ],
)
def test_a_bad_model_file_gets_its_cause_named(cli, text, cause):
    Path("model.json").write_text(text)
    np.save("a.npy", gray())
    (message,) = cli("segment a.npy --load-model model.json", status=1).errors
    assert message.startswith("error: model.json: ")
    assert cause in message


def test_a_model_of_volumes_is_refused_for_a_picture():
    with pytest.raises(ValueError, match="but the model was fitted on a volume"):
        segfcm.fit([gray((9, 20, 20))], 3).predict(gray())


def test_a_version_2_model_still_applies():
    image, truth = noisy(noise=0.3, seed=9)
    model = segfcm.Model.load(FIXTURES / "model-v2.json")
    result = model.predict(np.stack([as_bytes(image), 1000 * image]), channel_axis=0)
    assert np.mean(result.labels == truth) > 0.98


def test_the_estimator_passes_the_checks_of_scikit_learn():
    statuses = [check["status"] for check in check_estimator(FuzzyCMeans(), on_skip=None)]
    assert statuses.count("passed") > 40


def test_the_estimator_in_a_pipeline():
    from sklearn.datasets import load_wine

    rows, truth = load_wine(return_X_y=True)
    pipeline = make_pipeline(StandardScaler(), FuzzyCMeans(3, kernel="rbf", scale="none"))
    labels = pipeline.fit_predict(rows)
    assert segfcm.score(labels, truth).sa > 95
    assert np.array_equal(pipeline.predict_proba(rows).argmax(axis=1), labels)
    with pytest.raises(ValueError, match=r"^fuzziness must"):
        FuzzyCMeans(fuzziness=1).fit(rows)
