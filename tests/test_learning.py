"""What strokes teach beyond brightness: direction, nearness, and how far they can be trusted."""

from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from images import as_bytes, noisy, strokes
from scipy import ndimage

import segfcm

FIXTURES = Path(__file__).parent / "fixtures"


def scene(seed=0, shape=(128, 128), noise=0.15):
    image, truth = noisy(shape, noise=noise, seed=seed)
    return as_bytes(image), truth


def fibers(seed=0, side=192):
    """Two classes that differ only in the direction of their fibers."""
    truth = noisy((side, side), 2, pattern="square")[1]
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=truth.shape), (1, 4))
    return as_bytes(128 + 200 * np.where(truth == 1, field, field.T)), truth


def twins():
    """Three discs that look the same. The first is marked as 2, and the last as 3."""
    y, x = np.indices((120, 360))
    discs = [np.hypot(y - 60, x - middle) < 40 for middle in (60, 180, 300)]
    image = np.random.default_rng(0).normal(60 + 100 * np.any(discs, axis=0), 5)
    marks = np.zeros(image.shape, np.uint8)
    marks[[8, 112], 10:-10] = 1
    marks[58:62, 40:80], marks[58:62, 280:320] = 2, 3
    return image, marks, discs


def test_direction_tells_classes_apart_in_another_image():
    image, truth = fibers()
    model = segfcm.fit([image], scribbles=[strokes(truth, 24)])
    assert np.mean(model.predict(fibers(1)[0]).labels == truth) > 0.93


def test_lines_stay_thin():
    truth = np.ones((160, 160), np.uint8)
    truth[:, 10::20] = truth[15::40] = 2
    marks = np.zeros_like(truth)
    marks[20:50, 10::40], marks[20:150:20, 15:25] = 2, 1
    image = np.random.default_rng(0).normal(60 * truth, 8)
    assert np.mean(segfcm.fit([image], scribbles=[marks]).predict(image).labels == truth) > 0.985
    assert np.mean(segfcm.segment(image, scribbles=marks).labels == truth) > 0.975


def test_a_stroke_corrects_its_own_object_and_no_other():
    image, marks, (first, _, last) = twins()
    labels = segfcm.segment(image, scribbles=marks).labels
    first, last = (ndimage.binary_erosion(disc, iterations=6) for disc in (first, last))
    assert min(np.mean(labels[first] == 2), np.mean(labels[last] == 3)) > 0.95
    assert np.mean(labels[image < 110] == 1) > 0.99


def test_nearness_never_reaches_a_model_or_another_image(tmp_path):
    image, marks, _ = twins()
    model = segfcm.fit([image], scribbles=[marks])
    model.save(tmp_path / "model.json")
    assert "nearness" not in (tmp_path / "model.json").read_text()
    labels = model.predict(image).labels
    assert np.array_equal(labels, segfcm.Model.load(tmp_path / "model.json").predict(image).labels)
    # The same pixels in another place get the same labels.
    moved = np.roll(model.predict(np.roll(image, 120, axis=1)).labels, -120, axis=1)
    assert np.mean(moved == labels) > 0.97


def points(truth, each=4):
    inner = ndimage.minimum_filter(truth, 5) == ndimage.maximum_filter(truth, 5)
    random, marks = np.random.default_rng(0), np.zeros_like(truth)
    for label in np.unique(truth):
        marks.flat[random.choice(np.flatnonzero(inner & (truth == label)), each)] = label
    return marks


def test_a_few_points_give_a_plain_model_and_no_figure():
    image, truth = scene(noise=0.25)
    result = segfcm.segment(image, scribbles=points(truth))
    assert result.stroke_accuracy is None
    assert "%" not in " ".join(result.reasons)
    alone = np.mean(segfcm.segment(image, 3).labels == truth)
    assert np.mean(result.labels == truth) > alone - 0.04


def test_a_wrong_point_is_named_and_does_little_harm():
    image, truth = scene()
    marks = points(truth)
    y, x = np.argwhere(ndimage.binary_erosion(truth == 3, iterations=3))[0]
    marks[y, x] = 1
    result = segfcm.segment(image, scribbles=marks)
    assert f"label 1 at x {x}, y {y} looks like label 3" in " ".join(result.warnings)
    assert np.mean(result.labels == truth) > 0.93


def test_a_stroke_that_contradicts_the_others_is_named():
    image, truth = scene(shape=(192, 192))
    marks = strokes(truth)
    right = segfcm.segment(image, scribbles=marks)
    assert not right.warnings
    assert "of the strokes, not of the borders" in " ".join(right.reasons)
    pieces = ndimage.label(marks == 3)[0]
    marks[pieces == 1 + np.bincount(pieces.ravel())[1:].argmax()] = 1
    (warning,) = segfcm.segment(image, scribbles=marks).warnings
    assert "mark of label 1 at x" in warning
    assert "looks like label 3" in warning


def test_a_whole_mask_that_counts_from_0_gets_a_warning():
    image, truth = scene()
    assert "add 1 to the mask" in " ".join(segfcm.segment(image, scribbles=truth - 1).warnings)
    assert not segfcm.segment(image, scribbles=truth).warnings


def test_a_mask_in_jpeg_is_read_as_in_png(cli):
    image, truth = scene()
    iio.imwrite("a.png", image)
    for name in ("mask.png", "mask.jpg"):
        iio.imwrite(name, np.uint8(255) * (truth == 3))
        (error,) = cli("segment a.png --scribbles", name, status=1).errors
        assert "only one class" in error


@pytest.mark.parametrize(
    "heads", ["t,y,x,label", "Frame,Y,X,Class", "axis-0,axis-1,axis-2,label", "time,y,x,label"]
)
def test_points_land_on_their_frame_and_names_may_be_in_any_case(cli, heads):
    scenes = [scene(seed, (64, 80)) for seed in range(3)]
    film, truth = (np.array(each) for each in zip(*scenes, strict=True))
    tifffile.imwrite("film.tif", film, imagej=True, metadata={"axes": "TYX"})
    marks, words = strokes(truth[2], 6), ["", "PORE", "clay", "Quartz"]
    rows = [f"2,{y},{x},{words[marks[y, x]]}" for y, x in np.argwhere(marks)[::3]]
    Path("marks.csv").write_text("\n".join([heads, *rows]))
    cli("segment film.tif --scribbles marks.csv --names Pore,Clay,quartz")
    assert np.mean(tifffile.imread("labels/film.tif") == truth) > 0.93


def test_a_saved_model_picks_its_channels_again(cli):
    image, truth = scene()
    iio.imwrite("a.png", np.dstack([scene(1)[0], scene(2)[0], image]))
    iio.imwrite("marks.png", strokes(truth))
    cli("segment a.png --channels 3 --scribbles marks.png --save-model m.json")
    cli("segment a.png --load-model m.json -o again.png")
    assert np.mean(iio.imread("again.png") == truth) > 0.95


@pytest.mark.parametrize("marked", [(0,), (3, 8)])
def test_a_folder_of_marked_slices(cli, marked):
    image, truth = scene(shape=(12, 64, 64))
    for folder in ("slices", "drawn"):
        Path(folder).mkdir()
    for z, plane in enumerate(image):
        iio.imwrite(f"slices/s{z:02}.png", plane)
    for z in marked:
        iio.imwrite(f"drawn/s{z:02}.png", 2 * strokes(truth[z], 4))
    outcome = cli("segment slices --stack z --scribbles drawn -o out.tif")
    labels = tifffile.imread("out.tif")
    assert np.mean(labels == 2 * truth) > 0.85
    assert "no input" not in outcome.err
    for z in marked:
        marks = iio.imread(f"drawn/s{z:02}.png")
        assert np.array_equal(labels[z][marks > 0], marks[marks > 0])


def test_seven_strokes_in_clear_areas_give_about_the_right_shares(data):
    image = iio.imread(data / "real/sandstone/images/0200.png")
    marks = iio.imread(data / "faults/real/sandstone_0200_seven.png")
    assert segfcm.segment(image, scribbles=marks).shares == pytest.approx([11, 7, 81], abs=4)
