"""A label map is replaced only if it is still segfcm's own work, and for the same input."""

import os
import shutil
from pathlib import Path

import imageio.v3 as iio
import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import zarr
from images import as_bytes, gray, noisy


def save(path, image):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    iio.imwrite(path, image)


def test_an_unquoted_pattern_after_o_replaces_no_image(cli):
    save("in/a.png", gray())
    save("in/b.png", gray(seed=1))
    assert "--overwrite" in cli("segment -k 2 -o in/a.png in/b.png", status=1).err
    assert np.array_equal(iio.imread("in/a.png"), gray())
    Path("empty.png").touch()
    cli("segment -k 2 -o empty.png in/b.png")
    cli("segment -k 2 -o empty.png in/a.png")


def test_no_other_command_replaces_a_file_that_o_names(cli):
    save("scan.png", gray())
    tifffile.imwrite("pages.tif", np.array([gray(), gray()]), metadata=None)
    tifffile.imwrite("mine.tif", gray())
    for name in ("a.csv", "b.csv"):
        Path(name).write_text("x,y\n1,2\n1,3\n9,9\n8,9\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert "--overwrite" in cli("synth blobs -o scan.png", status=2).err
    assert "--overwrite" in cli("segment pages.tif --preset page -o mine.tif", status=2).err
    assert "--overwrite" in cli("cluster b.csv -k 2 -o a.csv", status=1).err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    "flags",
    [
        *(f"-o out{suffix}" for suffix in (".tif", ".nii.gz", ".nrrd", ".mha", ".mrc", ".npy")),
        *(f"-o out.tif --labels-as {style}" for style in ("palette", "gray", "binary", "centers")),
        "-o out.zarr --block-size 16",
    ],
)
@pytest.mark.parametrize("shape", [(20, 30), (12, 20, 4)])
def test_an_untouched_map_is_replaced(cli, flags, shape):
    shape = shape[-2:] if "binary" in flags else shape  # one bit is for pages
    np.save("a.npy", as_bytes(noisy(shape, 2)[0]))
    for _ in range(2):
        assert cli(f"segment a.npy --axes {'zyx'[-len(shape) :]} -k 2 --json {flags}").record


def by_nibabel(path):
    image = nibabel.load(path)
    labels = np.asarray(image.dataobj).copy()
    labels[0, 0], labels[-1, -1] = labels[-1, -1] + 1, labels[0, 0] - 1
    nibabel.save(nibabel.Nifti1Image(labels, image.affine, image.header), path)


def by_itk(path):
    image = sitk.ReadImage(path)
    image[0, 0] = image[0, 0] + 1
    sitk.WriteImage(image, path)


def by_zarr(path):
    zarr.open(path)[0, 0] += 1


@pytest.mark.parametrize(
    ("output", "correct"),
    [("o.nii.gz", by_nibabel), ("o.nii.gz", by_itk), ("o.nrrd", by_itk), ("o.zarr", by_zarr)],
)
def test_a_corrected_map_stays(cli, output, correct):
    save("a.png", gray())
    cli(f"segment a.png -k 3 -o {output}")
    correct(output)
    corrected = cli(f"measure {output} --json").record["classes"]
    assert "--overwrite" in cli(f"segment a.png -k 2 -o {output}", status=1).err
    assert cli(f"measure {output} --json").record["classes"] == corrected
    cli(f"segment a.png -k 2 -o {output} --overwrite")


def test_another_plate_does_not_replace_the_first(cli, monkeypatch):
    save("project/plateA/A01.png", gray())
    save("project/plateB/A01.png", gray(seed=1))
    monkeypatch.chdir("project")
    cli("segment plateA -k 3")
    written = Path("labels/A01.png").read_bytes()
    assert b"plateA" not in written
    assert "another -o" in cli("segment plateB -k 3", status=1).err
    assert Path("labels/A01.png").read_bytes() == written
    monkeypatch.chdir("..")
    os.rename("project", "moved")
    save("moved/plateA/A01.png", gray(seed=2))  # it was retaken
    cli("segment moved/plateA -k 3 -o moved/labels")
    shutil.copytree("moved/plateA", "copy")
    cli("segment copy -k 2 -o moved/labels")


def test_earlier_side_outputs_are_named_once_they_are_stale(cli):
    save("a.png", gray())
    cli("segment a.png -k 3 --memberships --membership-files")
    assert "earlier run" not in cli("segment a.png -k 3").err
    said = cli("segment a.png -k 2 --membership-files").err
    assert "labels/a_memberships.tif, labels/a_membership_3.tif\n" in said
    assert "earlier run" not in cli("measure labels/a.png").err


def test_a_map_whose_name_has_shifted_is_named_and_not_measured(cli):
    save("in/A01.png", gray())
    cli("segment in -k 3")
    save("in/A01.jpg", gray(seed=1))
    assert "may not fit the new labels: labels/A01.png" in cli("segment in -k 3").err
    done = cli("measure labels --json")
    assert [Path(r["input"]).name for r in done.records] == ["A01_jpg.png", "A01_png.png"]
    assert "labels/A01.png" in done.err
    cli("segment in/A01.png -k 2 -o labels/A01_png_k2.png")
    assert len(cli("measure labels --json").records) == 3
