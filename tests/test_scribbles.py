"""Learning from marks, as people make them."""

import json
from itertools import chain
from pathlib import Path

import imageio.v3 as iio
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from images import as_bytes, color, noisy, strokes
from PIL import Image
from scipy import ndimage

import segfcm
from segfcm._image.image import Image as Pixels
from segfcm._scribbles.exposure import Exposure
from segfcm._scribbles.features import Multiscale

FIXTURES = Path(__file__).parent / "fixtures"
PAINTS = np.array([(0, 0, 0), (237, 28, 36), (34, 177, 76), (63, 72, 204)], np.uint8)


def scene(seed=0, shape=(128, 128)):
    image, truth = noisy(shape, noise=0.15, seed=seed)
    return as_bytes(image), truth


def agreement(path, truth):
    return np.mean(iio.imread(path) == truth)


@pytest.fixture
def truth(cli):
    image, truth = scene()
    iio.imwrite("a.png", image)
    return truth


def test_a_class_may_hold_several_materials_and_marks_are_kept():
    image, truth = scene()
    wanted = np.where(truth == 2, 7, 3)
    marks = strokes(wanted)
    marks[0, 0] = 10 - wanted[0, 0]
    result = segfcm.segment(image, scribbles=marks)
    assert result.label_values == [3, 7]
    assert np.mean(result.labels == wanted) > 0.93
    assert np.array_equal(result.labels[marks > 0], marks[marks > 0])
    assert np.allclose(result.memberships.sum(axis=0), 1, atol=1e-5)
    assert result.stroke_accuracy > 90


def test_texture_alone_tells_classes_apart():
    truth = noisy((160, 160), 2, pattern="square")[1]
    image = np.random.default_rng(0).normal(100, np.where(truth == 1, 3, 15))
    assert np.mean(segfcm.segment(image, scribbles=strokes(truth)).labels == truth) > 0.95


@pytest.mark.parametrize("channels", [2, 3, 7])
def test_color_and_more_channels_under_a_mask(channels):
    truth = scene()[1]
    random = np.random.default_rng(1)
    image = random.normal(random.uniform(50, 200, (4, channels))[truth], 8)
    mask = np.hypot(*np.ogrid[-64:64, -64:64]) < 60
    image[~mask] = 1e6
    labels = segfcm.segment(image, None, mask, -1, scribbles=strokes(truth)).labels
    assert np.mean(labels[mask] == truth[mask]) > 0.95
    assert not labels[~mask].any()


def test_a_volume_that_is_marked_on_one_slice():
    image, truth = scene(shape=(24, 64, 64))
    marks = np.zeros_like(truth)
    marks[12] = strokes(truth[12], 4)
    assert np.mean(segfcm.segment(image, scribbles=marks).labels == truth) > 0.85


def test_classes_that_cannot_be_told_apart_get_a_warning():
    image, truth = scene()
    marks = strokes(truth, 6)
    marks[3::12][marks[3::12] == 3] = 4
    warning = segfcm.segment(image, scribbles=marks).warnings[0]
    assert "labels 3 and 4 are hard to tell apart" in warning


def test_a_low_reliability_with_scribbles_asks_for_more_of_them(monkeypatch):
    monkeypatch.setattr("segfcm._auto.warnings.LOW", 100)
    image, truth = noisy((128, 128), 2, 1)
    marks = strokes(truth, 6)
    assert "add scribbles where" in segfcm.segment(image, scribbles=marks).warnings[-1]


def test_a_taught_model_holds_at_another_exposure_and_where_a_class_is_lacking():
    (first, its_truth), (other, truth) = scene(), scene(5)
    model = segfcm.fit([first, other], scribbles=[strokes(its_truth), None])
    for exposed in (other, other * 0.4, other * 200.0 + 900):
        assert np.mean(model.predict(exposed).labels == truth) > 0.95
    random = np.random.default_rng(0)
    for left in (np.minimum(truth, 2), np.maximum(truth, 2), np.ones_like(truth)):
        assert np.mean(model.predict(random.normal(20 + 40 * left, 6)).labels == left) > 0.93


def test_the_features_agree_with_scipy():
    level = np.random.default_rng(0).random((1, 90, 100), np.float32)
    exposure = Exposure(0, 1, 0)
    step = Multiscale(2, np.ones(1), np.empty((0, 1)), exposure, np.empty((0, 2)), exposure)
    found = [*chain(*step.of_tile(Pixels(level[None, None]), level[None], None))]
    blurred = ndimage.gaussian_filter(np.log(level[0] + 0.05), 1.5, radius=4)
    yy, xx = (ndimage.correlate1d(blurred, [1, -2, 1], axis) for axis in (0, 1))
    y, x = np.gradient(blurred)
    xy = np.gradient(y, axis=1)
    low, high = 1.5**2 * np.linalg.eigvalsh(np.array([[yy, xy], [xy, xx]]).T).T
    wanted = {6: blurred, 7: high, 8: low, 9: np.sqrt(1.5 * np.hypot(y, x))}
    wanted |= {18: ndimage.grey_opening(blurred, 15), 19: ndimage.grey_closing(blurred, 15)}
    for at, values in wanted.items():
        assert np.abs(found[at][0] - values)[22:-22, 22:-22].max() < 2e-3, at


def painted(marks, canvas, softness=0.0):
    """Thick strokes on a canvas, and their opacity."""
    marks = ndimage.grey_dilation(marks, (3, 1))
    opacity = ndimage.gaussian_filter((marks > 0) * 1.0, softness)[..., None]
    colors = PAINTS[ndimage.grey_dilation(marks, 5) * (marks == 0) + marks]
    return as_bytes(canvas * (1 - opacity) + colors * opacity), colors, as_bytes(255 * opacity)


def save_marks(kind, marks, image):
    name = "marks.jpg" if kind == "jpeg" else "marks.png"
    if kind == "palette":
        picture = Image.fromarray(marks)
        picture.putpalette(PAINTS.tobytes())
        picture.save(name)
    elif kind in ("layer", "soft layer"):
        iio.imwrite(name, np.dstack(painted(marks, 0, 0.8 * ("soft" in kind))[1:]))
    else:
        canvas = 255 if kind == "on white" else image[..., None]
        copy = painted(marks, canvas, 0.8 * (kind == "soft copy"))[0]
        Image.fromarray(copy).save(name, quality=80)
    return name


@pytest.mark.parametrize(
    "kind", ["palette", "layer", "soft layer", "copy", "soft copy", "jpeg", "on white"]
)
def test_paint(cli, truth, kind):
    name = save_marks(kind, strokes(truth), iio.imread("a.png"))
    out = cli("segment a.png --scribbles", name).out
    assert agreement("labels/a.png", truth) > 0.93
    if kind != "palette":
        assert out.index("red (#") < out.index("green (#") < out.index("blue (#")
        assert "is label 3." in out


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.int32, np.float32])
def test_a_label_image_keeps_its_numbers(cli, truth, dtype):
    numbers = np.array([0, 200, 5, 2], dtype)
    tifffile.imwrite("marks.tif", numbers[strokes(truth)])
    record = cli("segment a.png --scribbles marks.tif --names x,y,z --json --preview").record
    assert (record["label_values"], record["names"]) == ([2, 5, 200], ["x", "y", "z"])
    assert agreement("labels/a.png", numbers[truth]) > 0.95


def test_marks_from_itk_snap(cli):
    image, truth = scene(shape=(20, 48, 56))
    for name, values in (("t1", image), ("marks", strokes(truth, 4).astype(np.uint16))):
        nibabel.save(nibabel.Nifti1Image(values.T, np.diag([1, 1, 1.5, 1])), f"{name}.nii.gz")
    cli("segment t1.nii.gz --scribbles marks.nii.gz --preview")
    assert np.mean(truth == nibabel.load("labels/t1.nii.gz").get_fdata().T) > 0.85


@pytest.mark.parametrize("line", ["{x},{y},{label}", "{x}.2;{y},0;{name}"])
def test_points(cli, truth, line):
    marks, delimiter = strokes(truth), ";" if ";" in line else ","
    rows = [
        line.format(x=x, y=y, label=marks[y, x], name="_abc"[marks[y, x]])
        for y, x in np.argwhere(marks)[::6]
    ]
    Path("marks.csv").write_text("\n".join([delimiter.join(["X", "Y", "label"]), *rows]))
    cli("segment a.png --scribbles marks.csv --names a,b,c")
    assert agreement("labels/a.png", truth) > 0.93


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("one.png", "only one class"),
        ("small.png", "small.png: it has shape (64, 128), but the image (128, 128)"),
        ("marks.png --mask corner.png", "no mark lies inside the mask"),
        ("marks.png -k 2", "mark 3 classes, not -k 2"),
        ("marks.png --names a,b", "2 --names for 3 classes"),
        ("marks.png --preset page", "the result to correct has only 1, 2"),
        ("empty.png", "no mark"),
        ("far.csv", "line 3 has no point inside"),
        ("missing.png", "missing.png do"),
    ],
)
def test_a_mistake_gets_one_line(cli, truth, flags, words):
    marks, corner = strokes(truth), np.zeros_like(truth)
    corner[:5] = 1
    files = {"marks": marks, "one": marks.clip(0, 1), "small": marks[:64], "empty": 0 * marks}
    for name, values in (files | {"corner": corner}).items():
        iio.imwrite(f"{name}.png", values)
    Path("far.csv").write_text("x,y,label\n1,1,1\n500,1,2\n")
    (error,) = cli(f"segment a.png --scribbles {flags}", status=1).errors
    assert words in error
    assert not Path("labels").exists()


def test_a_few_images_train_one_model_for_the_folder(cli):
    Path("scans").mkdir()
    Path("drawn").mkdir()
    truths = {}
    for seed, name in enumerate("abcd"):
        image, truths[name] = scene(seed)
        iio.imwrite(f"scans/{name}.png", as_bytes(image * (1 - seed / 8)))
    iio.imwrite("drawn/b_scribbles.png", strokes(truths["b"]))
    iio.imwrite("drawn/c.png", truths["c"])
    cli("segment scans --scribbles drawn --names pore,clay,quartz --save-model m.json")
    assert min(agreement(f"labels/{name}.png", truth) for name, truth in truths.items()) > 0.95
    assert Path("m.json").stat().st_size < 20_000
    assert json.loads(Path("m.json").read_text())["version"] == 6
    record = cli("segment scans/d.png --load-model m.json -o d.png --json").record
    assert record["names"] == ["pore", "clay", "quartz"]
    assert agreement("d.png", iio.imread("labels/d.png")) == 1


def test_scribbles_beside_their_images_are_no_inputs(cli):
    Path("scans").mkdir()
    for seed, name in enumerate("ab"):
        iio.imwrite(f"scans/{name}.png", scene(seed)[0])
    iio.imwrite("scans/a_scribbles.png", strokes(scene()[1]))
    for marks in ("scans", "scans/a_scribbles.png"):
        assert len(cli(f"segment scans --scribbles {marks} --json").records) == 2


def test_blocks_show_no_seams(cli):
    image, truth = scene(shape=(200, 260))
    tifffile.imwrite("a.tif", image)
    tifffile.imwrite("marks.tif", 3 * strokes(truth))
    cli("segment a.tif --scribbles marks.tif")
    cli("segment a.tif --scribbles marks.tif -o a.zarr --block-size 64")
    assert np.mean(zarr.open("a.zarr")[...] == tifffile.imread("labels/a.tif")) > 0.9995


def test_a_trained_gray_model_says_that_it_drops_the_color():
    image, truth = noisy()
    model = segfcm.fit([image], scribbles=[strokes(truth)])
    assert "its brightness was used" in model.predict(color(), channel_axis=-1).warnings[0]


def test_the_accuracy_on_strokes_leaves_out_whole_strokes():
    """Each stroke has a level of its own, which says nothing about any other stroke."""
    random = np.random.default_rng(0)
    image = np.kron(random.uniform(0, 255, (4, 4, 3)), np.ones((40, 40, 1)))
    marks = np.kron(1 + np.indices((4, 4)).sum(axis=0) % 2, np.pad(np.ones((8, 8), int), 16))
    noisy_image = image + random.normal(0, 1, image.shape)
    assert segfcm.segment(noisy_image, scribbles=marks, channel_axis=-1).stroke_accuracy < 75
