"""Classes and objects, against shapes of known size and against scikit-image."""

import csv
from pathlib import Path

import imageio.v3 as iio
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from images import as_bytes, gray, noisy
from skimage import measure

import segfcm


def rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def balls(shape, spacing, *each):
    """Each is a center and a radius, in the units of the spacing."""
    axes = np.ix_(*(np.arange(n) * step for n, step in zip(shape, spacing, strict=True)))
    return np.any(
        [sum((a - c) ** 2 for a, c in zip(axes, at, strict=True)) < r**2 for *at, r in each], axis=0
    )


@pytest.mark.parametrize("shape", [(60, 70), (20, 30, 34)])
def test_the_measures_agree_with_scikit_image(shape):
    (image, truth), spacing = noisy(shape, 4), (2, 0.7, 0.5)[-len(shape) :]
    found = segfcm.objects(
        truth == 4, image=np.stack([image, -image], -1), spacing=spacing, min_size=30
    )
    theirs = measure.regionprops(found.labels, image, spacing=spacing)
    assert len(found) == len(theirs) > 2
    for ours, name in {
        "size": "area",
        "equivalent_diameter": "equivalent_diameter_area",
        "major_axis": "axis_major_length",
        "minor_axis": "axis_minor_length",
        "mean_1": "intensity_mean",
        "sd_2": "intensity_std",
        "max_1": "intensity_max",
    }.items():
        assert found.table[ours] == pytest.approx([each[name] for each in theirs], abs=1e-5)
    assert found.table["centroid_x"] * 0.5 == pytest.approx([each.centroid[-1] for each in theirs])
    assert found.table["stop_x"].tolist() == [each.bbox[-1] for each in theirs]


@pytest.mark.parametrize("zoom", [0.5, 1, 4])
def test_touching_disks_are_split_at_any_resolution_and_an_ellipse_is_not(zoom):
    step, shape = [1 / zoom] * 2, [int(zoom * n) for n in (120, 160)]
    region = balls(shape, step, (30, 30, 16), (30, 57, 16), (36, 82, 14), (100, 20, 2))
    region |= balls(shape, (step[0], step[1] / 2), (80, 55, 14))
    assert len(segfcm.objects(region)) == 3
    assert len(segfcm.objects(region, split=True, min_size="auto")) == 4


def test_spheres_in_thick_slices_have_their_diameter():
    region = balls((30, 80, 120), (3, 1, 1), (45, 40, 40, 20), (45, 40, 76, 20))
    table = segfcm.objects(region, split=True, spacing=(3, 1, 1)).table
    for name in ("equivalent_diameter", "major_axis", "minor_axis"):
        assert table[name] == pytest.approx([40, 40], rel=0.03)


def test_holes_borders_and_nothing():
    region = balls((50, 80), (1, 1), (25, 25, 15), (25, 75, 10)) ^ balls(
        (50, 80), (1, 1), (25, 25, 5)
    )
    assert segfcm.objects(region).table["touches_border"].tolist() == [False, True]
    (size,) = segfcm.objects(region, fill_holes=True, drop_border=True).table["size"]
    assert size == pytest.approx(np.pi * 15**2, rel=0.02)
    for same in (np.zeros((9, 9)), np.ones((9, 9))):
        assert len(segfcm.objects(same, split=True, min_size="auto", image=same)) == same.max()
    with pytest.raises(ValueError, match="min_size must be"):
        segfcm.objects(region, min_size=-1)


def test_from_images_to_tables(cli):
    Path("in").mkdir()
    regions = {"=a": balls((64, 96), (1, 1), (20, 20, 9), (40, 60, 9), (40, 76, 9))}
    regions["b"] = balls((64, 96), (1, 1), (30, 30, 9))
    for name, region in regions.items():
        iio.imwrite(f"in/{name}.png", as_bytes(50 + 100.0 * region))
    cli("segment in -k 2 --names background,cell --spacing 0.5um --preview --membership-files")
    for _ in "12":
        out = cli("measure labels --image in --objects cell --split").out
    assert "4 objects" in out
    classes, objects = rows("tables/classes.csv"), rows("tables/objects.csv")
    assert [(r["name"], r["objects"], r["mean_1"]) for r in classes] == [
        *(
            ("background", "", "50.0"),
            ("cell", "3", "150.0"),
            ("background", "", "50.0"),
            ("cell", "1", "150.0"),
        )
    ]
    assert float(classes[3]["share"]) == pytest.approx(100 * regions["b"].mean())
    assert (float(objects[3]["size"]), objects[3]["size_unit"]) == (regions["b"].sum() / 4, "µm^2")
    assert (objects[3]["input"], objects[3]["length_unit"]) == ("labels/b.png", "µm")
    assert np.array_equal(iio.imread("tables/b_objects.tif"), regions["b"])
    assert iio.imread("tables/object_sizes.png").ndim == 3


def test_label_maps_of_other_tools(cli):
    truth = noisy((8, 30, 40))[1]
    nibabel.save(nibabel.Nifti1Image((truth.T - 1) * 10.0, np.diag([1, 1, 5, 1])), "a.nii")
    iio.imwrite("mask.png", (truth[0] == 3) * np.uint8(255))
    assert " ml" in cli("measure a.nii mask.png").out
    found = [(r["label"], float(r["size"]), r["size_unit"]) for r in rows("tables/classes.csv")]
    sizes = [5 * np.sum(truth == 2), 5 * np.sum(truth == 3), np.sum(truth[0] == 3)]
    assert found == list(zip(("10", "20", "255"), sizes, ("mm^3", "mm^3", "pixel"), strict=True))
    np.save("image.npy", noisy()[0])
    assert "not whole numbers" in cli("measure image.npy", status=1).errors[0]
    assert "no pixel with the label 1" in cli("measure mask.png --objects 1").err
    Path("tables/classes.csv").write_text("mine")
    assert "--overwrite" in cli("measure mask.png", status=2).errors[0]


def test_each_time_point_has_its_own_objects(cli):
    region = balls((30, 30), (1, 1), (15, 15, 6)).astype(np.uint8)
    tifffile.imwrite("a.tif", np.array([region] * 2), imagej=True, metadata={"axes": "TYX"})
    cli("measure a.tif --objects 1")
    assert [(r["object"], r["frame"]) for r in rows("tables/objects.csv")] == [
        ("1", "0"),
        ("2", "1"),
    ]


def test_classes_are_measured_block_by_block_and_objects_refused(cli, monkeypatch):
    monkeypatch.setattr("segfcm._io.aligned._MOST_WHOLE", 100)
    monkeypatch.setattr("segfcm._io.aligned._BOX_SIDES", {3: (1, 8, 16, 16)})
    image, truth = noisy((20, 40, 50))
    zarr.create_array("image.zarr", data=image + 1e9)
    zarr.create_array("labels.zarr", data=truth)
    cli("measure labels.zarr --image image.zarr --max-memory 100K")
    for label, row in enumerate(rows("tables/classes.csv"), 1):
        assert int(row["pixels"]) == np.sum(truth == label)
        assert float(row["sd_1"]) == pytest.approx(image[truth == label].std())
    error = cli("measure labels.zarr --objects 1 --max-memory 100K", status=1).errors[0]
    assert "leave out --objects" in error


def test_sizes_from_memberships_a_file_for_each_class_and_only_the_shading_removed(cli):
    image, _ = noisy((20, 48, 48), noise=0.2)
    shaded = image * np.linspace(0.8, 1.2, 48)
    nibabel.save(nibabel.Nifti1Image(shaded.T, np.diag([1, 1, 2, 1])), "a.nii")
    line = "segment a.nii -k 3 --membership-files --save-unshaded"
    assert "ml by memberships" in cli(line).out
    record = cli(line, "--json").record
    sums = [
        2 * nibabel.load(f"labels/a_membership_{n}.nii.gz").get_fdata().sum() for n in (1, 2, 3)
    ]
    assert record["soft_sizes"] == pytest.approx(sums)
    assert "tv" in record["settings"]["filter"]
    assert np.abs(nibabel.load("labels/a_unshaded.nii.gz").get_fdata().T - image).mean() < 1


def test_a_batch_shows_its_shares(cli):
    for name in "ab":
        iio.imwrite(f"{name}.png", gray(noise=0))
    assert cli("segment a.png b.png -k 3").out.count("33.3%") == 6


def test_gates_that_can_fail(cli):
    page = np.full((100, 100), 255, np.uint8)
    iio.imwrite("white.png", page)
    page[:4] = 0
    iio.imwrite("truth.png", page)
    iio.imwrite("swapped.png", ~page)
    for command in ("score {} truth.png", "segment {} -k 2 --truth truth.png"):
        for name in ("white.png", "swapped.png"):
            cli(command.format(name), "--min-sa", 95)
            outcome = cli(command.format(name), "--min-dice", 90, "--as-numbered", status=3)
            assert "0.000 of true class" in outcome.errors[0]
    cli("segment truth.png -k 2 --labels-as palette")
    cli("score labels/truth.png truth.png --min-dice 100 --as-numbered")
    assert segfcm.score(~page, page, as_numbered=True).sa == 0


def test_neighbors_say_whether_a_corner_joins_objects(cli):
    volume = np.zeros((6, 6, 6), np.uint8)
    volume[1, 1, 1] = volume[1, 2, 2] = volume[2, 3, 3] = 1
    assert [len(segfcm.objects(volume, neighbors=n)) for n in (6, 18, 26, None)] == [3, 2, 1, 1]
    assert [len(segfcm.objects(volume[1], neighbors=n, split=True)) for n in (4, 8)] == [2, 1]
    np.save("a.npy", volume)
    assert (
        cli("measure a.npy --objects 1 --neighbors 6 --json").record["classes"][0]["objects"] == 3
    )
    assert "6 or 18 or 26" in cli("measure a.npy --objects 1 --neighbors 4", status=1).errors[0]


@pytest.mark.parametrize("axes", [{"axes": "TYX"}, None])
def test_one_map_serves_a_time_lapse_and_the_tables_name_the_image(cli, axes):
    cells = np.zeros((20, 30), np.uint8)
    cells[2:6, 2:6], cells[10:16, 20:26] = 4, 9
    tifffile.imwrite("cells.tif", cells)
    tifffile.imwrite("movie.tif", np.array([cells * t for t in range(5)]), metadata=axes)
    done = cli("measure cells.tif --objects all --image movie.tif --per frame")
    rows = list(csv.DictReader(Path("tables/objects.csv").read_text().splitlines()))
    found = [(int(row["frame"]), int(row["object"]), float(row["mean_1"])) for row in rows]
    assert found == [(t, number, t * number) for t in range(5) for number in (4, 9)]
    assert [*rows[0].items()][-1] == ("image", "movie.tif")
    assert "2 objects" in done.out
    cli("measure cells.tif --objects all --image movie.tif --per frame")
