"""Files that are easily read wrongly, each with its right value."""

import gzip
from pathlib import Path

import dicoms
import imagecodecs
import imageio.v3 as iio
import nibabel
import numpy as np
import pydicom
import pytest
import rasterio
import SimpleITK as sitk
import tifffile
from images import as_bytes, gray, noisy
from PIL import Image

from segfcm._io.reading import Input, opened

DISK = np.hypot(*np.ogrid[-32:32, -40:40]) < 14
PICTURE = np.where(DISK, 180, 60).astype(np.uint8)
VOLUME = np.array([PICTURE] * 6)


def run(cli, line):
    return cli(f"segment -k 2 --json {line}").record


def centers(cli, line):
    return np.ravel(run(cli, line)["centers"]).tolist()


def read(path):
    with opened(Input(Path(path))) as source:
        return source, source.read()[0]


def imagej(name, values, notes="", **options):
    tifffile.imwrite(name, values, description=f"ImageJ=1.54f\n{notes}", metadata=None, **options)


def test_imagejs_inverting_table_changes_no_value(cli):
    imagej("a.tif", PICTURE, photometric="miniswhite")
    imagej("mask.tif", DISK * np.uint8(255), photometric="miniswhite")
    assert centers(cli, "a.tif") == pytest.approx([60, 180])
    assert run(cli, "a.tif --mask mask.tif")["counts"] == [DISK.sum()]


def test_imagejs_calibrations(cli):
    imagej("a.tif", np.where(DISK, 32868, 31868).astype("u2"), "cf=0\nc0=-32768.0\nc1=1.0")
    assert centers(cli, "a.tif") == pytest.approx([-900, 100])
    imagej("a.tif", PICTURE, "cf=1\nc0=1\nc1=2\nc2=0.5")
    assert centers(cli, "a.tif") == pytest.approx([1921, 16561])
    imagej("a.tif", PICTURE, "cf=7\nc0=1")
    assert "calibration" in run(cli, "a.tif")["warnings"][0]


def test_each_axis_may_have_its_own_unit(cli):
    notes = {"axes": "ZYX", "unit": "nm", "zunit": "micron", "spacing": 0.3}
    tifffile.imwrite("a.tif", VOLUME, imagej=True, resolution=(0.01, 0.01), metadata=notes)
    for path in ("a.tif", run(cli, "a.tif")["output"]):
        source = read(path)[0]
        assert (source.steps, source.unit) == (pytest.approx((300, 100, 100)), "nm")


@pytest.mark.parametrize("suffix", ["nii.gz", "mgz", "mha"])
def test_units_are_converted_for_formats_that_have_few(cli, suffix):
    sizes = {f"PhysicalSize{a}{k}": v for a in "XYZ" for k, v in (("", 200), ("Unit", "nm"))}
    tifffile.imwrite("a.ome.tif", VOLUME, metadata={"axes": "ZYX"} | sizes)
    run(cli, f"a.ome.tif -o x.{suffix}")
    if suffix == "mgz":
        assert nibabel.load("x.mgz").header.get_zooms() == pytest.approx([2e-4] * 3)
    else:
        assert sitk.ReadImage(f"x.{suffix}").GetSpacing() == pytest.approx([2e-4] * 3)


def test_each_ome_image_has_its_own_pixel_size(cli):
    with tifffile.TiffWriter("a.ome.tif") as tiff:
        for values, size in ((PICTURE[:16, :20], 2), (PICTURE, 0.5)):
            tiff.write(values, metadata={"PhysicalSizeX": size, "PhysicalSizeY": size})
    assert run(cli, "a.ome.tif")["sizes"][1] == DISK.sum() / 4


def ome_set(images):
    """Two files; each lists all `images`, which name the files of their channels."""
    text = "".join(
        f'<Image ID="Image:{i}"><Pixels ID="Pixels:{i}" DimensionOrder="XYCZT" Type="uint8" '
        f'SizeX="80" SizeY="64" SizeC="{len(files)}" SizeZ="1" SizeT="1">'
        + "".join(
            f'<TiffData FirstC="{c}" IFD="0" PlaneCount="1"><UUID FileName="{n}.ome.tif">'
            f"urn:uuid:{n}</UUID></TiffData>"
            for c, n in enumerate(files)
        )
        + "</Pixels></Image>"
        for i, files in enumerate(images)
    )
    Path("set").mkdir()
    for n in (1, 2):
        xml = f'<?xml version="1.0"?><OME xmlns="http://ome" UUID="urn:uuid:{n}">{text}</OME>'
        tifffile.imwrite(f"set/{n}.ome.tif", PICTURE // n, description=xml, metadata=None)


@pytest.mark.parametrize("inputs", ["set", "set/1.ome.tif set/2.ome.tif"])
def test_an_image_in_several_files_is_segmented_once(cli, inputs):
    ome_set([(1, 2)])
    assert centers(cli, inputs) == pytest.approx([60, 30, 180, 90])


def test_each_file_of_a_set_of_positions_gives_its_own_image(cli):
    ome_set([(1,), (2,)])
    found = [record["centers"][1][0] for record in cli("segment set -k 2 --json").records]
    assert found == pytest.approx([180, 90])


def test_a_slide_has_its_pixel_size(cli):
    notes = "Aperio Image Library v12\n80x64 [0,0 80x64] (64x64) RAW|AppMag = 20|MPP = 0.4990"
    tifffile.imwrite("a.svs", PICTURE, tile=(64, 64), description=notes, metadata=None)
    assert run(cli, "a.svs")["sizes"][1] == pytest.approx(DISK.sum() * 0.499**2)


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif", "a.bmp"])
def test_a_screens_resolution_is_no_size(cli, name):
    for dpi, is_size in ((72, False), (96, False), (300, True)):
        Image.fromarray(PICTURE).save(name, dpi=(dpi, dpi))
        record = run(cli, name)
        assert ("sizes" in record) == is_size
        assert Image.open(record["output"]).info["dpi"] == pytest.approx((dpi, dpi), abs=0.1)


def test_nor_is_a_cameras(cli):
    exif = Image.Exif()
    exif.get_ifd(0x8769)[0x829A] = 0.01
    Image.fromarray(PICTURE).save("a.jpg", dpi=(300, 300), exif=exif)
    assert "sizes" not in run(cli, "a.jpg")


def test_a_truth_or_mask_saved_as_jpeg(cli):
    iio.imwrite("a.png", PICTURE)
    iio.imwrite("t.jpg", DISK * np.uint8(255))
    assert "JPEG" in run(cli, "a.png --truth t.jpg")["warnings"][0]
    assert "JPEG" in cli("score labels/a.png t.jpg").err
    record = run(cli, "a.png --mask t.jpg")
    assert record["counts"] == [DISK.sum()]
    assert "JPEG" in record["warnings"][0]


def test_a_geotiff_as_gdal_reads_it(cli):
    crs = rasterio.CRS.from_proj4("+proj=tmerc +lon_0=14.3 +datum=WGS84").to_wkt()
    place = {
        "crs": crs.replace("unknown", "Réseau", 1),
        "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6),
    }
    shown = np.arange(80) >= np.full((64, 1), 19)
    with rasterio.open("a.tif", "w", "GTiff", 80, 64, 1, dtype="uint8", **place) as file:
        file.write(PICTURE * shown, 1)
        file.write_mask(shown)
    run(cli, "a.tif --memberships --labels-as palette")
    with rasterio.open("a.tif") as image, rasterio.open("labels/a.tif") as labels:
        assert np.array_equal(labels.read(1), (1 + DISK) * shown)
        assert (labels.crs, labels.transform, labels.nodata) == (image.crs, image.transform, 0)
        assert "Réseau" in labels.crs.to_wkt()
        assert [labels.colormap(1)[label][3] for label in (0, 1)] == [0, 255]
        with rasterio.open("labels/a_memberships.tif") as maps:
            assert (maps.count, maps.transform) == (2, image.transform)
            assert np.array_equal(maps.read(2) > 0.5, DISK)


def test_a_fourth_channel_that_is_called_alpha(cli):
    tifffile.imwrite("a.tif", np.dstack([gray(DISK.shape, noise=0)] * 3 + [DISK * np.uint8(200)]))
    assert "alpha channel hides 88%" in run(cli, "a.tif")["warnings"][0]
    for flag in ("--axes yxc", "--channels 1-4"):
        record = run(cli, f"a.tif {flag}")
        assert (sum(record["counts"]), len(record["centers"][0])) == (DISK.size, 4)


def test_a_16_bit_animation(cli):
    frames = VOLUME[:3] * np.uint16(200) + np.arange(3, dtype="u2")[:, None, None]
    Path("a.png").write_bytes(imagecodecs.apng_encode(frames, photometric="gray"))
    assert np.array_equal(read("a.png")[1][0, :, 0], frames)


def test_index_0_of_a_palette_mask_is_outside(cli):
    iio.imwrite("a.png", PICTURE)
    mask = Image.fromarray(DISK.view(np.uint8))
    mask.putpalette([255, 255, 255, 200, 0, 0])
    mask.save("mask.png")
    assert run(cli, "a.png --mask mask.png")["counts"] == [DISK.sum()]


def test_group_4(cli):
    Image.fromarray(DISK).save("a.tif", compression="group4")
    assert run(cli, "a.tif")["counts"][1] == DISK.sum()


def test_a_zipped_pair(cli):
    Path("pairs").mkdir()
    nibabel.save(nibabel.Nifti1Pair(VOLUME.T, np.eye(4)), "pairs/a.hdr.gz")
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
        "a.dcm", np.where(VOLUME * (np.arange(6) < 2)[:, None, None] > 99, 9, 1).astype("u2"), **own
    )
    image, labels = sitk.ReadImage("a.dcm"), sitk.ReadImage(run(cli, "a.dcm")["output"])
    for name in ("GetOrigin", "GetSpacing", "GetDirection"):
        assert getattr(labels, name)() == pytest.approx(getattr(image, name)())
    assert np.array_equal(sitk.GetArrayFromImage(labels) == 2, sitk.GetArrayFromImage(image) == 9)


def test_crossing_planes_are_no_volume(cli):
    planes = [plane((0, 0, 0)), plane((0, 0, 5), (0, 1, 0, 0, 0, -1))]
    dicoms.save("a.dcm", VOLUME[:2].astype("u2"), PerFrameFunctionalGroupsSequence=planes)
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
