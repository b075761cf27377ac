"""The presets, their ingredients, and the choice among them."""

import json
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import specimens
import zarr
from images import color, noisy
from PIL import Image
from skimage.color import rgb2lab

import segfcm
from segfcm._settings import PRESETS

FIXTURES = Path(__file__).parent / "fixtures"
LEAST_DICE = {"fluorescence": 94, "stain": 94, "page": 98, "color": 95, "lines": 85}
LEAST_DICE["texture"] = 95
KINDS = pytest.mark.parametrize("preset", LEAST_DICE)


def run(image, truth, **settings):
    """The result, and its mean Dice with the labels as they are numbered."""
    axis = -1 if image.ndim > truth.ndim else None
    result = segfcm.segment(image, channel_axis=axis, **{"classes": int(truth.max())} | settings)
    both = [(result.labels == k, truth == k) for k in range(1, truth.max() + 1)]
    return result, np.mean([200 * (a & b).sum() / (a.sum() + b.sum()) for a, b in both])


def test_every_preset_has_a_specimen():
    assert set(PRESETS) == {"plain", "ihc", "spots", *LEAST_DICE}


@KINDS
@pytest.mark.parametrize("zoom", [0.5, 1, 2])
def test_a_preset_holds_at_any_resolution_where_plain_fails(preset, zoom):
    image, truth = getattr(specimens, preset)(zoom)
    result, dice = run(image, truth, preset=preset)
    assert dice > LEAST_DICE[preset] - 5 * (zoom < 1)
    assert dice > run(image, truth, preset="plain")[1] + 2
    assert result.preset == preset
    # Faint lines in grain lie right at the limit of a low reliability.
    if preset == "lines":
        assert result.reliability > 45
        assert all("its reliability is only" in warning for warning in result.warnings)
    else:
        assert result.warnings == []


@KINDS
def test_its_settings_repeat_its_labels_and_its_centers_are_in_the_inputs_units(preset):
    image, truth = getattr(specimens, preset)()
    result = run(image, truth, preset=preset)[0]
    assert "preset" not in result.settings
    assert np.array_equal(run(image, truth, **result.settings)[0].labels, result.labels)
    for label, center in enumerate(result.centers, 1):
        # The median of n sampled pixels has a rank within 1/2 ± 3/(2√n), at three standard errors.
        slack = 1.5 / np.sqrt(16_384 * np.mean(result.labels == label))
        low, high = np.quantile(image[result.labels == label], (0.5 - slack, 0.5 + slack), axis=0)
        assert np.all((low <= center) & (center <= high))
    assert result.centers[0].sum() < result.centers[1].sum()


@KINDS
def test_a_preset_serves_a_named_model_and_a_mask(preset):
    image, truth = getattr(specimens, preset)()
    mask = np.tri(*truth.shape, 90, dtype=bool)
    spoiled = image.copy()
    spoiled[~mask] = 255
    result, dice = run(spoiled, truth * mask, preset=preset, model="pmfcm", mask=mask)
    assert dice > LEAST_DICE[preset] - 2
    assert result.settings["model"] == "pmfcm"


@KINDS
def test_a_preset_in_a_saved_model_and_in_blocks(cli, preset):
    Path("in").mkdir()
    for seed in range(3):
        image, truth = getattr(specimens, preset)(seed=seed)
        np.save(f"in/{seed}.npy", image)
    records = cli(f"segment in -k 2 --preset {preset} --save-model model.json --json").records
    assert {record["preset"] for record in records} == {preset}
    assert len({json.dumps(record["centers"]) for record in records}) == 1
    assert np.mean(segfcm.score(np.load("labels/2.npy"), truth).dice) > LEAST_DICE[preset] - 2
    cli(f"segment in/2.npy --load-model model.json --preset {preset} -o a.zarr --block-size 64")
    assert np.mean(zarr.open("a.zarr")[...] == np.load("labels/2.npy")) > 0.999
    cli(f"segment in/2.npy -k 2 --preset {preset} -o b.zarr --block-size 64")
    assert np.mean(zarr.open("b.zarr")[...] == run(image, truth, preset=preset)[0].labels) > 0.999


# The page's highlight is a clear class of color too, and nothing in it says that ink is meant.
@pytest.mark.parametrize("preset", [name for name in LEAST_DICE if name != "page"])
def test_auto_chooses_the_preset_and_says_so(cli, preset):
    np.save("a.npy", getattr(specimens, preset)()[0])
    record = cli("segment a.npy -k 2 --json").record
    assert record["preset"] == preset
    out = cli("segment a.npy -k 2").out
    assert 0 < out.index(record["reasons"][0]) < out.index("settings: ")


@pytest.mark.parametrize("dye", [(0, 0, 1), (0.1, 1, 0.2)])
def test_fluorescence_in_color_is_not_taken_for_color(dye):
    image, truth = specimens.fluorescence()
    result, dice = run((image[..., None] * dye / 4).astype(np.uint8), truth)
    assert (result.preset, dice > 94) == ("fluorescence", True)


def test_one_choice_serves_all_the_images_of_a_model():
    images = [specimens.fluorescence(seed=seed)[0] for seed in range(3)]
    model = segfcm.fit([*images, noisy((99, 99), 2)[0]], 2)
    assert model.predict(images[0]).preset == "fluorescence"


@pytest.mark.parametrize("given", [{"init": "50,400"}, {"bias": "none"}, {"model": "pkmfcm"}])
def test_auto_stays_plain_where_a_script_has_given_settings_in_the_inputs_units(given):
    result = run(*specimens.fluorescence(), **given)[0]
    assert result.preset == ("plain" if "model" not in given else None)
    assert "transform" not in result.settings


def test_a_setting_that_is_given_wins_over_the_presets():
    given = {"bias": "none", "filter": "median", "class_size": "equal", "class_spread": "equal"}
    settings = run(*specimens.fluorescence(), preset="fluorescence", **given)[0].settings
    assert (settings["bias"], settings["filter"], settings.get("class_size")) == (
        "none",
        "median",
        None,
    )
    assert settings["transform"].startswith("log:")


def test_bright_lines_and_pale_ink_are_found_too():
    assert run(*specimens.lines(sign=1), preset="lines")[1] > 85
    image, truth = specimens.page()
    assert run(255 - image, 3 - truth, preset="page")[1] > 97


def test_volumes():
    assert run(*specimens.fluorescence(0.6, (70, 100, 100)), preset="fluorescence")[1] > 92
    z, y, x = np.indices((40, 50, 60))
    tube = np.hypot(z - 20 - 6 * np.sin(x / 9), y - 25) < 2.5
    volume = np.random.default_rng(0).normal(3 * tube + y / 10)
    assert run(volume, 1 + tube, preset="lines")[1] > 88


def test_more_than_two_classes():
    image, truth = specimens.color(classes=3)
    assert run(image, truth, preset="color")[1] > 95
    random = np.random.default_rng(0)
    numbers = specimens.disks((200, 200), 8, random)
    truth = 1 + (numbers > 0) * (1 + numbers % 2)
    glow = random.poisson(np.array([0, 0, 100, 600])[truth] + np.linspace(20, 120, 200))
    assert run(glow, truth, preset="fluorescence")[1] > 97
    inks = np.array([(0, 0, 0), (235, 235, 225), (200, 60, 60), (30, 30, 40)])[truth]
    for preset in ("page", "stain"):
        assert run(inks + random.normal(0, 4, inks.shape), 4 - truth, preset=preset)[1] > 94


def test_color_on_a_gray_image_falls_back_with_a_warning():
    result, dice = run(*noisy(classes=2), preset="color")
    assert (result.preset, dice > 99) == ("plain", True)
    assert 'preset="color"' in result.warnings[0]


@pytest.mark.parametrize(
    ("transform", "formula"),
    [
        ("log:50:10", lambda x: np.log1p(np.maximum(x - 50, 0) / 10)),
        ("sqrt:50", lambda x: np.sqrt(np.maximum(x - 50, 0))),
        ("density:250", lambda x: -np.log10(x / 250)),
        ("lab", lambda x: rgb2lab(x / 255)),
        ("chroma", lambda x: rgb2lab(x / 255)[..., 1:]),
        ("chromaticity:20", lambda x: np.log(x + 20) - np.log(x + 20).mean(axis=-1, keepdims=True)),
        ("mix:1/-2/0.5", lambda x: x @ [1, -2, 0.5]),
    ],
)
@pytest.mark.parametrize("dtype", [np.uint8, float])
def test_transforms_follow_their_formulas(cli, transform, formula, dtype):
    np.save("a.npy", color().astype(dtype))
    cli(f"segment a.npy -k 3 --model mfcm --transform {transform} --save-corrected")
    np.testing.assert_allclose(np.load("labels/a_corrected.npy"), formula(color() * 1.0), atol=2e-3)


def test_a_class_may_have_its_own_spread_and_size():
    truth = noisy((160, 160), 2, pattern="spots")[1]
    image = np.random.default_rng(0).normal(np.array([0, 0, 9])[truth], np.array([0, 1, 3])[truth])
    own = run(image, truth, model="mfcm", class_spread="own", class_size="own")
    assert own[1] > run(image, truth, model="mfcm")[1] + 0.5
    spreads, sizes = (
        np.array(own[0].settings[k].split(","), float) for k in ("class_spread", "class_size")
    )
    np.testing.assert_allclose([*spreads, *sizes], [1, 3, 0.99, 0.01], rtol=0.2)


def test_in_color_the_spread_is_a_covariance():
    truth, random = noisy((90, 90), 2)[1], np.random.default_rng(0)
    image = random.normal(0, 14, (90, 90, 1)) + random.normal(0, 1, (90, 90, 2))
    image += truth[..., None] * np.array([30, 40])
    assert run(image, truth, model="mfcm", class_spread="own")[1] > 99.5
    assert run(image, truth, model="mfcm")[1] < 93


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"class_spread": "own", "kernel": "poly"}, "no distance"),
        ({"class_spread": "1,2"}, "class_spread must have a number above 0 for each of 3"),
        ({"class_size": "1,0,1"}, "class_size must have"),
        ({"transform": "lab"}, "needs red, green and blue"),
        ({"preset": "cells"}, "preset must be one of"),
    ],
)
def test_ingredients_that_cannot_work(given, message):
    with pytest.raises(ValueError, match=message):
        segfcm.segment(noisy()[0], 3, **given)


def test_compare_draws_the_presets_side_by_side(cli):
    image, truth = specimens.color()
    Image.fromarray(image).save("a.png")
    np.save("truth.npy", truth)
    rows = cli("compare a.png -k 2 --preset all --truth truth.npy --json").records
    assert sorted(row["preset"] for row in rows) == sorted(PRESETS)
    assert "--preset color" in rows[0]["command"]
    assert Image.open("compare/a_compare.png").width > 3 * 180


RANDOM = np.random.default_rng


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


@pytest.mark.parametrize("name", ["016", "024"])
def test_a_crop_or_a_flip_leaves_the_preset(data, name):
    image = iio.imread(data / f"real/cracks/images/{name}.png")
    views = image, image[3:, 3:], image[:, ::-1], image[::-1]
    assert {segfcm.segment(view, 2, channel_axis=-1).preset for view in views} == {"lines"}
