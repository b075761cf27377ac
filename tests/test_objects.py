"""Counts that are right: necks, debris, borders, names, parents and paired files."""

import csv
import shutil
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
import zarr
from images import as_bytes, noisy
from PIL import Image, ImageDraw
from scipy import ndimage

import segfcm

RECIPE = {"split": True, "fill_holes": True, "min_size": "auto"}
FIXTURES = Path(__file__).parent / "fixtures"


def column(name, table="objects", kind=float):
    with open(f"tables/{table}.csv", newline="", encoding="utf-8") as file:
        return [kind(row[name]) for row in csv.DictReader(file)]


def disks(shape, *each):
    y, x = np.indices(shape)
    return np.any([np.hypot(y - a, x - b) < radius for a, b, radius in each], axis=0)


def lattice(side=120, step=20, radius=6):
    y, x = np.indices((side, side)) % step - step // 2
    return np.hypot(y, x) < radius


@pytest.mark.parametrize("count", [4, 5, 8])
@pytest.mark.parametrize("radius", [8, 20])
def test_the_background_inside_a_ring_of_nuclei_is_not_filled(count, radius):
    angles, middle = 2 * np.pi * np.arange(count) / count, 4 * radius
    reach = 0.88 * radius / np.sin(np.pi / count)
    each = [(middle + reach * np.sin(a), middle + reach * np.cos(a), radius) for a in angles]
    region = disks((2 * middle,) * 2, *each)
    region &= ~disks(region.shape, (*each[0][:2], 1.5))  # a nucleolus
    found = segfcm.objects(region, **RECIPE)
    assert (len(found), found.labels[middle, middle]) == (count, 0)
    assert found.labels[round(each[0][0]), round(each[0][1])] > 0


@pytest.mark.parametrize("offset", [0, 4])
def test_a_hollow_object_is_filled_and_stays_one(offset):
    whole = disks((60, 60), (30, 30, 20))
    found = segfcm.objects(whole ^ disks((60, 60), (30, 30 + offset, 12)), **RECIPE)
    assert np.array_equal(found.labels, whole)


@pytest.mark.parametrize("radius", [2, 4, 7])
def test_rods_have_no_neck(radius):
    pen = ImageDraw.Draw(page := Image.new("1", (2400, 100)))
    for at, angle in enumerate(np.random.default_rng(0).uniform(0, np.pi, 24)):
        x, y = 4 * radius * np.cos(angle), 4 * radius * np.sin(angle)
        pen.line([(50 + 100 * at - x, 50 - y), (50 + 100 * at + x, 50 + y)], 1)
    assert (
        len(segfcm.objects(ndimage.distance_transform_edt(~np.array(page)) <= radius, split=True))
        == 24
    )


@pytest.mark.parametrize("side", [1, 2, 3])
def test_debris_does_not_set_the_size(side):
    y, x = np.indices((256, 256))
    debris = (y % 16 < side) & (x % 16 < side) & (y > 60)
    assert len(segfcm.objects(debris | disks(y.shape, (30, 30, 10), (30, 80, 10)), **RECIPE)) == 2
    assert "only a few pixels wide" in segfcm.objects(debris, **RECIPE).warnings[0]


@pytest.mark.parametrize("flags", ["--mask part.png", "--crop 28:92,28:92"])
def test_the_edge_of_the_labelled_pixels_is_a_border(cli, flags):
    iio.imwrite("a.png", as_bytes(50 + 100.0 * lattice()))
    iio.imwrite("part.png", np.pad(np.ones((64, 64), np.uint8), 28))
    cli("segment a.png -k 2 --model mfcm", *flags.split())
    cli("measure labels --objects 2")
    assert column("touches_border", kind=str).count("true") == 12
    cli("measure labels --objects 2 --drop-border")
    assert len(column("object")) == 4
    iio.imwrite("binary.png", lattice().astype(np.uint8))
    cli("measure binary.png --objects 1 --drop-border")
    assert len(column("object")) == 36


@pytest.mark.parametrize("values", [(0, 1), (2, 3), (1, 2), (0, 255)])
def test_names_go_to_the_labels_that_the_map_has(cli, values):
    iio.imwrite("a.png", np.where(lattice(), *values).astype(np.uint8))
    iio.imwrite("b.png", np.full((9, 9), values[1], np.uint8))
    cli("measure a.png b.png --names droplet,oil --objects droplet")
    assert column("name", "classes", str) == ["droplet", "oil", "droplet", "oil"]
    assert column("share", "classes")[::2] == pytest.approx([100 * lattice().mean(), 0])
    assert len(column("object")) == 36


@pytest.mark.parametrize(
    ("colors", "labels"), [([255, 0, 0, 79, 255, 130], [1]), ([9] * 3 + [99] * 3, [9, 99])]
)
def test_a_palette_gives_its_indices_unless_it_is_gray(cli, colors, labels):
    picture = Image.fromarray((~lattice()).astype(np.uint8))
    picture.putpalette(colors)
    picture.save("a.png")
    picture.save("image.png")
    row = cli("measure a.png --image image.png --json").record["classes"][0]
    assert (column("label", "classes"), "mean_2" in row) == (labels, len(labels) == 1)


@pytest.mark.parametrize("style", ["gray", "binary", "centers", "palette"])
@pytest.mark.parametrize("flags", ["", "--crop 20:,:"])
def test_own_maps_are_read_by_their_stamp(cli, style, flags):
    iio.imwrite("a.png", as_bytes(150 - 100.0 * lattice()))
    counts = cli(f"segment a.png -k 2 --names ink,paper --json --labels-as {style} {flags}").record[
        "counts"
    ]
    outcome = cli("measure labels --objects ink")
    assert (column("label", "classes"), len(column("object"))) == ([1, 2], 30 if flags else 36)
    assert (column("pixels", "classes"), "warning" in outcome.err) == (counts, False)


def test_each_value_is_an_object_and_keeps_its_number(cli):
    values = np.repeat([[7, 7, 9, 9, 0, 70000]], 4, 0).astype(np.uint32)
    tifffile.imwrite("a.tif", values)
    tifffile.imwrite("a_image.tif", np.full(values.shape, 3, np.uint8))
    Path("images").mkdir()
    shutil.move("a_image.tif", "images")
    cli("measure a.tif --objects all --image images --preview")
    assert (column("object"), column("sum_1")) == ([7, 9, 70000], [24, 24, 12])
    assert (column("objects", "classes"), column("pixels", "classes")) == ([3], [20])
    assert np.array_equal(tifffile.imread("tables/a_objects.tif"), values)
    assert iio.imread("tables/a_objects_preview.png").ndim == 3
    cli("measure a.tif")


def test_growing_never_enters_another_object(cli):
    values = np.zeros((9, 30), np.uint8)
    values[:, 5:8], values[:, 12:15] = 1, 2
    iio.imwrite("a.png", values)
    cli("measure a.png --objects all --grow 3")
    assert (column("start_x"), column("stop_x")) == ([2, 10], [10, 18])
    cli("measure a.png --objects all --grow 3 --ring")
    assert column("pixels") == [45, 45]


def test_the_parent_is_the_one_that_overlaps_most(cli):
    parents = np.repeat([[5] * 6 + [3] * 6 + [0] * 6 + [8] * 2], 5, 0).astype(np.uint8)
    spots = np.zeros_like(parents)
    spots[0, 5:8] = spots[2, 11:16] = spots[4, 13:15] = spots[4, :2] = 1
    iio.imwrite("parents.png", parents)
    iio.imwrite("spots.png", spots)
    cli("measure spots.png --objects 1 --within parents.png")
    assert column("parent") == [3, 3, 5, 0]
    assert (column("parent", "parents"), column("children", "parents")) == ([3, 5, 8], [2, 1, 0])


def test_rows_for_each_slice_block_by_block(cli, monkeypatch):
    monkeypatch.setattr("segfcm._io.aligned._MOST_WHOLE", 100)
    monkeypatch.setattr("segfcm._io.aligned._BOX_SIDES", {3: (1, 8, 16, 16)})
    image, truth = noisy((20, 40, 50))
    truth[3] = 2
    zarr.create_array("image.zarr", data=image)
    zarr.create_array("labels.zarr", data=truth)
    cli("measure labels.zarr --image image.zarr --per slice --max-memory 100K")
    assert column("slice", "classes") == np.repeat(range(20), 3).tolist()
    assert column("share", "classes")[::3] == pytest.approx(100 * np.mean(truth == 1, axis=(1, 2)))
    assert float(column("mean_1", "classes", str)[10]) == pytest.approx(image[3].mean())
    assert "--axes tyx" in cli("measure labels.zarr --per frame", status=1).errors[0]


@pytest.fixture
def plate(cli):
    Path("lab").mkdir()
    for well, level in {"A1": 10, "A10": 200}.items():
        iio.imwrite(f"lab/{well}_dapi.png", lattice().astype(np.uint8))
        iio.imwrite(f"{well}_gfp.png", np.full((120, 120), level, np.uint8))


def test_a_pattern_pairs_files(cli, plate):
    cli("measure lab --image *_gfp.png")
    assert column("mean_1", "classes") == [200, 10]
    assert "quote it: '*_gfp.png'" in cli("measure lab --image A10_gfp.png A1_gfp.png").err
    Path("A10_gfp.png").unlink()
    assert "there is no A10_gfp.png" in cli("measure lab --image *_gfp.png", status=1).errors[0]
    assert "more than one *" in cli("measure lab --image *_*.png", status=2).errors[0]


def test_patterns_in_segment(cli):
    image, truth = noisy()
    for name, values in {"dapi": as_bytes(image), "roi": truth // 2, "gt": truth}.items():
        iio.imwrite(f"A_{name}.png", values)
    record = cli("segment . -k 2 --mask *_roi.png --truth *_gt.png --json").record
    assert (sum(record["counts"]), record["sa"] > 90) == (np.sum(truth > 1), True)


@pytest.mark.parametrize("first", ["a.png", "a.png --labels-as gray", "a.zarr"])
def test_one_result_masks_the_next(cli, first):
    iio.imwrite("in.png", as_bytes(noisy()[0]))
    counts = cli(f"segment in.png --names air,bone,fat --json -o {first}").record["counts"]
    line = f"segment in.png -k 2 --json --mask {first.split()[0]}"
    assert sum(cli(line, "--mask-label", "Bone,3").record["counts"]) == sum(counts[1:])
    assert ("--mask-label" in cli(line).err) == ("gray" not in first)
    assert "no class called skin" in cli(line, "--mask-label", "skin", status=1).errors[0]


@pytest.mark.parametrize("flag", ["--report", "--save-model"])
@pytest.mark.parametrize("name", ["mine.csv", "mine.json", "mine.html"])
def test_a_file_of_the_user_is_not_replaced(cli, flag, name):
    np.save("a.npy", noisy()[0])
    Path(name).write_text("input,mine\n")
    assert "--overwrite" in cli("segment a.npy -k 3", flag, name, status=2).errors[0]
    assert Path(name).read_text() == "input,mine\n"
    cli("segment a.npy -k 3 --overwrite", flag, name)
    cli("segment a.npy -k 3", flag, name)
