"""Masks, truths and intensities find their own image, and are read as carefully as that."""

import csv
from pathlib import Path

import imageio.v3 as iio
import nibabel
import numpy as np
import pytest
import tifffile
from images import as_bytes, noisy

import segfcm

HALVES = np.repeat([[1, 2]], 32, axis=1).repeat(64, axis=0).astype(np.uint8)


def rows(path="tables/classes.csv"):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def column(name, path="tables/classes.csv"):
    return [float(row[name]) for row in rows(path) if row[name]]


def write_map(path, values, east=0.0, north=6e6, system=32633, no_data=None, **options):
    keys = (1, 1, 0, 3, 1024, 0, 1, 1, 1025, 0, 1, 1, 3072, 0, 1, system)
    tags = [(33550, "d", 3, (10, 10, 0)), (33922, "d", 6, (0, 0, 0, east, north, 0))]
    tags += [(34735, "H", len(keys), keys)]
    tags += [] if no_data is None else [(42113, "s", 0, str(no_data))]
    tifffile.imwrite(path, values, extratags=tags, **options)


def plate(maps, images):
    for folder, names in (("l", maps), ("plate", images)):
        Path(folder).mkdir()
        for number, name in enumerate(names, 1):
            tifffile.imwrite(f"{folder}/{name}.tif", HALVES * (number if folder == "plate" else 1))


@pytest.mark.parametrize(
    ("whole", "lacking"), [("ctrl", "ctrl_treated"), ("dose0", "dose0.5"), ("mouse1", "mouse1b")]
)
def test_a_missing_partner_is_not_replaced_by_another_sample_s(cli, whole, lacking):
    plate([f"{whole}_dapi", f"{lacking}_dapi"], [f"{whole}_gfp"])
    for inputs in ("l/", f"l/{lacking}_dapi.tif"):
        (error,) = cli(f"measure {inputs} --image plate/*_gfp.tif", status=1).errors
        assert f"no plate/{lacking}_gfp.tif" in error


@pytest.mark.parametrize(
    ("ours", "theirs", "pattern", "warns"),
    [
        ("{}_dapi", "{}_gfp", "*_gfp.tif", False),
        ("{}_dapi_objects", "{}_gfp", "*_gfp.tif", False),
        ("{}_w1_dapi", "{}_w2_gfp", "*_w2_gfp.tif", False),
        ("{}_dapi_cp_masks", "{}_gfp", "*_gfp.tif", True),
        ("{}f00d0", "{}f00d1", "*d1.tif", False),
        ("{}", "gfp_{}", "gfp_*.tif", False),
        ("Channel 1-{}-A", "Channel 2-{}-A", "Channel 2-*.tif", False),
        ("C1-{}", "C2-{}", "C2-*.tif", False),
    ],
)
def test_patterns_pair_by_what_the_names_share(cli, ours, theirs, pattern, warns):
    wells = ("A1", "A10")
    plate(map(ours.format, wells), map(theirs.format, wells))
    said = cli("measure l/ --image", f"plate/{pattern}").err
    means = {row["input"]: float(row["mean_1"]) for row in rows() if row["label"] == "1"}
    assert [means[str(Path(f"l/{ours.format(well)}.tif"))] for well in wells] == [1, 2]
    assert ("is paired with" in said) == warns


def test_no_data_is_left_out_of_means(cli):
    values = np.where(HALVES == 1, 14, 27).astype(np.int16)
    values[:9] = -9999
    write_map("l.tif", HALVES)
    write_map("values.tif", values, no_data=-9999)
    cli("measure l.tif --image values.tif --objects 2")
    assert column("mean_1") == [14, 27]
    assert column("min_1", "tables/objects.csv") == [27]


def test_no_data_in_a_truth_is_not_scored(cli):
    truth = HALVES.copy()
    truth[:9] = 255
    write_map("l.tif", HALVES)
    write_map("truth.tif", truth, no_data=255)
    assert cli("score l.tif truth.tif --json").record["dice"] == [100, 100]


def test_a_shifted_map_is_put_in_its_place(cli):
    write_map("scene.tif", HALVES * 50)
    write_map("plot.tif", np.ones((64, 64), np.uint8), east=300)
    write_map("values.tif", np.tile(np.arange(30, 94, dtype=np.uint8), (64, 1)), east=300)
    write_map("truth.tif", HALVES[8:, 30:], east=300, north=6e6 - 80)
    record = cli("segment scene.tif -k 2 --mask plot.tif --truth truth.tif --json").record
    assert (record["counts"], record["sa"]) == ([2 * 64, 32 * 64], 100)
    cli("measure labels/scene.tif --image values.tif")
    assert column("mean_1") == [30.5, 47.5]


@pytest.mark.parametrize("how", [{"east": 305}, {"east": 9000}, {"system": 32634}])
def test_a_map_on_another_grid_is_refused(cli, how):
    write_map("scene.tif", HALVES)
    write_map("plot.tif", HALVES, **how)
    assert "does not overlay" in cli("segment scene.tif --mask plot.tif", status=1).err


def test_every_command_gives_a_tilted_voxel_its_true_volume(cli):
    affine = np.diag([1, np.cos(np.pi / 6), 5, 1])
    affine[2, 1] = -0.5
    volume = np.repeat(HALVES[..., None], 4, axis=2)
    nibabel.save(nibabel.Nifti1Image(volume, affine), "head.nii.gz")
    right = pytest.approx(volume.size / 2 * np.linalg.det(affine))
    assert cli("segment head.nii.gz -k 2 --json").record["sizes"][0] == right
    for path in ("head.nii.gz", "labels/head.nii.gz"):
        cli("measure --objects 2", path)
        assert column("size")[0] == right
        assert column("size", "tables/objects.csv") == [right]


def test_mercator_areas_are_those_on_the_ground(cli):
    write_map("map.tif", HALVES, north=8_399_738 + 320, system=3857)  # at 60 degrees north
    right = pytest.approx([32 * 64 * 25] * 2, rel=1e-3)
    assert cli("segment map.tif -k 2 --json").record["sizes"] == right
    for path in ("map.tif", "labels/map.tif"):
        assert "warning" not in cli("measure", path).err
        assert column("size") == right


def test_a_1_bit_map_of_a_part_is_measured_in_that_part(cli):
    iio.imwrite("a.png", HALVES * 100)
    cli("segment a.png -k 2 --crop 0:16,24:48 --labels-as binary")
    cli("measure labels/a.png --objects 2")
    assert column("pixels") == [16 * 8, 16 * 16]
    assert column("pixels", "tables/objects.csv") == [16 * 16]
    iio.imwrite("mask.png", np.tri(64, dtype=np.uint8))
    counts = cli("segment a.png -k 2 --mask mask.png --labels-as binary --json").record["counts"]
    cli("measure labels/a.png")
    assert column("pixels") == counts
    assert "1-bit" in cli("measure labels/a.png --objects 2", status=1).err


def test_a_counter_for_channels_makes_channels_and_any_other_an_error(cli):
    for folder, counter in (("series", "ch"), ("times", "t")):
        Path(folder).mkdir()
        for z, other in np.ndindex(11, 2):
            values = HALVES.T if other else HALVES
            tifffile.imwrite(f"{folder}/s_z{z}_{counter}{other:02}.tif", values * np.uint8(50))
    cli("segment series/ --stack z --channels 2 -k 2")
    assert np.array_equal(tifffile.imread("labels/series.tif"), [HALVES.T] * 11)
    assert "(z0 and t00)" in cli("segment times/ --stack z", status=1).err


def test_objects_that_share_values_are_counted_each(cli):
    values = np.kron(np.arange(20).reshape(4, 5) % 2 + 1, np.pad(np.ones((5, 5)), 2))
    tifffile.imwrite("mask.tif", values.astype(np.uint8))
    assert "20 pieces" in cli("measure mask.tif --objects all").err
    assert column("pixels", "tables/objects.csv") == [25] * 20


@pytest.mark.parametrize("planar", ["contig", "separate"])
def test_a_band_full_of_data_is_no_alpha(cli, planar):
    bands = np.random.default_rng(0).normal(100, 3, (4, 64, 64))
    bands[3] += 80 * (HALVES == 2)
    bands = bands.astype(np.uint8)
    stored = bands if planar == "separate" else np.moveaxis(bands, 0, -1)
    write_map("a.tif", stored, photometric="rgb", extrasamples=[2], planarconfig=planar)
    cli("segment a.tif -k 2")
    assert np.array_equal(tifffile.imread("labels/a.tif"), HALVES)


def test_files_that_might_be_images_are_named(cli):
    Path("in").mkdir()
    iio.imwrite("in/a.png", HALVES)
    files = {"b.mp4": b"video", "c.pdf": b"%PDF-1.4", "d.oib": b"\0\1", "notes.txt": b"text"}
    for name, content in files.items():
        Path("in", name).write_bytes(content)
    for command in ("segment", "measure"):
        said = cli(command, "in").err
        assert [name in said for name in files] == [True, True, True, False]


@pytest.mark.parametrize("flag", ["--min-dice", "--min-sa"])
def test_a_limit_that_is_a_fraction_is_refused(cli, flag):
    iio.imwrite("a.png", HALVES)
    assert "give 99" in cli(f"score a.png a.png {flag} 0.99", status=2).err
    cli(f"score a.png a.png {flag} 0")


def test_one_stroke_for_each_class_gives_no_accuracy():
    marks = np.zeros((128, 128), int)
    marks[20:23, 10:110], marks[90:93, 10:110] = 1, 2
    noise = np.random.default_rng(0).normal(size=marks.shape)
    assert segfcm.segment(noise, scribbles=marks).stroke_accuracy is None


@pytest.mark.parametrize(
    ("cell", "said"), [("about 37", "'about 37' under x"), ("", "nothing under x")]
)
def test_a_point_that_is_no_number_is_named(cli, cell, said):
    iio.imwrite("a.png", as_bytes(noisy()[0]))
    points = "".join(f"{n},{n},{n % 2 + 1}\n" for n in range(9))
    Path("p.csv").write_text(f"x,y,label\n{cell},5,one\n{points}")
    assert (
        f"line 2 has {said}" in cli("segment a.png --scribbles p.csv --names one,two", status=1).err
    )
