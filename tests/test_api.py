"""The Python functions, on arrays as they really come."""

import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
from images import color, gray, noisy, sa

import segfcm
from segfcm._image.working import add_noise

BOTH = pytest.mark.parametrize("model", ["auto", "mfcm", "pkmfcm"])


def test_the_public_names():
    functions = ["cluster", "count", "fit", "objects", "score", "segment", "segment_batch"]
    assert segfcm.__all__ == ["Model", "Objects", "Result", "Score", *functions]
    assert all(getattr(segfcm, name).__doc__ for name in segfcm.__all__)


def test_a_result_has_what_is_promised(capsys):
    image = color()
    before = image.copy()
    result = segfcm.segment(image, 3, channel_axis=-1)
    assert result.labels.shape == (48, 64)
    assert np.unique(result.labels).tolist() == [1, 2, 3]
    assert (result.memberships.shape, result.memberships.dtype) == ((3, 48, 64), np.float32)
    np.testing.assert_allclose(result.centers[0], [60, 225, 68], atol=2)
    assert np.array_equal(pickle.loads(pickle.dumps(result)).memberships, result.memberships)
    assert np.array_equal(image, before)
    assert capsys.readouterr() == ("", "")


@BOTH
@pytest.mark.parametrize(
    "change",
    [
        lambda x: ((x - x.min()) / np.ptp(x) * 65_535).round().astype(np.uint16),
        lambda x: (x - 1100).astype(np.int16),
        lambda x: (x * 1e-11).astype(np.float32),
        lambda x: x * 1e7,
        lambda x: x + 1e9,
        lambda x: x * 1e200,
        lambda x: (x * 1e15).astype(np.int64),
        lambda x: x.astype(np.float16),
        lambda x: x.astype(">f8"),
        lambda x: x.astype(">u2"),
        lambda x: np.broadcast_to(x, x.shape),
        lambda x: np.repeat(x, 2, axis=1)[:, ::2],
        np.asfortranarray,
    ],
)
def test_any_type_range_and_layout(change, model):
    image, truth = noisy(noise=0.1)
    changed = change(image)
    result = segfcm.segment(changed, 3, model=model)
    assert np.mean(result.labels == truth) > 0.998
    means = [changed[truth == k].astype(float).mean() for k in (1, 2, 3)]
    np.testing.assert_allclose(result.centers.ravel(), means, atol=0.03 * (means[1] - means[0]))
    again = segfcm.segment(changed, **result.settings)
    assert np.array_equal(again.labels, result.labels)


@BOTH
@pytest.mark.parametrize("levels", [(0, 0.5, 0.5007), (-3, 1000, 1000.0007), (0.1, 0.1007, 250)])
def test_three_floats_of_which_two_are_close(levels, model):
    truth = noisy()[1]
    result = segfcm.segment(np.array(levels)[truth - 1], 3, model=model)
    assert np.array_equal(result.labels, truth)


@BOTH
def test_two_thirds_at_exactly_zero(model):
    image, truth = noisy((60, 60), 2, 0.1)
    image, truth = np.pad(image, ((0, 0), (120, 0))), np.pad(truth, ((0, 0), (120, 0))) + 1
    assert sa(image, truth, model=model) > 99.8


@BOTH
@pytest.mark.parametrize(
    ("image", "found"),
    [
        (np.eye(8), 2),
        (np.eye(8, dtype=bool), 2),
        (np.full((5, 5), 7.5), 1),
        ([[3]], 1),
        ([[9, 1]], 2),
    ],
)
def test_fewer_values_than_classes(image, found, model):
    result = segfcm.segment(image, 3, model=model)
    assert np.array_equal(result.labels, np.searchsorted(np.unique(image), image) + 1)
    np.testing.assert_allclose(result.centers.ravel(), np.unique(image), atol=1e-5)
    assert f"only {found} distinct" in result.warnings[0]


@BOTH
@pytest.mark.parametrize("shape", [(1, 90), (90, 1), (90,), (1, 1, 90)])
def test_a_single_row(shape, model):
    truth = np.arange(90) // 30 + 1
    image = 50 * truth + np.random.default_rng(0).normal(0, 3, 90)
    assert np.array_equal(
        segfcm.segment(image.reshape(shape), 3, model=model).labels.ravel(), truth
    )


@BOTH
def test_what_lies_outside_a_mask_in_pieces_does_not_matter(model):
    image, truth = noisy((60, 80), noise=0.2)
    mask = np.zeros(image.shape, bool)
    mask[:25, :30] = mask[35:, 45:] = mask[30, 5:9] = mask[0, -1] = True
    result = segfcm.segment(image, 3, mask, model=model)
    assert np.array_equal(result.labels > 0, mask)
    assert not result.memberships[:, ~mask].any()
    assert segfcm.score(result.labels, truth, mask).sa > 98
    for outside in (1e9, np.nan, np.inf):
        other = segfcm.segment(np.where(mask, image, outside), 3, mask, model=model)
        assert np.array_equal(other.labels, result.labels)
    for hidden in (np.where(mask, image, -np.inf), np.ma.masked_array(image, ~mask)):
        assert np.array_equal(segfcm.segment(hidden, 3, model=model).labels, result.labels)


def test_fixed_centers_stay():
    result = segfcm.segment(gray(), init="fixed:50,90,1000", seed=10**20)
    assert result.centers.ravel().tolist() == [50, 90, 1000]
    assert result.counts[2] == 0


def test_more_than_255_classes():
    image = np.arange(300 * 4).reshape(30, 40) // 4 * 10
    assert np.array_equal(segfcm.segment(image, 300).labels, image // 10 + 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"k": 1}, "^k must"),
        ({"k": 2.5}, "^k must"),
        ({"fuzziness": 1}, "^fuzziness must"),
        ({"gamma": -1}, "^gamma must"),
        ({"gamma": np.nan}, "^gamma must"),
        ({"colour": 1}, "no setting"),
        ({"model": "mfcm", "kernel": "rbf"}, "contradicts"),
        ({"model": "pkmfcm", "penalty": "none"}, "contradicts"),
        ({"neighbors": 6}, "does not fit"),
        ({"mask": np.ones((3, 3))}, "shape"),
        ({"mask": np.zeros((48, 64))}, "no pixel"),
        ({"spacing": (1, 0)}, "spacing"),
        ({"channel_axis": 5}, "axis"),
        ({"init": [1, 2]}, "centers"),
        ({"init": [1e30, 0, -1e30]}, "overflow"),
        ({"init": "fixed:auto"}, "^init must"),
        ({"filter": "blur"}, "^filter must"),
        ({"filter": "impulse:0:255:-7"}, "^filter must"),
        ({"filter": "tv:1/2"}, "^tv:1/2 has numbers for 2 channels"),
        ({"model": "mfcm", "gamma": 2}, 'use model="pmfcm"'),
        ({"kernel": "tanh", "kernel_beta": 9}, "at kernel_beta=9 "),
        ({"image": gray() * 1e20, "scale": "none"}, 'use scale="u01"'),
        ({"image": np.zeros((2, 2, 2, 2))}, "spatial axes"),
        ({"image": np.zeros((0, 3))}, "empty"),
        ({"image": np.full((3, 3), np.nan)}, "finite"),
        ({"image": [["a"]]}, "numbers"),
        ({"image": np.ones((3, 3), complex)}, "real numbers"),
    ],
)
def test_bad_arguments_raise_value_error(arguments, message):
    with pytest.raises(ValueError, match=message) as refusal:
        segfcm.segment(**{"image": gray(), "k": 3} | arguments)
    assert not re.search(r"(^| )--?[a-z]|`", str(refusal.value))


def test_score_matches_classes_one_to_one():
    found = segfcm.score([7, 7, 7, 7, 3, 3, 5, 5], [0, 0, 0, 1, 1, 1, 1, 2])
    assert found.sa == 75
    assert found.dice == pytest.approx([600 / 7, 400 / 6, 200 / 3])
    assert found.jaccard == pytest.approx([75, 50, 50])
    # Both labels prefer class 0, and only one can have it.
    assert segfcm.score([1, 1, 1, 2, 2, 2], [0, 0, 0, 0, 0, 1]).sa == pytest.approx(400 / 6)
    assert segfcm.score([1, 1, 1], [0, 1, 2]).dice.count(0) == 2
    assert segfcm.score([1, 2, 2], [5, 6, 5], mask=[1, 1, 0]).sa == 100
    assert segfcm.score([[1, 2]], np.uint8([[[9, 0, 0], [0, 9, 0]]])).sa == 100
    with pytest.raises(ValueError, match="shape"):
        segfcm.score([1, 2], [1, 2, 3])


@pytest.mark.parametrize("hidden_in", range(3))
def test_score_leaves_out_what_a_masked_array_hides(hidden_in):
    arrays = [[1, 1, 2, 2], [5, 6, 6, 6], [1, 1, 1, 1]]
    assert segfcm.score(*arrays).sa == 75
    arrays[hidden_in] = np.ma.masked_array(arrays[hidden_in], [0, 1, 0, 0])
    assert segfcm.score(*arrays).sa == 100


def test_score_loads_no_numba():
    code = "import segfcm, sys; segfcm.score([1], [1]); assert 'numba' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_noise_follows_the_papers_definitions():
    clean = np.tile([10.0, 60.0, 110.0], (1, 400, 100))
    assert np.var(add_noise(clean, [("gaussian", 5)], 0) - clean) == pytest.approx(500, rel=0.02)
    middle = add_noise(clean, [("salt-pepper", 10)], 0)[clean == 60]
    assert [np.mean(middle == value) for value in (10, 110)] == pytest.approx([0.05] * 2, abs=0.004)


def test_scalings_set_the_units_of_gamma():
    image = noisy(noise=0.4)[0]
    width = np.ptp(image)
    expected = segfcm.segment(image, 3, model="pmfcm", gamma=0.1).memberships
    for scale, stretch in (("0:4", 4), ("none", width), ("n01", width / image.std())):
        found = segfcm.segment(image, 3, model="pmfcm", scale=scale, gamma=0.1 * stretch**2)
        np.testing.assert_allclose(found.memberships, expected, atol=2e-3)


def blobs(classes, features, size, apart):
    random = np.random.default_rng(0)
    truth = np.arange(classes * size) % classes
    middles = random.uniform(-apart, apart, (classes, features))
    return middles[truth] + random.normal(size=(len(truth), features)), truth


@pytest.mark.parametrize("k", [25, "auto"])
@pytest.mark.parametrize("apart", [10, 6])
def test_25_blobs_in_8_dimensions(k, apart):
    rows, truth = blobs(25, 8, 80, apart)
    result = segfcm.cluster(rows, k)
    assert segfcm.score(result.labels, truth).sa > 99.5
    assert result.warnings == []


def test_300_clusters():
    rows, truth = blobs(300, 4, 12, 200)
    assert segfcm.score(segfcm.cluster(rows, 300).labels, truth).sa > 98


def test_coinciding_centers_get_a_warning_and_auto_avoids_them():
    rows = np.random.default_rng(0).normal(size=(300, 40))
    assert "-m 1.5" in segfcm.cluster(rows, 3, model="mfcm").warnings[0]
    assert segfcm.cluster(rows, 3).settings["fuzziness"] < 2
