"""`--model auto` on images made here, and on the labelled sets where they are at hand."""

import numpy as np
import pytest
import specimens
import zarr
from images import as_bytes, color, noisy, phantom, sa
from scipy import ndimage

import segfcm
from segfcm._measure.synthetic import synthesize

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
    assert segfcm.segment(ramp, 3).settings["bias"] == "none"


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


def dice(labels, truth):
    return min(segfcm.score(labels, truth, truth).dice)


@pytest.mark.parametrize(("side", "times"), [(3, 200), (11, 6)])
def test_dirt_takes_no_class(side, times):
    image, truth = noisy((200, 200), 2, 0.15)
    image[50 : 50 + side, 70 : 70 + side] = 100 * times
    assert dice(segfcm.segment(image, 2).labels, truth) > 98
    assert side < 9 or segfcm.segment(image, 3).counts[2] == side**2, "unless one is to spare"


def test_shading_stronger_than_the_classes_is_removed():
    truth = 1 + (specimens.field((160, 200), 3, RANDOM(0)) > 0)
    image = RANDOM(1).normal(170 + 18 * truth, 5) * np.linspace(0.6, 1.3, 200)
    assert dice(segfcm.segment(image, 2).labels, truth) > 96


@pytest.mark.parametrize("offset", [3e9, -3e9, 1e6])
@pytest.mark.parametrize("settings", [{}, {"bias": "gain"}, {"bias": "dark:61"}], ids=str)
def test_a_large_offset_changes_nothing(offset, settings):
    image, truth = phantom("blobs", 3, noise=0.4, slope=0.5 * ("gain" in str(settings)))
    found, expected = (
        segfcm.segment(x, 3, **settings).labels for x in (image + offset, image + 1e4)
    )
    assert np.mean(found == expected) > 0.98
    assert "dark" in str(settings) or np.mean(found == truth) > 0.96


@pytest.mark.parametrize("factor", [1e-3, 30, 1e3])
def test_channels_in_unlike_units_both_count(factor):
    truth = noisy((100, 100))[1]
    image = RANDOM(0).normal(np.array([[0, 1, 2, 2], [0, 1, 1, 2]])[:, truth], 0.15)
    image[1] *= factor
    result = segfcm.segment(image, 3, channel_axis=0)
    assert dice(result.labels, truth) > 99
    assert np.array_equal(
        segfcm.segment(image, channel_axis=0, **result.settings).labels, result.labels
    )


def drifting(kind):
    shape = (150, 160) if kind == "rows" else (10, 70, 80)
    truth = 1 + (specimens.field(shape, 2.5, RANDOM(0)) > 0.8)
    lines = RANDOM(1).uniform(0, 1, (shape[0], *[1] * (len(shape) - 1)))
    image = RANDOM(2).normal(100.0 * truth, 10)
    if kind == "rows":
        return image + 300 * lines + np.linspace(0, 150, 160), truth
    return image * (0.3 + lines), truth


@pytest.mark.parametrize(("kind", "axes"), [("rows", "yx"), ("slices", "zyx"), ("frames", "tyx")])
def test_drift_is_evened_out(cli, kind, axes):
    image, truth = drifting(kind)
    np.save("a.npy", image)
    line = f"segment a.npy -k 2 --axes {axes}"
    cli(f"{line} --model mfcm -o plain.npy")
    assert dice(np.load("plain.npy"), truth) < 85
    assert cli(f"{line} -o auto.npy --json").record["settings"]["bias"].startswith(kind)
    cli(f"{line} --model mfcm --bias {kind} -o named.npy --save-field --save-model model.json")
    cli(f"{line} --load-model model.json -o blocks.zarr --block-size 32")
    for labels in (np.load("auto.npy"), np.load("named.npy"), zarr.open("blocks.zarr")[...]):
        assert dice(labels, truth) > 98


def test_layers_and_growing_objects_are_not_taken_for_drift():
    z = np.indices((24, 40, 40))[0]
    ball = np.linalg.norm(np.indices(z.shape).T - (12, 20, 20), axis=-1).T < 19
    for truth in (1 + z // 8, 1 + ball):
        result = segfcm.segment(RANDOM(0).normal(truth, 0.2), int(truth.max()))
        assert (result.settings["bias"], dice(result.labels, truth) > 99) == ("none", True)
