"""What is not the specimen, what drifts, and results that should be doubted."""

import imageio.v3 as iio
import numpy as np
import pytest
import specimens
import zarr
from images import as_bytes, gray, noisy, phantom
from scipy import ndimage

import segfcm
from segfcm._diagnostics import surround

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
    assert ['mask="auto"' in warning for warning in plain.warnings] == [True]
    assert np.mean((masked.labels > 0) == (truth > 0)) > 0.98
    assert dice(masked.labels, truth * (masked.labels > 0)) > 97
    assert masked.warnings == []


@pytest.mark.parametrize("name", ["a white frame", "air"])
def test_the_automatic_mask_in_blocks_and_from_a_coarse_overview(cli, monkeypatch, name):
    image, truth = SURROUNDED[name]()
    np.save("a.npy", image)
    monkeypatch.setattr(surround.overview_strides, "__defaults__", (6000,))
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


def test_doubtful_results_say_what_to_try():
    noise = RANDOM(0).normal(100, 5, (128, 128))
    assert "nothing but noise" in segfcm.segment(noise, 2).warnings[0]
    (hump,) = segfcm.segment(ndimage.gaussian_filter(noise, 3), 2, preset="plain").warnings
    assert ("reliability" in hump, "segfcm paint" in hump) == (True, True)
    for sound in (
        gray(classes=2),
        noisy((128, 128), 2, 1.0, "halves")[0],
        noisy((200, 200), 2, 0.3, "spots")[0],
    ):
        assert segfcm.segment(sound, 2).warnings == []


@pytest.fixture
def faulty(cli, data):
    def segment(name, flags="-k 2"):
        record = cli(f"segment {flags} --json -o out.tif", data / "faults/results" / name).record
        return iio.imread("out.tif"), " ".join(record["warnings"])

    return segment


@pytest.mark.parametrize(
    ("name", "flags", "least"),
    [
        ("white_frame", "--mask auto", 95),
        ("tall_specks", "", 95),
        ("highlighted_print", "--preset page", 95),
        ("bleaching", "", 97),
        ("scan_line_offsets", "--bias rows", 90),
    ],
)
def test_the_faulty_results_with_a_truth(faulty, data, name, flags, least):
    truth = iio.imread(data / f"faults/results/{name}_truth.tif")
    assert dice(faulty(f"{name}.tif", f"-k 2 {flags}")[0], truth) >= least


def test_the_other_faulty_results(faulty, data):
    alloy = faulty("alloy.jpg")[0]
    assert np.mean(faulty("alloy_shaded.jpg")[0] == alloy) >= 0.97
    assert np.mean(faulty("alloy_strip.png", "-k 2 --mask auto")[0][: len(alloy)] == alloy) >= 0.98
    assert all("--mask auto" in faulty(name)[1] for name in ("alloy_strip.png", "white_frame.tif"))
    assert "nothing but noise" in faulty("only_noise.tif")[1]
    labels = faulty("core.png", "-k 4 --mask auto")[0]
    assert (
        min(segfcm.score(labels > 0, iio.imread(data / "faults/results/core_mask.png")).dice) > 97
    )
    assert np.mean(labels[labels > 0] == 1) == pytest.approx(0.12, abs=0.01)


def test_a_small_mask_in_a_large_image_is_not_taken_for_noise():
    image = np.tile(noisy((50, 50), 2, pattern="halves")[0], (20, 20))
    mask = np.zeros(image.shape, bool)
    mask[:40, :40] = mask[-40:, -40:] = True
    assert segfcm.segment(image, 2, mask).warnings == []
