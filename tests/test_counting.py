"""`segfcm count` and `segfcm.count`, on images whose objects are known."""

import csv
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from images import as_bytes
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import segfcm


def rows_of(name, folder="counts"):
    with open(f"{folder}/{name}.csv", newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def column(name, table="images", kind=float):
    return [kind(row[name]) for row in rows_of(table)]


def disks(count=30, radius=8, step=30, across=6, margin=0, seed=0):
    """Numbered disks on a jittered lattice."""
    random = np.random.default_rng(seed)
    numbers = np.zeros((across * step + 2 * margin,) * 2, int)
    y, x = np.indices(numbers.shape) - margin
    for at in range(count):
        middle = (np.array(divmod(at, across)) + 0.5) * step + random.uniform(-1, 1, 2)
        numbers[np.hypot(y - middle[0], x - middle[1]) < radius] = at + 1
    return numbers


def seen(light, seed=0, noise=4):
    return np.random.default_rng(seed).normal(ndimage.gaussian_filter(1.0 * light, 0.8), noise)


def nuclei(count=30, seed=0):
    return as_bytes(seen(30 + 120 * (disks(count, seed=seed) > 0), seed))


def touching():
    return 30 + 150 * (disks(36, 10, 19, margin=20) > 0), 36, None


def in_a_glow():
    numbers = disks(36, 6, 20, margin=70)
    glow = np.hypot(*(np.indices(numbers.shape) - 130)) < 100
    return 20 + 100 * ndimage.gaussian_filter(1.0 * glow, 5) + 60 * (numbers > 0), 36, 12


def dark_in_gray_cells():
    return 220 - 80 * (disks(30, 17, 40) > 0) - 70 * (disks(30, 7, 40) > 0), 30, 14


def thin_walls():
    return 200 - 120 * (np.indices((180, 180)) % 30 < 2).any(axis=0), 36, None


def test_letters_and_a_scale_bar_are_no_particles():
    page = Image.fromarray(as_bytes(seen(30 + 120 * (disks(24, 12, 40) > 0))))
    pen = ImageDraw.Draw(page)
    pen.text((120, 185), "200 nm", 255, ImageFont.load_default(24))
    pen.rectangle((110, 220, 220, 226), 255)
    assert len(segfcm.count(np.array(page))) == 24


@pytest.mark.parametrize("scene", [touching, in_a_glow, dark_in_gray_cells, thin_walls])
def test_kinds_that_one_level_cannot_count(scene):
    light, count, diameter = scene()
    assert len(segfcm.count(seen(light), diameter)) == pytest.approx(count, rel=0.06)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_objects_are_the_class_that_forms_pieces(sign):
    found = segfcm.count(sign * nuclei().astype(float), spacing=(0.5, 0.5))
    assert (len(found), found.diameter) == (30, pytest.approx(8, rel=0.06))
    assert found.table["size"] == pytest.approx(np.full(30, 16 * np.pi), rel=0.1)


def test_a_volume_with_thick_slices():
    z, y, x = np.indices((20, 80, 80)) * np.reshape((2, 1, 1), (3, 1, 1, 1)) % 20 - 9.5
    found = segfcm.count(seen(30 + 100 * (z * z + y * y + x * x < 49)), spacing=(2, 1, 1))
    assert (len(found), found.diameter) == (32, pytest.approx(14, rel=0.1))
    assert found.table["sphericity"].min() > 0.9


@pytest.fixture
def plate(cli):
    Path("plate").mkdir()
    for seed, count in enumerate((30, 0, 12, 21)):
        iio.imwrite(f"plate/{seed}.png", nuclei(count, seed))


def test_a_folder_has_one_diameter_and_its_control_counts_0(cli, plate):
    said = cli("count plate --preview --report qc.html --report r.csv").err
    assert column("count") == [30, 0, 12, 21]
    assert (rows_of("images")[1]["d50"], len(rows_of("objects"))) == ("", 63)
    assert Path("r.csv").read_bytes() == Path("counts/images.csv").read_bytes()
    assert tifffile.imread("counts/2_objects.tif").max() == 12
    assert Path("counts/2_objects_preview.png").exists()
    assert 'data-state="no objects"' in Path("qc.html").read_text()
    objects = Path("counts/objects.csv").read_bytes()
    cli("count plate --diameter", said.split("--diameter ")[1].split()[0])
    assert Path("counts/objects.csv").read_bytes() == objects


def test_one_image_is_told_its_diameter_and_equals_the_library(cli, plate):
    found = segfcm.count(nuclei())
    assert f"--diameter {found.diameter:g} " in cli("count plate/0.png").err
    assert np.array_equal(tifffile.imread("counts/0_objects.tif"), found.labels)


def test_a_bad_file_has_a_row_and_stops_no_other(cli, plate):
    Path("plate/=bad.png").write_bytes(b"\x89PNG")
    records = cli("count plate --json", status=1).records
    assert [record.get("count") for record in records] == [30, 0, 12, 21, None]
    assert "damaged" in rows_of("images")[-1]["error"]


def test_another_plate_s_counts_and_a_user_s_column_are_kept(cli, plate):
    cli("count plate/0.png")
    iio.imwrite("0.png", nuclei(5))
    assert "another -o" in cli("count 0.png", status=1).errors[0]
    assert column("count") == [30]
    Path("counts/images.csv").write_text("input,count,my note\n")
    assert "not as segfcm wrote it" in cli("count plate/0.png", status=2).errors[0]


def test_a_marker_in_another_channel_and_a_diameter_with_a_unit(cli):
    numbers = disks()
    both = [seen(100 + 900 * (numbers > 0)), seen(100 + 700 * (numbers > 24), 1)]
    how = {"imagej": True, "resolution": (2, 2), "metadata": {"axes": "CYX", "unit": "um"}}
    tifffile.imwrite("a.tif", np.uint16(both), **how)
    record = cli("count a.tif --channels 1 --positive mean_2>400 --diameter 8000nm --json").record
    assert (record["count"], record["positives"], record["positive_percent"]) == (30, 6, 20)
    assert (record["diameter"], record["d50"]) == pytest.approx((8, 8), rel=0.05)
    assert (record["density"], record["density_unit"]) == (pytest.approx(30 / 8100), "1/µm^2")
    assert column("positive", "objects", str).count("true") == 6


def test_nuclei_of_both_stains_give_the_percent_positive(cli):
    numbers = disks()[..., None]
    colors = np.where(numbers > 24, (110, 65, 35), (85, 95, 165))
    slide = np.where(numbers > 0, colors, (225, 220, 228))
    iio.imwrite("a.png", as_bytes(np.dstack([seen(slide[..., at], at) for at in range(3)])))
    cli("count a.png --preset ihc")
    assert (column("count"), column("positive_percent")) == ([30], [20])


def test_each_time_point_has_a_row(cli):
    film = np.array([nuclei(count, count) for count in (4, 9, 16)])
    tifffile.imwrite("a.tif", film, imagej=True, metadata={"axes": "TYX"})
    cli("count a.tif")
    assert (column("frame"), column("count")) == ([0, 1, 2], [4, 9, 16])
    assert column("object", "objects") == [*range(1, 30)]
    assert tifffile.imread("counts/a_objects.tif").max(axis=(1, 2)).tolist() == [4, 13, 29]


def test_a_saved_model_scribbles_and_the_border(cli, plate):
    cli("segment plate -k 2 --names gel,cell --save-model m.json")
    cli("count plate --load-model m.json --objects CELL --crop 15:,: --drop-border")
    assert (column("count"), column("dropped")) == ([24, 0, 6, 15], [6, 0, 6, 6])
    marks = np.zeros((180, 180), np.uint8)
    marks[28:32, 10:170] = 1
    marks[disks(3, 4) > 0] = 2
    iio.imwrite("0_scribbles.png", marks)
    cli("count plate --scribbles 0_scribbles.png")
    assert column("count") == [30, 0, 12, 21]


@pytest.mark.parametrize(
    ("flags", "status", "said"),
    [
        ("--diameter 0", 2, "give a size above 0"),
        ("--diameter 3parsecs", 2, "give a size above 0"),
        ("--diameter 8um", 1, "plate/0.png: it has no pixel size in µm"),
        ("--objects 7", 1, "use one of bright, dark, 1, 2"),
        ("--positive mean_2>1", 1, "--positive names mean_2"),
        ("--preset ihc", 1, "needs red, green and blue"),
    ],
)
def test_wrong_flags(cli, plate, flags, status, said):
    assert said in cli(f"count plate/0.png {flags}", status=status).errors[0]


@pytest.mark.parametrize("diameter", [1, 500, 1e9])
def test_an_absurd_diameter_does_not_break_it(diameter):
    assert len(segfcm.count(nuclei(), diameter)) <= 30 * 4


@pytest.mark.parametrize(
    ("name", "flags", "count"),
    [
        ("ki67/ki67.jpg", "--preset ihc", 150),
        ("dish_with_rim/dish.jpg", "--mask auto", 70),
        ("rings_at_border/rings.tif", "--preset fluorescence", 30),
        ("mottled_seeds/rice.png", "", 32),
        ("two_sizes/nuclei.tif", "", 105),
        ("packed_long_nuclei/colon.jpg", "--preset stain", 118),
    ],
)
def test_the_shared_cases(cli, data, name, flags, count):
    record = cli(f"count {flags} --json", data / "faults/counts" / name).record
    assert record["count"] == pytest.approx(count, rel=0.05)


def test_the_maps_find_their_images_again(cli, plate):
    cli("count plate")
    cli("measure counts --objects all --image plate")
    assert rows_of("objects", "tables")[-1]["mean_1"] == rows_of("objects")[-1]["mean_1"]


def test_the_ratio_of_nucleus_to_cytoplasm(cli, data):
    plate = data / "faults/counts/nucleus_to_cytoplasm/plate"
    cli("count", *sorted(plate.glob("*_dapi.tif")))
    means = []
    for flags in ("-o inner", "-o outer --grow 4 --ring"):
        cli(f"measure counts --objects all --gap 2 {flags} --image", plate / "*_gfp.tif")
        rows = rows_of("objects", flags.split()[1])
        means.append(np.array([float(row["mean_1"]) - 120 for row in rows]))
    ratios = means[0] / means[1]
    is_treated = np.array(["treated" in row["input"] for row in rows])
    assert np.median(ratios[is_treated]) == pytest.approx(3, rel=0.15)
    assert np.median(ratios[~is_treated]) == pytest.approx(0.5, rel=0.15)
