"""Choosing, fitting and predicting, each by itself, and what passes between them."""

import json
import sys
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import specimens
import tifffile
import zarr
from images import as_bytes, color, gray, noisy, phantom, strokes
from PIL import Image

import segfcm
from segfcm._arguments import as_image
from segfcm._choose.plan import choose
from segfcm._fit.model import fit
from segfcm._image_set import ImageSet
from segfcm._io import models
from segfcm._io.memory import parse_size
from segfcm._predict.result import predict
from segfcm._settings import Settings

FIXTURES = Path(__file__).parent / "fixtures"


def pixels(values):
    return as_image(values, None, None, None)[0]


def test_a_plan_serves_another_image_and_a_fit_ends_with_the_final_classes():
    first, (second, truth) = specimens.fluorescence()[0], specimens.fluorescence(seed=1)
    plan = choose(ImageSet([pixels(first)]), Settings.of(preset="fluorescence"))
    assert [step.name for step in plan.steps if step.is_open] == ["log", "bright"]
    model = fit(plan, ImageSet([pixels(second * 3.0)]))
    assert model.classifier.fixed and not any(step.is_open for step in model.steps)
    result = predict(model, pixels(second * 3.0))
    assert np.array_equal(result.centers, model.classes.values)
    assert np.mean(result.labels[0, 0] == truth) > 0.97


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


def test_compare_and_segment_take_the_same_k(cli):
    Image.fromarray(gray((96, 96), classes=4, noise=0.05)).save("a.png")
    for preset, classes in (("plain", 4), ("page", 2)):
        record = cli(f"segment a.png --preset {preset} --json").record
        row = cli(f"compare a.png --preset {preset} --json").record
        assert record["classes"] == row["settings"]["classes"] == classes
        assert ("runner_up" in record) == (preset == "plain")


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


def test_a_trained_gray_model_says_that_it_drops_the_color():
    image, truth = noisy()
    model = segfcm.fit([image], scribbles=[strokes(truth)])
    assert "its brightness was used" in model.predict(color(), channel_axis=-1).warnings[0]


@pytest.mark.parametrize("how", ["scribbles", "balanced", "u01", "joint", "preset"])
def test_saving_and_loading_changes_nothing(tmp_path, how):
    image, truth = noisy()
    both = np.stack([image, image if how == "u01" else 1000 * noisy(seed=0, noise=0.2)[0]])
    given = {"scribbles": {"scribbles": [strokes(truth)]}, "preset": {"preset": "fluorescence"}}
    model = segfcm.fit([both], 3, channel_axis=0, **given.get(how, {"scale": how}))
    model.save(tmp_path / "m.json")
    loaded = segfcm.Model.load(tmp_path / "m.json")
    assert loaded._fitted.intake == model._fitted.intake
    assert models.as_stored(loaded._fitted) == models.as_stored(model._fitted)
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
        assert "no finite number" in refusal(cli, text, path, float("inf"))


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


def test_a_model_of_version_4_still_applies():
    image, truth = specimens.stain(seed=5)
    result = segfcm.Model.load(FIXTURES / "model-v4.json").predict(image, channel_axis=-1)
    assert np.mean(result.labels == truth) > 0.97


def test_priors_in_separate_files_count_in_the_estimate_of_memory(cli):
    tifffile.imwrite("a.tif", gray((300, 300)))
    for number in range(10):
        tifffile.imwrite(f"{number}.tif", np.ones((300, 300), np.float32))
    priors = ",".join(f"{number}.tif" for number in range(10))
    (message,) = cli(f"segment a.tif --priors {priors} --max-memory 6M", status=1).errors
    need = parse_size(message.split(" need ")[1].split(" of ")[0])
    assert need > 300 * 300 * 10 * (4 + 4 + 4), "the maps, their stack, and the memberships"


def test_blocks_need_the_halo_of_the_penalty(cli):
    np.save("a.npy", noisy((96, 96), 2, noise=0.6)[0])
    line = "segment a.npy --model pmfcm --init fixed:60,100 --gamma 0.2 --scale from:0:160"
    cli(line)
    cli(line, "-o", "a.zarr", "--block-size", 8)
    assert np.mean(zarr.open("a.zarr")[...] == np.load("labels/a.npy")) > 0.998


def test_the_accuracy_on_strokes_leaves_out_whole_strokes():
    """Each stroke has a level of its own, which says nothing about any other stroke."""
    random = np.random.default_rng(0)
    image = np.kron(random.uniform(0, 255, (4, 4, 3)), np.ones((40, 40, 1)))
    marks = np.kron(1 + np.indices((4, 4)).sum(axis=0) % 2, np.pad(np.ones((8, 8), int), 16))
    noisy_image = image + random.normal(0, 1, image.shape)
    assert segfcm.segment(noisy_image, scribbles=marks, channel_axis=-1).stroke_accuracy < 75


def test_the_help_fits_on_a_screen_and_names_the_rest(cli):
    short, every = (cli(f"segment {flag}").out for flag in ("--help", "--help-all"))
    assert len(short.splitlines()) <= 40
    assert "--help-all" in short and "segfcm segment scan.png" in short
    assert "--kernel-beta" in every and "--kernel-beta" not in short


def test_a_terminal_gets_the_settings_only_on_request(cli, monkeypatch):
    np.save("a.npy", gray())
    assert "settings: " in cli("segment a.npy -k 3").out
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert "settings: " not in cli("segment a.npy -k 3").out
    assert "settings: " in cli("segment a.npy -k 3 --verbose").out


def test_segment_and_measure_print_sizes_alike(cli):
    np.save("a.npy", gray())
    printed = cli("segment a.npy -k 3 --spacing 0.123456789um").out
    sizes = [line.split()[2] for line in printed.splitlines()[2:5]]
    assert [line.split()[3] for line in cli("measure labels").out.splitlines()[1:]] == sizes
