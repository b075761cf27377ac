"""`--model auto` on images made here, and on the labelled sets where they are at hand."""

import numpy as np
import pytest
from images import as_bytes, color, noisy, sa
from scipy import ndimage

import segfcm
from segfcm._synth import synthesize

RANDOM = np.random.default_rng


def shaded(image):
    y, x = np.ix_(*(np.linspace(-1, 1, size) for size in image.shape[-2:]))
    return image * (1.05 + 0.2 * x - 0.15 * y**2)


def peppered(image, share, low=0, high=255):
    chance = RANDOM(5).random(image.shape)
    return np.select([chance < share / 2, chance < share], [low, high], image)


def stained_page():
    """Strokes three pixels wide, and a stain that is darker than the ink elsewhere."""
    ink = ndimage.binary_dilation(synthesize("lines", (200, 260), 2)[1] == 2)
    y, x = np.ogrid[:200, :260]
    paper = 220 - 130 * np.exp(-((y - 70) ** 2 + (x - 90) ** 2) / 1200)
    return as_bytes(paper * np.where(ink, 0.5, 1) + RANDOM(0).normal(0, 2, ink.shape)), 2 - ink


def cases():
    image, truth = noisy((160, 160), noise=0.35, seed=1)
    calm = noisy((160, 160), noise=0.1, seed=1)[0]
    grain = ndimage.gaussian_filter(RANDOM(0).normal(size=truth.shape), 0.8)
    volume, inner = noisy((30, 50, 60), noise=0.3)
    return {
        "noise": (image, truth, 99, "tv", "none"),
        "impulses": (peppered(calm, 0.2), truth, 98.5, "impulse", "none"),
        "specks": (peppered(calm, 0.1, 60, 140), truth, 99, "specks", "none"),
        "grain": (20 + 40 * truth + grain / grain.std() * 12, truth, 98, "tv", "none"),
        "shading": (shaded(calm), truth, 99.8, "tv", "gain"),
        "drift below zero": (calm - 1000 + np.linspace(0, 50, 160), truth, 99.8, "tv", "offset"),
        "stain": (*stained_page(), 99.8, "none", "dark"),
        "volume": (shaded(volume), inner, 97.5, "tv", "gain"),
    }


@pytest.mark.parametrize(("name", "case"), cases().items())
def test_each_flaw_gets_its_remedy_and_the_settings_repeat_the_labels(name, case):
    image, truth, least, wanted_filter, wanted_bias = case
    result = segfcm.segment(image, int(truth.max()))
    assert segfcm.score(result.labels, truth).sa > least
    assert wanted_filter in result.settings["filter"]
    assert result.settings["bias"].startswith(wanted_bias)
    assert "auto" not in result.settings.values()
    assert np.array_equal(segfcm.segment(image, **result.settings).labels, result.labels)
    # The same steps serve a named model, with their numbers left out.
    steps = {"filter": wanted_filter, "bias": wanted_bias}
    assert sa(image, truth, model="pkmfcm", **steps) > max(
        least - 2, sa(image, truth, model="mfcm")
    )


@pytest.mark.parametrize("pattern", ["lines", "spots", "blobs", "rings"])
@pytest.mark.parametrize("shape", [(90, 120), (20, 30, 40)])
@pytest.mark.parametrize("classes", [2, 4])
def test_a_clean_image_is_left_untouched(pattern, shape, classes):
    image, truth = synthesize(pattern, shape, classes)
    result = segfcm.segment(image, classes)
    assert np.array_equal(result.labels, truth)
    assert (result.settings["filter"], result.settings["bias"]) == ("none", "none")


def test_fine_shapes_are_not_taken_for_noise():
    image, truth = noisy((12, 20, 24), noise=0.05)
    assert sa(image, truth) == 100


def test_one_pixel_lines_survive_light_noise():
    image, truth = noisy((150, 150), 2, 0.15, "lines")
    assert min(segfcm.score(segfcm.segment(image, 2).labels, truth).dice) > 97


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("classes", [2, 3])
def test_a_class_of_one_percent_is_found(classes, seed):
    image, truth = noisy((200, 200), classes, 0.25, "spots", seed)
    assert min(segfcm.score(segfcm.segment(image, classes).labels, truth).dice) > 93


@pytest.mark.parametrize("seed", range(3))
def test_small_classes_in_grainy_noise(seed):
    truth = noisy((256, 256), 3, pattern="spots", seed=seed)[1]
    grain = ndimage.gaussian_filter(RANDOM(seed).normal(size=truth.shape), 0.8)
    assert sa(20 + 40 * truth + 12 * grain / grain.std(), truth) > 99


@pytest.mark.parametrize("value", [65_535, 1e12, -1e6])
@pytest.mark.parametrize("side", [48, 400])
def test_hot_and_dead_pixels_take_no_class(value, side):
    image, truth = noisy((side, side), noise=0.15)
    image.flat[RANDOM(0).choice(image.size, 5)] = value
    result = segfcm.segment(image, 3)
    assert np.mean(result.labels == truth) > 0.99
    np.testing.assert_allclose(result.centers.ravel(), [60, 100, 140], atol=3)


def test_a_zero_border_does_not_hide_the_noise():
    image, truth = noisy((100, 100), 2, 0.4)
    result = segfcm.segment(np.pad(image + 40, 100), 3)
    assert np.mean(result.labels[100:200, 100:200] == truth + 1) > 0.985
    assert result.settings["bias"] == "none"


def test_a_ramp_is_not_taken_for_shading():
    ramp = np.tile(np.linspace(0, 250, 120), (100, 1))
    assert segfcm.segment(ramp, 3).counts == pytest.approx([4000] * 3, abs=300)


def test_a_nearly_constant_channel_does_not_spoil_the_rest():
    image, truth = noisy(noise=0.1)
    both = np.stack([image, 100 + RANDOM(0).normal(0, 0.5, image.shape)])
    assert sa(both, truth, channel_axis=0) > 99.8


def test_thick_slices_do_not_smear():
    slices = [noisy((60, 60), noise=0.35, seed=seed) for seed in range(8)]
    image, truth = map(np.stack, zip(*slices, strict=True))
    smeared = sa(image, truth, filter="tv", gamma=0.05)
    assert sa(image, truth, filter="tv", gamma=0.05, spacing=(8, 1, 1)) > smeared + 1


def test_given_settings_are_obeyed():
    given = {"weight": "cauchy", "kernel": "poly", "gamma": 0.02, "filter": "median", "tol": 0.001}
    settings = segfcm.segment(color(), 3, channel_axis=-1, **given).settings
    assert settings | given == settings


@pytest.mark.parametrize("classes", [2, 3, 5])
@pytest.mark.parametrize("noise", [0, 0.2, 0.5])
def test_k_is_found(classes, noise):
    result = segfcm.segment(noisy((180, 180), classes, noise, seed=7)[0])
    assert len(result.centers) == classes != result.runner_up >= 2


@pytest.mark.parametrize(
    ("noise", "target"),
    [
        ("gaussian:5", 99.95),
        ("gaussian:10", 99.9),
        ("salt-pepper:5", 99.95),
        ("salt-pepper:10", 99.9),
    ],
)
def test_halves(noise, target):
    scores = [sa(*synthesize("halves", (64, 64), 2, noise, seed)) for seed in range(20)]
    assert np.mean(scores) >= target


@pytest.mark.parametrize(
    ("name", "flags", "measure", "target"),
    [
        ("brainweb", "-k 3 --mask nonzero", "sa", 96.0),
        ("ibsr", "-k 3 --mask nonzero", "sa", 71.4),
        ("pages", "-k 2", "dice", 94.5),
        ("wbc", "-k 3", "sa", 88.5),
        ("nuclei", "-k 2", "sa", 94.5),
        ("photos", "-k 2", "sa", 98.8),
    ],
)
def test_labelled_sets(cli, data, name, flags, measure, target):
    folder = data / name
    records = cli(f"segment {flags} --json", folder / "images", "--truth", folder / "truth").records
    assert np.mean([record[measure] for record in records]) >= target


def test_phantoms(cli, data):
    scores, right = [], 0
    for k in (3, 4):
        images = sorted((data / "phantoms/images").glob(f"*-k{k}.png"))
        found = cli(f"segment -k {k} --json --truth", data / "phantoms/truth", *images).records
        scores += [record["sa"] for record in found]
        right += sum(record["classes"] == k for record in cli("segment --json", *images).records)
    assert np.mean(scores) >= 98.2
    assert right >= 30


@pytest.mark.parametrize(
    ("name", "preset", "with_preset", "with_k_alone"),
    [
        ("u2os", "fluorescence", 96.3, 93.3),
        ("nih3t3", "fluorescence", 92, 85),
        ("tissue", "stain", 83, 76),
        ("manuscripts", "page", 91.8, 92.3),
        ("plants", "color", 96.2, 90),
        ("clouds", "color", 86, 80.6),
        ("cracks", "lines", 73, 65),
        ("alloy", "plain", 83.7, 80.5),
        ("myelin", "plain", 77.5, 76.9),
    ],
)
def test_real_kinds(cli, data, name, preset, with_preset, with_k_alone):
    folder = data / "real" / name
    for flags, least in ((f"--preset {preset}", with_preset), ("", with_k_alone)):
        found = cli(f"segment -k 2 {flags} --json", folder / "images", "--truth", folder / "truth")
        assert np.mean([record["dice"] for record in found.records]) >= least
