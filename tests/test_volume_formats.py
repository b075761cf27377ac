"""NRRD, MetaImage, MRC, HDF5, raw volumes, and what imageio opens."""

import json
from pathlib import Path

import h5py
import imageio.v3 as iio
import mrcfile
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import zarr
from images import as_bytes, color, noisy
from scipy.spatial.transform import Rotation

IMAGE, TRUTH = noisy((10, 24, 30), noise=0.03)
IMAGE = IMAGE.astype(np.int16)


def assert_overlays(path, image, truth=TRUTH):
    found = sitk.ReadImage(path)
    for name in ("GetSize", "GetOrigin", "GetSpacing", "GetDirection"):
        assert getattr(found, name)() == pytest.approx(getattr(image, name)(), abs=1e-4)
    assert np.array_equal(sitk.GetArrayFromImage(found), truth)


def placed(values, **more):
    image = sitk.GetImageFromArray(values, **more)
    rank = image.GetDimension()
    image.SetSpacing((0.5, 0.6, 2)[:rank])
    image.SetOrigin((10, -20, 30)[:rank])
    turn = Rotation.from_rotvec([0.2 * (rank == 3), 0, 0.4]).as_matrix()
    image.SetDirection(turn[:rank, :rank].ravel())
    return image


@pytest.mark.parametrize("written", ["nrrd", "mha", "nii.gz"])
@pytest.mark.parametrize("suffix", ["nrrd", "nhdr", "mha", "mhd", "nii"])
def test_labels_overlay_their_input(cli, suffix, written):
    sitk.WriteImage(image := placed(IMAGE), f"a.{suffix}", written == "mha")
    record = cli(f"segment a.{suffix} -k 3 -o out.{written} --memberships --json").record
    assert (sum(record["sizes"]), record["size_unit"]) == (pytest.approx(0.6 * TRUTH.size), "mm^3")
    assert_overlays(f"out.{written}", image)
    if written != "nii.gz":
        maps = sitk.GetArrayFromImage(sitk.ReadImage(f"out_memberships.{written}"))
        assert np.array_equal(maps.argmax(axis=-1) + 1, TRUTH)


@pytest.mark.parametrize("suffix", ["nrrd", "mha"])
def test_a_color_picture_and_a_time_series(cli, suffix):
    sitk.WriteImage(image := placed(color(noise=0), isVector=True), f"a.{suffix}")
    assert len(cli(f"segment a.{suffix} -k 3 --json").record["centers"][0]) == 3
    assert_overlays(f"labels/a.{suffix}", image, noisy()[1])
    sitk.WriteImage(image := sitk.JoinSeries([placed(IMAGE)] * 2), f"b.{suffix}")
    cli(f"segment b.{suffix} -k 3 -o b.npy")
    assert np.array_equal(np.load("b.npy"), [TRUTH] * 2)


def test_nrrd_in_another_space_and_unit(cli):
    header = {"space": "right-anterior-superior", "space directions": np.diag([2, 3, 4])}
    nrrd.write("a.nrrd", IMAGE.T, header | {"space origin": [1, 2, 3], "space units": ["um"] * 3})
    assert cli("segment a.nrrd -k 3 --json").record["size_unit"] == "µm^3"
    assert_overlays("labels/a.nrrd", sitk.ReadImage("a.nrrd"))
    assert nrrd.read_header("labels/a.nrrd")["space units"] == ["um"] * 3


def test_a_big_endian_metaimage_in_a_file_for_each_slice(cli):
    for z, plane in enumerate(IMAGE):
        Path(f"s{z}.raw").write_bytes(b"junk" + plane.astype(">i2").tobytes())
    lines = "NDims = 3|DimSize = 30 24 10|ElementType = MET_SHORT|ElementByteOrderMSB = True"
    Path("a.mhd").write_text(
        f"{lines}|HeaderSize = -1|ElementDataFile = s%d.raw 0 9 1".replace("|", "\n")
    )
    cli("segment . -k 3 -o a.npy")
    assert np.array_equal(np.load("a.npy"), TRUTH)


@pytest.mark.parametrize("order", [(1, 2, 3), (3, 1, 2)])
def test_mrc(cli, order):
    with mrcfile.new("a.mrc", IMAGE) as file:
        file.voxel_size, file.header.origin = (5, 6, 7), (10, 20, 30)
        file.header.mapc, file.header.mapr, file.header.maps = order
    record = cli("segment a.mrc -k 3 --memberships --json").record
    assert (sum(record["sizes"]), record["size_unit"]) == (pytest.approx(210 * TRUTH.size), "Å^3")
    assert_overlays("labels/a.mrc", sitk.ReadImage("a.mrc"))
    assert mrcfile.validate("labels/a.mrc")
    with mrcfile.open("labels/a.mrc") as labels, mrcfile.open("labels/a_memberships.mrc") as maps:
        assert labels.header.mapc == order[0]
        assert np.array_equal(maps.data.argmax(axis=0) + 1, TRUTH)


def test_mrc_bytes_that_are_unsigned(cli):
    with mrcfile.new("a.mrc", as_bytes(IMAGE).view(np.int8)) as file:
        file.header.dmin, file.header.dmax = IMAGE.min(), IMAGE.max()
    cli("segment a.mrc -k 3 --spacing 2nm")
    with mrcfile.open("labels/a.mrc") as labels:
        assert np.array_equal(labels.data, TRUTH)
        assert labels.voxel_size.item() == pytest.approx([20] * 3)


def test_hdf5(cli):
    with h5py.File("a.h5", "w") as file:
        file["scan/raw"], file["notes"] = IMAGE.transpose(2, 0, 1), [1, 2]
        file["scan/raw"].attrs["axistags"] = json.dumps({"axes": [{"key": a} for a in "xzy"]})
        file["scan/raw"].attrs["element_size_um"] = [2, 0.5, 0.5]
    record = cli("segment a.h5 -k 3 --json").record
    assert (sum(record["sizes"]), record["size_unit"]) == (TRUTH.size / 2, "µm^3")
    assert np.array_equal(tifffile.imread("labels/a.tif"), TRUTH)
    with h5py.File("a.h5", "a") as file:
        file["truth"] = TRUTH
    for name in ("a.h5", "a.h5/other"):
        assert "FILE/PATH, of scan/raw, truth" in cli(f"segment {name}", status=1).errors[0]
    for more in ("", "-o out.zarr --block-size 16"):
        assert (
            cli(f"segment a.h5/scan/raw -k 3 --truth a.h5/truth --json {more}").record["sa"] == 100
        )
    assert Path("labels/a_scan_raw.tif").exists()
    assert len(cli("segment a.h5/scan/raw a.h5/truth -k 3 --json").records) == 2


def test_raw(cli):
    Path("in").mkdir()
    Path("in/a.raw").write_bytes(bytes(12) + IMAGE.astype(">i2").tobytes())
    assert "--raw" in cli("segment in/a.raw", status=1).errors[0]
    assert "14,412 bytes" in cli("segment in --raw 10x24x30,int16", status=1).errors[0]
    assert "--raw 10x24" in cli("segment in --raw 10x24", status=2).errors[0]
    cli("segment in -k 3 --raw 10x24x30,int16be,12")
    cli("segment in -k 3 --raw 10x24x30,int16be,12 -o a.zarr --block-size 16")
    assert np.array_equal(tifffile.imread("labels/a.tif"), TRUTH)
    assert np.array_equal(zarr.open("a.zarr")[...], TRUTH)


def test_other_formats_go_to_imageio(cli):
    iio.imwrite("a.tga", color(noise=0))
    assert np.array_equal(iio.imread(cli("segment a.tga -k 3 --json").record["output"]), noisy()[1])
    Path("b.oir").write_bytes(b"OLYMPUSRAWFORMAT" + bytes(99))
    assert "export it as TIFF" in cli("segment b.oir", status=1).errors[0]
