"""The measures of shape, against analytic shapes and scikit-image; and the rules that use them."""

import csv

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from scipy import ndimage
from skimage import measure

import segfcm
from segfcm._measure.distances import distance_map


def ellipse(long, short, degrees=0, spacing=(1, 1)):
    y, x = (np.indices((241, 241)) - 120.2) * np.reshape(spacing, (2, 1, 1))
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.hypot((x * cos - y * sin) / long, (x * sin + y * cos) / short) < 1


def only(region, **how):
    return {name: column.item() for name, column in segfcm.objects(region, **how).table.items()}


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("spacing", [(1, 1), (2, 1), (0.7, 1)])
@pytest.mark.parametrize("degrees", [0, 30, 90, 135])
def test_an_ellipse(degrees, spacing):
    found = only(ellipse(60, 30, degrees, spacing), spacing=spacing)
    assert found["perimeter"] == pytest.approx(np.pi * (270 - np.sqrt(210 * 150)), rel=0.025)
    assert found["feret_max"] == pytest.approx(120, abs=2.5)
    assert found["feret_min"] == pytest.approx(60, abs=2.5)
    assert (found["orientation"] - degrees + 90) % 180 == pytest.approx(90, abs=0.5)
    assert found["solidity"] > 0.97


@pytest.mark.parametrize("radius", [5, 12, 50])
def test_a_disk_has_a_circularity_of_1(radius):
    found = only(ellipse(radius, radius))
    assert found["perimeter"] == pytest.approx(2 * np.pi * radius, rel=0.03)
    assert found["circularity"] > 0.96


def test_feret_diameters_go_by_the_pixels_corners():
    found = only(np.pad(np.ones((30, 40), bool), 3))
    assert (found["feret_max"], found["feret_min"], found["solidity"]) == pytest.approx((50, 30, 1))


@pytest.mark.parametrize("spacing", [(1, 1, 1), (2.5, 1, 1)])
def test_a_ball(spacing):
    places = (np.indices((50, 50, 50)) - 24.7) * np.reshape(spacing, (3, 1, 1, 1))
    found = only(np.linalg.norm(places, axis=0) < 20, spacing=spacing)
    assert found["surface"] == pytest.approx(4 * np.pi * 400, rel=0.03)
    assert found["sphericity"] > 0.96
    assert "perimeter" not in found


def test_irregular_objects_measure_as_in_scikit_image():
    region = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(300, 300)), 6) > 0.03
    found = segfcm.objects(np.pad(region, 1), min_size=150)
    theirs = measure.regionprops(found.labels)
    assert len(theirs) > 10
    for ours, name, tolerance in (
        ("perimeter", "perimeter_crofton", 0.04),
        ("solidity", "solidity", 0.05),
        ("feret_max", "feret_diameter_max", 0.05),
    ):
        assert found.table[ours] == pytest.approx([each[name] for each in theirs], rel=tolerance)


@pytest.mark.parametrize("steps", [(1, 1), (1, 2.5), (3, 1, 1.2)])
def test_the_distance_map_is_scipy_s(steps):
    region = np.random.default_rng(0).random((17, 23, 19)[: len(steps)]) < 0.97
    expected = ndimage.distance_transform_edt(region, steps)
    assert distance_map(region, steps) == pytest.approx(expected, rel=1e-5)


def test_no_hole_is_left_within_one_object():
    for seed in range(20):
        noise = np.random.default_rng(seed).normal(size=(120, 120))
        region = ndimage.gaussian_filter(noise, 2.5) > -0.04
        labels = segfcm.objects(region, split=True, fill_holes=True).labels
        for number in range(1, labels.max() + 1):
            assert labels[ndimage.binary_fill_holes(labels == number)].all()


@pytest.fixture
def disk_and_rod(cli):
    labels = np.ones((241, 482), np.uint8)
    labels[np.hstack([ellipse(20, 20), ellipse(50, 8)])] = 2
    iio.imwrite("a.png", labels)
    return labels


def test_rules_keep_objects_and_the_rest_is_told(cli, disk_and_rod):
    said = cli("measure a.png --objects 2 --keep", "Circularity >= 0.7", "--keep", "size>10").out
    (row,) = rows_of("tables/objects.csv")
    (image,) = rows_of("tables/images.csv")
    assert (round(float(row["centroid_x"])), image["count"], image["dropped"]) == (120, "1", "1")
    assert float(image["d50"]) == pytest.approx(40, abs=0.3)
    assert float(image["density"]) == 1 / disk_and_rod.size
    assert "dropped: 1 failing a rule" in said
    assert np.unique(tifffile.imread("tables/a_objects.tif")).tolist() == [0, 1]


@pytest.mark.parametrize(
    ("rule", "said"),
    [
        ("area>5", "try size"),
        ("size=5", "must be a column, then"),
        ("size>print(1)", "must be a column, then"),
        ("circularty>0.5", "try circularity"),
    ],
)
def test_a_wrong_rule_gets_one_line(cli, disk_and_rod, rule, said):
    assert said in cli("measure a.png --objects 2 --keep", rule, status=2).errors[0]


def test_a_rule_on_a_column_that_is_absent_names_the_others(cli, disk_and_rod):
    (said,) = cli("measure a.png --objects 2 --keep mean_1>3", status=1).errors
    assert said.startswith("error: a.png: --keep names mean_1; use one of object, pixels")


def test_a_gap_leaves_out_what_blur_has_mixed(cli):
    nucleus = ellipse(14, 14)
    iio.imwrite("a.png", 1 + nucleus.astype(np.uint8))
    tifffile.imwrite("gfp.tif", ndimage.gaussian_filter(np.where(nucleus, 300.0, 100), 1))

    def mean(flags):
        cli(f"measure a.png --objects 2 --image gfp.tif {flags}")
        return float(rows_of("tables/objects.csv")[0]["mean_1"])

    assert mean("") / mean("--ring --grow 5") < 2.7
    assert mean("--gap 2") / mean("--ring --grow 5 --gap 2") == pytest.approx(3, abs=0.05)
    assert "above --gap 2" in cli("measure a.png --objects 2 --ring --grow 2 --gap 2", status=2).err


def test_one_object_on_most_of_the_image_is_doubted(cli, disk_and_rod):
    assert "one object covers 98% of the image" in cli("measure a.png --objects 1").err


def test_a_map_of_objects_that_was_corrected_is_kept(cli, disk_and_rod):
    for _ in range(2):
        cli("measure a.png --objects 2")
    with tifffile.TiffFile("tables/a_objects.tif") as file:
        numbers, stamp = file.asarray(), file.pages[0].software
    tifffile.imwrite("tables/a_objects.tif", numbers % 2, software=stamp)
    assert "were changed" in cli("measure a.png --objects 2", status=1).err
