"""Saying which pixels: channels, stacks, crops, spacing and pages."""

import os
from pathlib import Path

import imageio.v3 as iio
import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import zarr
from images import as_bytes, gray, noisy, phantom
from PIL import Image, ImageSequence

VOLUME, TRUTH = noisy((12, 40, 48), noise=0.03, pattern="rings")


def slices(folder, volume=None, suffix="png"):
    Path(folder).mkdir(parents=True)
    for z, plane in enumerate(as_bytes(VOLUME) if volume is None else volume):
        iio.imwrite(f"{folder}/s{z + 1}.{suffix}", plane)


@pytest.mark.parametrize("word", ["2", "gfp"])
def test_channels_by_position_or_name(cli, word):
    planes = np.array([gray(seed=1), gray(noise=0), gray(seed=2)])
    names = {"axes": "CYX", "Channel": {"Name": ["DAPI", "GFP", "Cy5"]}}
    tifffile.imwrite("a.ome.tif", planes, photometric="minisblack", metadata=names)
    cli(f"segment a.ome.tif -k 3 --channels {word} -o out.png")
    cli(f"segment a.ome.tif -k 3 --channels {word} -o out.zarr")
    assert np.array_equal(iio.imread("out.png"), noisy()[1])
    assert np.array_equal(zarr.open("out.zarr")[...], noisy()[1])
    assert "DAPI, GFP, Cy5" in cli("segment a.ome.tif --channels red", status=1).errors[0]
    assert "3 channels, and no 4" in cli("segment a.ome.tif --channels 4", status=1).errors[0]


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_a_folder_of_slices_is_one_volume(cli, suffix):
    slices("rock", suffix=suffix)
    slices("truth", TRUTH)
    record = cli("segment rock --stack z -k 3 --spacing 2,1,1um --truth truth --json").record
    assert (record["output"], record["sa"], record["size_unit"]) == ("labels/rock.tif", 100, "µm^3")
    assert sum(record["sizes"]) == 2 * TRUTH.size
    cli("segment --stack z -k 3 -o out.zarr --block-size 8", *sorted(Path("rock").iterdir()))
    assert np.array_equal(zarr.open("out.zarr")[...], TRUTH)
    cli("segment rock --stack z -k 3 --spacing 2.5um -o rock.nrrd")
    assert sitk.ReadImage("rock.nrrd").GetSpacing() == (2.5, 2.5, 2.5)


def test_slices_are_read_lazily_for_a_store(cli, monkeypatch):
    monkeypatch.setattr("segfcm._auto.sample.WIDE_PIXELS", 8000)
    slices("rock", np.tile(as_bytes(VOLUME), (4, 1, 1)))
    assert "--max-memory" in cli("segment rock --stack z --max-memory 1M", status=1).errors[0]
    cli("segment rock --stack z -k 3 --max-memory 1M -o out.zarr --block-size 24")
    assert np.mean(zarr.open("out.zarr")[:12] == TRUTH) > 0.99


def test_a_missing_number_and_an_odd_size_are_named(cli):
    slices("rock")
    os.remove("rock/s7.png")
    assert "no file has the number 7," in cli("segment rock --stack z -k 3", status=1).err
    assert "no file has the number 7;" in cli("segment rock --stack t -k 3").err
    Path("rock/s7.png").write_bytes(Path("rock/s2.png").read_bytes())
    iio.imwrite("rock/s1.png", gray((40, 50)))
    assert "s1.png is 40 x 50 uint8, but" in cli("segment rock --stack z", status=1).errors[0]
    Path("rock/s1.png").write_bytes(Path("rock/s2.png").read_bytes()[:-99])
    assert "s1.png: it is damaged" in cli("segment rock --stack z", status=1).errors[0]


def test_each_of_several_folders_is_a_volume(cli):
    slices("scans/a")
    slices("scans/b")
    records = cli("segment scans --recursive --stack t -k 3 --json").records
    assert [record["output"] for record in records] == ["labels/a.tif", "labels/b.tif"]


def test_only_a_folder_that_looks_like_slices_gets_the_hint(cli):
    slices("rock")
    slices("plate", [gray(seed=seed) for seed in range(6)])
    assert cli("segment rock -k 3").err.count("--stack z") == 1
    assert "--stack" not in cli("segment plate -k 3 -o other").err


def test_contrasts_are_stacked_as_channels_if_they_overlay(cli):
    affine, random = np.diag([1, 1, 2.0, 1]), np.random.default_rng(0)
    for name, values in (("t2", 9000 * (TRUTH == 1)), ("t1", 90 * (TRUTH == 3))):
        noise = random.normal(1, 0.05, TRUTH.shape) * values.max()
        nibabel.save(nibabel.Nifti1Image((values + noise).T, affine), f"{name}.nii")
    record = cli("segment t2.nii t1.nii --stack c -k 3 --json").record
    assert np.max(record["centers"], axis=0) == pytest.approx([18_000, 180], rel=0.01)
    assert np.array_equal(nibabel.load("labels/t2.nii.gz").affine, affine)
    assert (
        len(cli("segment t2.nii t1.nii --stack c --channels t1 --json").record["centers"][0]) == 1
    )
    affine[0, 3] = 4
    nibabel.save(nibabel.Nifti1Image(VOLUME.T, affine), "far.nii")
    assert "far.nii does not overlay" in cli("segment t1.nii far.nii --stack c", status=1).errors[0]


@pytest.mark.parametrize("output", ["out.npy", "out.zarr --block-size 16"])
def test_a_crop_keeps_the_shape(cli, output):
    np.save("a.npy", VOLUME)
    cli(f"segment a.npy -k 3 --crop 2:-2,:30,-35: -o {output}")
    found = np.load("out.npy") if "npy" in output else zarr.open("out.zarr")[...]
    wanted = np.zeros_like(TRUTH)
    wanted[2:-2, :30, -35:] = TRUTH[2:-2, :30, -35:]
    assert np.array_equal(found, wanted)


def test_wrong_crops_and_spacings(cli):
    iio.imwrite("a.png", gray())
    for flags, status in (
        ("--crop 1:2", 2),
        ("--crop 99:,:", 1),
        ("--crop :,:,:", 1),
        ("--spacing 2", 2),
        ("--spacing 0um", 2),
        ("--spacing 2furlongs", 2),
    ):
        assert flags.split()[0] in cli(f"segment a.png {flags}", status=status).errors[0]


def test_a_given_spacing_wins_and_keeps_the_place(cli):
    affine = np.array([[0, 2, 0, 5], [-1, 0, 0, 6], [0, 0, 3, 7], [0, 0, 0, 1.0]])
    nibabel.save(nibabel.Nifti1Image(VOLUME.T, affine), "a.nii")
    cli("segment a.nii -k 3 --spacing 4,0.5,0.25mm")
    wanted = affine @ np.diag([0.25, 0.25, 4 / 3, 1])
    assert nibabel.load("labels/a.nii.gz").affine == pytest.approx(wanted)
    tifffile.imwrite("b.tif", gray(), resolution=(300, 300))
    cli("segment b.tif -k 3 --spacing 650nm")
    with tifffile.TiffFile("labels/b.tif") as tiff:
        assert 1 / tiff.pages[0].resolution[0] == pytest.approx(650)
        assert tiff.imagej_metadata["unit"] == "nm"


def test_pages_of_any_size_become_1_bit_files(cli):
    pages = [phantom("lines", 2, side, inverted=1, noise=0.05) for side in (96, 128, 96)]
    first, *others = (Image.fromarray(as_bytes(image)) for image, _ in pages)
    first.save("scan.tif", save_all=True, append_images=others, dpi=(300, 300))
    line = "segment scan.tif --preset page --labels-as binary --json"
    assert [record["page"] for record in cli(line).records] == [1, 2, 3]
    cli(line, "-o", "book.tif")
    assert sorted(os.listdir()) == ["book.tif", "labels", "scan.tif"]
    for number, page in enumerate(ImageSequence.Iterator(Image.open("book.tif"))):
        for found in (page, Image.open(f"labels/scan_00{number + 1}.tif")):
            assert (found.mode, found.info["compression"]) == ("1", "group4")
            assert found.info["dpi"] == pytest.approx((300, 300))
            assert np.mean(np.array(found) == (pages[number][1] == 1)) > 0.99
    first.save("a.png")
    cli("segment a.png --preset page --labels-as binary")
    assert Image.open("labels/a.png").mode == "1"
    assert "two classes" in cli("segment a.png -k 3 --labels-as binary", status=1).errors[0]
