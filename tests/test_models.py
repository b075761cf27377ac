"""`fit`, `Model`, saved models and the estimator."""

import dataclasses
import json
import pickle
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import specimens
import zarr
from images import as_bytes, color, gray, noisy, phantom, strokes
from PIL import Image
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import segfcm
from segfcm._fcm import solve
from segfcm._fcm.objective import KERNELS, WEIGHTS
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
    monkeypatch.setattr("segfcm._auto.warnings.has_structure", lambda _: True)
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
        (json.dumps(STORED | {"centers": [[1], [2], ["x"]]}), "at `$.centers[2][0]`"),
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


@pytest.mark.parametrize("preset", ["plain", "fluorescence"])
def test_a_fit_on_several_images_whose_masks_leave_margins(preset):
    images = [specimens.fluorescence(shape=(150, 170 + s), seed=s)[0] for s in range(3)]
    images = [image * np.linspace(0.5, 1.5, image.shape[1]) for image in images]
    masks = [np.hypot(*(np.indices(image.shape) - 80)) < 60 for image in images]
    model = segfcm.fit(images, 2, masks, preset=preset, bias="gain")
    assert np.array_equal(model.predict(images[1], masks[1]).labels > 0, masks[1])


def test_a_correction_needs_half_of_the_images_whichever_comes_first():
    flat = [phantom("blobs", 3, noise=0.1, seed=seed)[0] for seed in range(4)]
    shaded = [phantom("blobs", 3, noise=0.1, gain=0.3, seed=seed)[0] for seed in range(4)]
    assert segfcm.fit([flat[0], *shaded], 3).settings["bias"].startswith("gain")
    assert segfcm.fit([shaded[0], *flat], 3).settings["bias"] == "none"


def test_a_model_of_pages_takes_the_file_that_it_was_fitted_on(cli):
    pages = [Image.fromarray(specimens.page(seed=seed)[0]).convert("L") for seed in range(3)]
    pages[0].save("book.tif", save_all=True, append_images=pages[1:])
    cli("segment book.tif --preset page --save-model m.json -o fitted")
    assert len(cli("segment book.tif --load-model m.json -o loaded --json").records) == 3
    for name in ("book_001.tif", "book_003.tif"):
        assert np.array_equal(iio.imread(f"fitted/{name}"), iio.imread(f"loaded/{name}"))


def test_a_model_warns_of_the_image_at_hand():
    image, truth = noisy((96, 96))
    noise = np.random.default_rng(0).normal(100, 30, (96, 96))
    for model in (segfcm.fit([image], 3), segfcm.fit([image], scribbles=[strokes(truth)])):
        assert "nothing but noise" in " ".join(model.predict(noise).warnings)
        assert model.predict(image).warnings == []


@pytest.mark.parametrize("how", ["-k 3", "--scribbles marks.png"])
def test_a_model_remembers_its_channels(cli, how):
    image, truth = noisy()
    other = gray(seed=3)
    Image.fromarray(np.dstack([other, other, as_bytes(image)])).save("a.png")
    Image.fromarray(as_bytes(image)).save("blue.png")
    Image.fromarray(strokes(truth)).save("marks.png")
    cli(f"segment a.png --channels 3 {how} --save-model m.json -o fitted.png")
    for name in ("a", "blue"):
        cli(f"segment {name}.png --load-model m.json")
        assert np.mean(iio.imread(f"labels/{name}.png") == iio.imread("fitted.png")) > 0.995
    with pytest.raises(ValueError, match="fitted on channel 3"):
        segfcm.Model.load("m.json").predict(iio.imread("a.png"), channel_axis=-1)


@pytest.mark.parametrize("how", ["scribbles", "balanced", "u01", "joint", "preset"])
def test_saving_and_loading_changes_nothing(tmp_path, how):
    image, truth = noisy()
    both = np.stack([image, image if how == "u01" else 1000 * noisy(seed=0, noise=0.2)[0]])
    given = {"scribbles": {"scribbles": [strokes(truth)]}, "preset": {"preset": "fluorescence"}}
    model = segfcm.fit([both], 3, channel_axis=0, **given.get(how, {"scale": how}))
    model.save(tmp_path / "m.json")
    loaded = segfcm.Model.load(tmp_path / "m.json")
    loaded.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (tmp_path / "m.json").read_text()
    ours, theirs = (each.predict(both, channel_axis=0).memberships for each in (model, loaded))
    assert np.array_equal(ours, theirs)


def numbers_in(value, path=()):
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from numbers_in(item, (*path, key))
    elif isinstance(value, float):
        yield path


@pytest.mark.parametrize("name", ["model-v1.json", "model-v2-preset.json", "model-v4.json"])
def test_inf_anywhere_in_a_model_gets_a_clear_line(cli, name):
    text = (FIXTURES / name).read_text()
    for path in numbers_in(json.loads(text)):
        if "v4" in name and path[0] == "settings":  # they are not read back
            continue
        assert "fit it anew" in refusal(cli, text, path, float("inf"))


@pytest.mark.parametrize(
    ("name", "path"),
    [
        ("model-v1.json", ("centers", 0, 0)),
        ("model-v1.json", ("settings", "kernel_beta")),
        ("model-v4.json", ("transformed_centers", 1, 0)),
        ("model-v4.json", ("scale", 0, 1)),
        ("model-v4.json", ("objective", "covariances", 0, 0, 0)),
        ("model-v4.json", ("steps", 0, "sigma")),
    ],
)
def test_so_does_a_number_that_is_far_too_large(cli, name, path):
    assert "fit it anew" in refusal(cli, (FIXTURES / name).read_text(), path, 1e200)


def refusal(cli, text, path, number):
    stored = place = json.loads(text)
    for key in path[:-1]:
        place = place[key]
    place[path[-1]] = number
    Path("m.json").write_text(json.dumps(stored))
    (message,) = cli("segment a.npy --load-model m.json", status=1).errors
    assert message.startswith("error: m.json: it is damaged")
    return message


@pytest.mark.parametrize("factor", [1e200, 1e-200])
@pytest.mark.parametrize("preset", ["auto", "fluorescence", "page", "lines", "scribbles"])
def test_values_of_any_size(tmp_path, preset, factor):
    image, truth = noisy((64, 64), 2)
    given = {"scribbles": [strokes(truth)]} if preset == "scribbles" else {"preset": preset}
    usual = segfcm.fit([image], 2, **given).predict(image)
    segfcm.fit([image * factor], 2, **given).save(tmp_path / "m.json")
    result = segfcm.Model.load(tmp_path / "m.json").predict(image * factor)
    assert np.mean(result.labels == usual.labels) > 0.98
    assert result.warnings == usual.warnings


@pytest.mark.parametrize("key", ["weights", "bias", "strength", "features"])
def test_a_model_with_a_damaged_context_is_refused(tmp_path, key):
    stored = json.loads((FIXTURES / "model-v5.json").read_text())
    stored["learned"]["context"][key] = [[1.0]]
    (tmp_path / "model.json").write_text(json.dumps(stored))
    with pytest.raises(ValueError, match=r"model\.json: it is damaged"):
        segfcm.Model.load(tmp_path / "model.json")
