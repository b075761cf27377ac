"""The reliability, and the warnings about a result."""

import imageio.v3 as iio
import numpy as np
import pytest
import specimens
from images import gray, noisy, strokes
from scipy import ndimage

import segfcm

RANDOM = np.random.default_rng


def dice(labels, truth):
    return min(segfcm.score(labels, truth, truth).dice)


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


def test_reliability_falls_as_classes_overlap_and_a_low_one_names_the_next_step():
    results = [
        segfcm.segment(noisy((96, 96), 2, noise)[0], 2, model="mfcm") for noise in (0.05, 0.3, 1.5)
    ]
    high, middle, low = (result.reliability for result in results)
    assert 100 >= high > middle > 50 > low >= 0
    assert [bool(result.warnings) for result in results] == [False, False, True]
    assert "segfcm paint" in results[2].warnings[0]


def test_a_smooth_field_that_is_cut_in_two_is_unreliable(cli):
    np.save("a.npy", specimens.field((160, 160), 6, RANDOM(0)))
    done = cli("segment a.npy -k 2 --preset plain --json --report r.csv")
    assert done.record["reliability"] < 50
    assert "reliability is only" in done.err and "--scribbles" in done.err


def test_every_kind_of_result_has_a_reliability(cli):
    image, truth = noisy((96, 96))
    np.save("a.npy", image)
    found = [
        segfcm.segment(image, scribbles=strokes(truth)).reliability,
        segfcm.fit([image, image.T], 3).predict(image).reliability,
        segfcm.cluster(image.reshape(-1, 1), 3).reliability,
        cli("segment a.npy -k 3 -o a.zarr --block-size 40 --json").record["reliability"],
    ]
    assert min(found) > 75
