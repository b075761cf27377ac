"""NIfTI, MGZ and DICOM: the label map overlays its input when SimpleITK reads both."""

import shutil
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pydicom.fileset
import pytest
import SimpleITK as itk
from images import noisy
from scipy.spatial.transform import Rotation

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
    shutil.copytree("study/gap", "study/cut")
    Path("study/cut/IM5.1.2.3").write_bytes(Path("study/gap/IM5.1.2.3").read_bytes()[:-300])
    *both, cut, gap = cli("segment study --recursive -k 3 --json", status=1).records
    assert [record["output"] for record in both] == [f"labels/both_{n}.nii.gz" for n in (1, 2)]
    assert "IM5" in cut["error"]
    assert "missing" in gap["warnings"][0]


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
