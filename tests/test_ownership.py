"""segfcm replaces only its own files, deletes none, and stores no other file's name."""

import csv
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from images import as_bytes, noisy, strokes


def add_column(path):
    rows = list(csv.reader(Path(path).read_text().splitlines()))
    with open(path, "w", newline="") as file:
        csv.writer(file).writerows([[*row, "my note"] for row in rows])
    return Path(path).read_bytes()


def test_an_annotation_that_looks_like_a_label_map_stays(cli):
    image, truth = noisy()
    for folder, values in (("images", image), ("labels", truth.astype(np.uint8))):
        Path(folder).mkdir()
        np.save(f"{folder}/a.npy", values)
    before = Path("labels/a.npy").read_bytes()
    assert "--overwrite" in cli("segment images/ -k 3", status=1).err
    assert Path("labels/a.npy").read_bytes() == before
    cli("segment images/ -k 3 --overwrite")
    cli("segment images/ -k 3")


def test_a_file_with_a_side_output_s_name_stays(cli):
    np.save("a.npy", noisy()[0])
    Path("labels").mkdir()
    np.save("labels/a_memberships.npy", np.zeros(3))
    cli("segment a.npy -k 3 --memberships", status=1)
    assert np.load("labels/a_memberships.npy").shape == (3,)


def test_synth_replaces_only_its_own_truth(cli):
    cli("synth blobs -o a.png")
    cli("synth rings -o a.png")
    iio.imwrite("a_truth.png", np.ones((5, 5), np.uint8))
    assert "a_truth.png" in cli("synth blobs -o a.png", status=2).err
    assert iio.imread("a_truth.png").shape == (5, 5)
    cli("synth blobs -o a.png --overwrite")


def test_measure_deletes_no_table_and_replaces_none_that_was_added_to(cli):
    iio.imwrite("a.png", noisy()[1].astype(np.uint8))
    cli("measure a.png --objects 2 --image a.png")
    cli("measure a.png --objects 2")
    edited = add_column("tables/objects.csv")
    assert "objects.csv is from an earlier run" in cli("measure a.png").err
    cli("measure a.png --objects 2", status=2)
    assert Path("tables/objects.csv").read_bytes() == edited
    assert Path("tables/object_sizes.png").exists()


@pytest.mark.parametrize(
    ("line", "table", "status"),
    [
        ("segment a.png -k 3 --report r.csv", "r.csv", 2),
        ("compare a.png -k 3 --model mfcm", "compare/a_compare.csv", 2),
        ("cluster named.csv -k 2 --memberships", "labels/named.csv", 1),
        ("cluster bare.csv -k 2 --memberships", "labels/bare.csv", 1),
    ],
)
def test_a_table_with_a_further_column_is_the_user_s(cli, line, table, status):
    iio.imwrite("a.png", as_bytes(noisy()[0]))
    rows = "".join(f"{n % 2 * 5 + n / 50},{n % 3 / 4}\n" for n in range(20))
    Path("named.csv").write_text("x,y\n" + rows)
    Path("bare.csv").write_text(rows)
    cli(line)
    cli(line)
    edited = add_column(table)
    cli(line, status=status)
    assert Path(table).read_bytes() == edited


def test_compare_leaves_a_picture_in_its_sheet_s_place(cli):
    Path("compare").mkdir()
    for name in ("a.png", "compare/a_compare.png"):
        iio.imwrite(name, as_bytes(noisy()[0]))
    cli("compare a.png -k 3 --model mfcm", status=2)
    assert Path("compare/a_compare.png").read_bytes() == Path("a.png").read_bytes()


def test_joining_pages_leaves_the_pages_of_an_earlier_run(cli):
    tifffile.imwrite("book.tif", [as_bytes(noisy(classes=2, seed=n)[0]) for n in range(2)])
    cli("segment book.tif --preset page -o out/")
    cli("segment book.tif --preset page -o out/book.tif")
    assert sorted(p.name for p in Path("out").iterdir()) == [
        "book.tif",
        "book_001.tif",
        "book_002.tif",
    ]


def test_stored_files_hold_no_other_file_s_name(cli):
    for folder in ("in", "drawn", "masks"):
        Path(folder).mkdir()
    for seed, name in enumerate(("smith", "jones")):
        image, truth = noisy((96, 96), 2, 0.1, "stripes", seed)
        marks = strokes(truth, 6).astype(np.uint8)
        if name == "smith":
            y = np.argwhere(marks == 1)[0, 0]
            marks[y, :] = np.where(marks[y] == 1, 2, marks[y])
        iio.imwrite(f"in/{name}.png", as_bytes(image))
        iio.imwrite(f"drawn/{name}.png", marks)
    iio.imwrite("masks/miller.jpg", np.full((96, 96), 255, np.uint8))
    line = "segment in/ --scribbles drawn/ --mask masks/miller.jpg --save-model m.json --json"
    jones, smith = cli(line).records
    assert any("looks like label" in said for said in smith["warnings"])
    assert not any("looks like label" in said for said in jones["warnings"])
    stored = [Path("m.json").read_text()]
    stored += [iio.immeta(path)["segfcm output"] for path in Path("labels").iterdir()]
    assert not any(name in text for text in stored for name in ("smith", "jones", "miller"))
    assert "at x " not in stored[0]
