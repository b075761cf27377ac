"""NIfTI, MGZ and DICOM: the label map overlays its input when SimpleITK reads both."""

import gzip
from pathlib import Path

import dicoms
import imagecodecs
import nibabel
import numpy as np
import pydicom
import pydicom.fileset
import pytest
import SimpleITK as itk
import SimpleITK as sitk
import tifffile
from images import as_bytes, noisy
from scipy.spatial.transform import Rotation

from segfcm._io.reading import Input, opened

VOLUME, TRUTH = noisy((8, 20, 24), noise=0.05, pattern="rings")
TURN = Rotation.from_euler("xyz", (20, -10, 35), degrees=True).as_matrix()
AFFINE = nibabel.affines.from_matvec(TURN * (-1.0, 1.5, 4.0), (10, -20, 30))


def assert_overlays(labels, image):
    for name in ("GetSize", "GetSpacing", "GetOrigin", "GetDirection"):
        assert getattr(labels, name)() == pytest.approx(getattr(image, name)(), abs=1e-3)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.mgz", "a.hdr"])
def test_the_affine_is_kept(cli, name):
    nibabel.save(nibabel.Nifti1Image(VOLUME.T.astype(np.float32), AFFINE), name)
    record = cli(f"segment {name} -k 3 --json --memberships --preview").record
    labels, memberships = (nibabel.load(f"labels/a{end}.nii.gz") for end in ("", "_memberships"))
    assert np.array_equal(labels.dataobj, TRUTH.T)
    assert memberships.shape == (24, 20, 8, 3)
    for image in (labels, memberships):
        np.testing.assert_allclose(image.affine, AFFINE, atol=1e-4)
    assert record["size_unit"] == "mm^3"
    assert sum(record["sizes"]) == pytest.approx(6 * TRUTH.size)
    if "nii" in name:
        assert_overlays(itk.ReadImage(record["output"]), itk.ReadImage(name))


def test_scaled_values_a_fourth_axis_and_a_qform_of_its_own(cli):
    image = nibabel.Nifti1Image(np.stack([VOLUME.T - 1000] * 2, axis=-1), AFFINE, dtype=np.int16)
    image.set_qform(np.diag([1, 1.5, 4, 1]), "scanner")
    nibabel.save(image, "a.nii")
    record = cli("segment a.nii -k 3 --json").record
    assert np.ravel(record["centers"]) == pytest.approx([-940, -900, -860], abs=1)
    assert "time" in record["warnings"][0]
    labels = nibabel.load(record["output"])
    assert labels.shape == image.shape
    np.testing.assert_allclose(labels.get_qform(), image.get_qform())
    assert_overlays(itk.ReadImage(record["output"]), itk.ReadImage("a.nii"))
    cli("segment a.nii -k 3 --axes xyzc")
    assert np.array_equal(nibabel.load(record["output"]).dataobj, TRUTH.T)


def test_a_truth_in_another_voxel_order_is_turned(cli):
    nibabel.save(nibabel.Nifti1Image(VOLUME.T, AFFINE), "a.nii")
    truth = nibabel.Nifti1Image(TRUTH.T, AFFINE).as_reoriented([[2, -1], [0, 1], [1, -1]])
    nibabel.save(truth, "t.nii")
    np.save("t.npy", TRUTH.T)
    for name in ("t.nii", "t.npy"):
        record = cli(f"segment a.nii -k 3 --json --truth {name}").record
        assert (record["sa"], record["warnings"]) == (100, [])


def slice_of(z, series="1.2.3"):
    data = pydicom.Dataset()
    data.file_meta = pydicom.dataset.FileMetaDataset()
    data.SOPClassUID, data.SeriesInstanceUID = pydicom.uid.CTImageStorage, series
    data.Modality, data.InstanceNumber, data.PixelSpacing = "CT", 100 - z, [1.5, 0.75]
    data.ImageOrientationPatient = TURN.T[:2].ravel().round(8).tolist()
    data.ImagePositionPatient = (TURN.T[2] * 4 * z + (5, 6, -7)).round(6).tolist()
    data.RescaleSlope, data.RescaleIntercept = (0.5, 0.25)[z % 2], -1000
    data.set_pixel_data((VOLUME[z] / data.RescaleSlope).astype(np.int16), "MONOCHROME2", 16)
    return data


def write_series(folder, series="1.2.3", slices=range(8)):
    Path(folder).mkdir(parents=True, exist_ok=True)
    for z in slices:
        slice_of(z, series).save_as(f"{folder}/IM{z * 5 % 8}.{series}", enforce_file_format=True)


def test_a_series_is_sorted_by_position_and_rescaled(cli):
    write_series("head")
    index = pydicom.fileset.FileSet()
    index.write("head")  # a DICOMDIR, as on a scanner's disk
    record = cli("segment head -k 3 --json").record
    assert record["output"] == "labels/head.nii.gz"
    assert np.ravel(record["centers"]) == pytest.approx([-940, -900, -860], abs=1)
    labels = itk.ReadImage(record["output"])
    assert np.array_equal(itk.GetArrayFromImage(labels), TRUTH)
    assert_overlays(labels, itk.ReadImage(itk.ImageSeriesReader.GetGDCMSeriesFileNames("head")))
    single = cli("segment head/IM0.1.2.3 -k 3 --json").record["output"]
    assert_overlays(itk.ReadImage(single), itk.ReadImage("head/IM0.1.2.3"))


def test_several_series_and_damaged_ones(cli):
    write_series("study/both")
    write_series("study/both", "1.2.4")
    write_series("study/gap", slices=(0, 1, 2, 4, 5))
    write_series("study/cut")
    Path("study/cut/IM5.1.2.3").write_bytes(Path("study/cut/IM5.1.2.3").read_bytes()[:-300])
    *both, cut, gap = cli("segment study --recursive -k 3 --json", status=1).records
    assert [record["output"] for record in both] == [f"labels/both_{n}.nii.gz" for n in (1, 2)]
    assert "IM5" in cut["error"]
    assert "it lacks 1 of them" in gap["error"]


def test_lossless_jpeg_dicom(cli):
    data = slice_of(4)
    encoded = imagecodecs.jpeg8_encode(
        data.pixel_array.view(np.uint16), lossless=True, bitspersample=16
    )
    data.PixelData = pydicom.encaps.encapsulate([encoded])
    data["PixelData"].is_undefined_length = True
    data.file_meta.TransferSyntaxUID = pydicom.uid.JPEGLosslessSV1
    data.save_as("a.dcm", enforce_file_format=True)
    cli("segment a.dcm -k 3 -o a.npy")
    assert np.array_equal(np.load("a.npy"), TRUTH[4])


def test_the_public_medical_files(cli, data):
    folder = data / "formats/medical"
    for record in cli("segment -k 3 --json", folder).records:
        if record["input"].endswith((".dcm", ".nii")):
            assert_overlays(itk.ReadImage(record["output"]), itk.ReadImage(record["input"]))
        else:
            ours, theirs = nibabel.load(record["output"]), nibabel.load(record["input"])
            assert ours.shape == theirs.shape
            np.testing.assert_allclose(ours.affine, theirs.affine, atol=1e-4)
    twins = [np.asarray(nibabel.load(path).dataobj) for path in Path("labels").glob("MR_small*")]
    assert len(twins) == 3
    assert all(np.array_equal(twin, twins[0]) for twin in twins)


def test_mni152(cli, data):
    volume, truth = data / "mni152/t1.nii.gz", data / "mni152/truth.nii.gz"
    cli("segment -k 3 --mask nonzero -o tissue.nii.gz --min-sa 90", volume, "--truth", truth)
    assert np.array_equal(nibabel.load("tissue.nii.gz").affine, nibabel.load(volume).affine)


DISK = np.hypot(*np.ogrid[-32:32, -40:40]) < 14


PICTURE = np.where(DISK, 180, 60).astype(np.uint8)
SLICES = np.array([PICTURE] * 6)


def run(cli, line):
    return cli(f"segment -k 2 --json {line}").record


def centers(cli, line):
    return np.ravel(run(cli, line)["centers"]).tolist()


def test_a_zipped_pair(cli):
    Path("pairs").mkdir()
    nibabel.save(nibabel.Nifti1Pair(SLICES.T, np.eye(4)), "pairs/a.hdr.gz")
    for name in ("pairs", "pairs/a.hdr.gz", "pairs/a.img.gz"):
        assert run(cli, name)["output"] == "labels/a.nii.gz"
    data = gzip.decompress(Path("pairs/a.img.gz").read_bytes())
    Path("pairs/a.img.gz").write_bytes(gzip.compress(data[::-1]))
    assert "skipped" not in run(cli, "pairs --skip-existing")


def test_declared_padding_gets_no_label(cli):
    values = PICTURE.astype(np.int16)
    values[:, :10], values[:, 10:12] = -2000, -1990
    dicoms.save(
        "a.dcm",
        values,
        PixelPaddingValue=-2000,
        PixelPaddingRangeLimit=-1980,
        RescaleIntercept=-1024,
        RescaleSlope=1,
    )
    record = run(cli, "a.dcm")
    assert sum(record["counts"]) == 64 * 68
    assert np.ravel(record["centers"]) == pytest.approx([-964, -844])


@pytest.mark.parametrize(
    ("name", "axis"),
    [
        ("TemporalPositionIdentifier", 1),
        ("TriggerTime", 1),
        ("AcquisitionNumber", 1),
        ("EchoTime", 0),
    ],
)
def test_several_images_at_each_position(cli, name, axis):
    for number in np.random.default_rng(0).permutation(12).tolist():
        step, z = divmod(number, 4)
        pixels = PICTURE + np.uint16(1000 * step + z)
        dicoms.save(
            f"s/{number * 7 % 12}.dcm", pixels, (0, 0, 2 * z), InstanceNumber=z, **{name: step + 1}
        )
    with opened(Input(Path("s"), tuple(sorted(Path("s").iterdir())))) as source:
        corners = source.read()[0][..., 0, 0]
    assert np.array_equal(
        corners.squeeze(1 - axis), 60 + np.arange(4) + 1000 * np.arange(3)[:, None]
    )


def plane(position, directions=(1, 0, 0, 0, 1, 0)):
    return dicoms.item(
        PlanePositionSequence=[dicoms.item(ImagePositionPatient=list(position))],
        PlaneOrientationSequence=[dicoms.item(ImageOrientationPatient=list(directions))],
    )


@pytest.mark.parametrize("kind", ["enhanced", "jittered", "tilted"])
def test_a_series_is_one_volume(cli, kind):
    for z in range(5):
        own = {
            "enhanced": {
                "ImagePositionPatient": None,
                "PerFrameFunctionalGroupsSequence": [plane((0, 0, 2 * z))],
            },
            "jittered": {"ImageOrientationPatient": [1, 0.00499 + z % 2 * 2e-5, 0, -0.005, 1, 0]},
            "tilted": {"ImageOrientationPatient": [1, 0, 0, 0, 0.939693, -0.34202]},
        }[kind]
        dicoms.save(f"s/{z}.dcm", PICTURE.astype("u2"), (0, 0, 2 * z), **own)
    record = run(cli, "s")
    assert nibabel.load(record["output"]).shape == (80, 64, 5)
    assert ("tilt of 20 degrees" in str(record["warnings"])) == (kind == "tilted")


@pytest.mark.parametrize("kind", ["nuclear", "dose"])
def test_frames_on_a_grid_lie_where_itk_puts_them(cli, kind):
    place = {
        "ImagePositionPatient": [-100, -120, 300],
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
    }
    own = {"SOPClassUID": pydicom.uid.RTDoseStorage, "Modality": "RTDOSE", **place}
    own |= {"GridFrameOffsetVector": [0, 5, 10, 15, 20, 25], "FrameIncrementPointer": 0x3004000C}
    if kind == "nuclear":
        own = {"SOPClassUID": pydicom.uid.NuclearMedicineImageStorage, "Modality": "NM"}
        own |= {"DetectorInformationSequence": [dicoms.item(**place)], "SpacingBetweenSlices": -4}
        own |= dict.fromkeys(place)
    dicoms.save(
        "a.dcm", np.where(SLICES * (np.arange(6) < 2)[:, None, None] > 99, 9, 1).astype("u2"), **own
    )
    image, labels = sitk.ReadImage("a.dcm"), sitk.ReadImage(run(cli, "a.dcm")["output"])
    for name in ("GetOrigin", "GetSpacing", "GetDirection"):
        assert getattr(labels, name)() == pytest.approx(getattr(image, name)())
    assert np.array_equal(sitk.GetArrayFromImage(labels) == 2, sitk.GetArrayFromImage(image) == 9)


def test_crossing_planes_are_no_volume(cli):
    planes = [plane((0, 0, 0)), plane((0, 0, 5), (0, 1, 0, 0, 0, -1))]
    dicoms.save("a.dcm", SLICES[:2].astype("u2"), PerFrameFunctionalGroupsSequence=planes)
    assert "face different ways" in cli("segment a.dcm", status=1).errors[0]


@pytest.mark.parametrize("codec", ["JPEGLSLossless", "JPEGLosslessSV1"])
def test_ybr_becomes_rgb(cli, codec):
    colors = np.array([(200, 30, 40), (20, 60, 220)], np.uint8)
    stored = pydicom.pixels.convert_color_space(colors[DISK * 1], "RGB", "YBR_FULL")
    data = dicoms.save("a.dcm", stored)
    if codec == "JPEGLSLossless":
        packed = imagecodecs.jpegls_encode(stored)
    else:
        packed = imagecodecs.jpeg8_encode(stored, lossless=True, predictor=1)
    data.PixelData = pydicom.encaps.encapsulate([bytes(packed)])
    data.file_meta.TransferSyntaxUID = getattr(pydicom.uid, codec)
    data.save_as("a.dcm", enforce_file_format=True)
    assert centers(cli, "a.dcm") == pytest.approx(colors.ravel(), abs=1.5)


def test_what_is_valid_but_not_supported_is_not_called_damaged(cli):
    import zarr
    from scipy.io import netcdf_file

    plate = {"ome": {"plate": {"wells": [{"path": "A/1"}]}}}
    zarr.create_group("plate.zarr", attributes=plate).create_group("A/1")
    with netcdf_file("a.nc", "w") as file:
        file.createDimension("x", 3)
    tifffile.imwrite("a.tif", as_bytes(noisy()[0]))
    with tifffile.TiffFile("a.tif", mode="r+") as tiff:
        tiff.pages[0].tags["Compression"].overwrite(32766)
    for name, words in (
        ("plate.zarr", "plate.zarr/A/1/0"),
        ("a.nc", "NetCDF"),
        ("a.tif", "cannot read"),
    ):
        (error,) = cli(f"segment {name}", status=1).errors
        assert words in error
        assert "damaged" not in error
