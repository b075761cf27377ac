"""Strokes that correct the result of a preset or a saved model."""

from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import zarr
from images import as_bytes

import segfcm


def balls(shape, seed=0):
    """Two bright ones; the labels without the first; and a dab of label 1 on that."""
    places = np.indices(shape).T
    away = [np.linalg.norm(places - np.multiply(shape, at), axis=-1).T for at in (0.3, 0.7)]
    radius = min(shape) / 7
    clean = 50 + 150 * (np.minimum(*away) < radius)
    image = as_bytes(np.random.default_rng(seed).normal(clean, 8))
    return image, 1 + (away[1] < radius), (away[0] < 5).astype(np.uint8)


@pytest.mark.parametrize("shape", [(160, 200), (56, 60, 64)])
def test_one_stroke_takes_its_patch_and_the_rest_stays(shape):
    image, wanted, marks = balls(shape)
    before = segfcm.segment(image, 2, preset="plain").labels
    result = segfcm.segment(image, 2, preset="plain", scribbles=marks)
    assert np.mean(result.labels == wanted) > 0.999
    assert np.array_equal(result.labels[wanted == 2], before[wanted == 2])
    assert result.counts == np.bincount(result.labels.ravel())[1:].tolist()
    assert np.array_equal(result.memberships.argmax(axis=0) + 1, result.labels)


def test_a_stroke_that_agrees_changes_nothing():
    image, _, marks = balls((160, 200))
    model = segfcm.fit([image], 2)
    agreed = model.predict(image, scribbles=2 * marks).labels
    assert np.array_equal(agreed, model.predict(image).labels)


@pytest.mark.parametrize("how", ["-k 2 --preset plain", "--load-model model.json"])
def test_in_a_folder_only_the_marked_image_changes(cli, how):
    for folder in ("in", "fixes"):
        Path(folder).mkdir()
    for seed in range(3):
        image, wanted, marks = balls((160, 200), seed)
        iio.imwrite(f"in/{seed}.png", image)
    iio.imwrite("fixes/1.png", marks)
    cli("segment in -k 2 --save-model model.json -o unused")
    cli(f"segment in {how} -o before")
    cli(f"segment in {how} --scribbles fixes -o after")
    for name in ("0.png", "2.png"):
        assert np.array_equal(iio.imread(f"before/{name}"), iio.imread(f"after/{name}"))
    assert np.mean(iio.imread("after/1.png") == wanted) > 0.999


def test_a_patch_crosses_the_borders_of_blocks(cli):
    image, wanted, marks = balls((160, 200))
    iio.imwrite("a.png", image)
    iio.imwrite("fix.png", marks)
    cli("segment a.png -k 2 --preset plain --scribbles fix.png -o a.zarr --block-size 48")
    assert np.mean(zarr.open("a.zarr")[...] == wanted) > 0.999


def test_a_label_that_the_result_lacks_is_named():
    image, _, marks = balls((160, 200))
    with pytest.raises(ValueError, match="the label 5, but the result to correct has only 1, 2"):
        segfcm.segment(image, 2, preset="plain", scribbles=5 * marks)


def two_merged():
    y, x = np.indices((100, 140))
    both = (np.hypot(y - 50, x - 52) < 20) | (np.hypot(y - 50, x - 88) < 20)
    return as_bytes(np.random.default_rng(0).normal(50 + 150 * both, 8)), both


@pytest.mark.parametrize(("half_length", "slant"), [(16, 0), (7, 0), (16, 1)])
def test_a_line_of_background_cuts_two_objects_apart(half_length, slant):
    image, both = two_merged()
    marks = np.zeros(image.shape, np.uint8)
    along = np.arange(-half_length, half_length + 1)
    marks[50 + along, 70 + slant * along // 4] = 1
    objects = segfcm.segment(image, 2, preset="plain", scribbles=marks).labels == 2
    assert len(segfcm.objects(objects)) == 2
    assert objects.sum() > 0.95 * both.sum()


@pytest.mark.parametrize("has_other_lines", [False, True])
def test_a_trace_of_a_faint_line_stays_thin(has_other_lines):
    clean = np.full((160, 200), 200.0)
    clean[80:82, 20:180] = 188
    clean[(np.indices(clean.shape)[0] % 120 < 3) if has_other_lines else np.s_[:20, :20]] = 50
    image = as_bytes(np.random.default_rng(0).normal(clean, 6))
    marks = np.zeros(image.shape, np.uint8)
    marks[80, 40:160] = 1
    before = segfcm.segment(image, 2, preset="plain").labels
    changed = segfcm.segment(image, 2, preset="plain", scribbles=marks).labels != before
    assert changed[80, 40:160].all()
    assert np.count_nonzero(changed & (clean == 200)) < 120


def test_a_later_stroke_takes_back_what_an_earlier_one_spread_over():
    image, both = two_merged()
    marks = np.zeros(image.shape, np.uint8)
    marks[45:55, 40:50] = 1
    assert (segfcm.segment(image, 2, preset="plain", scribbles=marks).labels == 2).sum() < 100
    marks[45:55, 90:100] = 2
    objects = segfcm.segment(image, 2, preset="plain", scribbles=marks).labels == 2
    assert objects[:, 75:].sum() > 0.97 * both[:, 75:].sum()
    assert not objects[:, :58].any()


def test_scribbles_can_correct_auto_and_add_a_named_class(cli):
    image, _, marks = balls((160, 200))
    iio.imwrite("a.png", image)
    iio.imwrite("fix.png", 3 * marks)
    line = "segment a.png -k 2 --names gel,cell,dirt --scribbles fix.png --correct"
    record = cli(line, "--json", "--memberships").record
    assert record["names"] == ["gel", "cell", "dirt"]
    assert record["counts"][2] == pytest.approx(record["counts"][1], rel=0.03)
    assert record["soft_counts"][2] == record["counts"][2]
    assert "needs marks" in cli("segment a.png --correct", status=2).err


def test_an_empty_file_of_scribbles_is_as_none(cli):
    for folder in ("in", "drawn"):
        Path(folder).mkdir()
    for seed in range(2):
        image, _, marks = balls((160, 200), seed)
        iio.imwrite(f"in/{seed}.png", image // (1 + seed))
    iio.imwrite("drawn/0.png", marks + 2 * np.roll(marks, 80, axis=0))
    cli("segment in --scribbles drawn --save-model a.json -o a")
    iio.imwrite("drawn/1.png", 0 * marks)
    cli("segment in --scribbles drawn --save-model b.json -o b")
    assert Path("a.json").read_text() == Path("b.json").read_text()
    assert np.array_equal(iio.imread("a/1.png"), iio.imread("b/1.png"))
