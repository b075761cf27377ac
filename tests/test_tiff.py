"""TIFF: encodings, axes and geometry."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import rasterio
import SimpleITK as sitk
import tifffile
from images import color, gray, noisy
from PIL import Image

import segfcm
from segfcm._io.reading import Input, opened

TRUTH = noisy()[1]


def labels(cli, flags=""):
    record = cli(f"segment a.tif -k 3 --json {flags}").record
    return tifffile.imread(record["output"]), record


@pytest.mark.parametrize(
    "options",
    [
        *({"compression": name} for name in ("lzw", "zlib", "zstd", "packbits")),
        {"tile": (16, 16)},
        {"bigtiff": True, "byteorder": ">"},
        {"planarconfig": "separate"},
    ],
)
def test_lossless_encodings_agree(cli, options):
    stored = np.moveaxis(color(), -1, 0) if "planarconfig" in options else color()
    tifffile.imwrite("a.tif", stored, photometric="rgb", **options)
    assert np.array_equal(labels(cli)[0], segfcm.segment(color(), 3, channel_axis=-1).labels)


@pytest.mark.parametrize("dtype", ["u1", "i2", "u4", "i4", "f2", "f4", "f8"])
@pytest.mark.parametrize("photometric", ["minisblack", "miniswhite"])
def test_depths_and_min_is_white(cli, dtype, photometric):
    tifffile.imwrite("a.tif", gray().astype(dtype), photometric=photometric)
    assert np.mean(labels(cli)[0] == (TRUTH if photometric == "minisblack" else 4 - TRUTH)) > 0.99


def test_one_bit_min_is_white_and_jpeg(cli):
    tifffile.imwrite("a.tif", TRUTH == 1, photometric="miniswhite")
    assert np.array_equal(labels(cli)[0], 2 - (TRUTH == 1))
    tifffile.imwrite("a.tif", color(), compression="jpeg", compressionargs={"level": 95})
    assert np.mean(labels(cli)[0] == TRUTH) > 0.95


@pytest.mark.parametrize("depth", [3, 4, 7])
@pytest.mark.parametrize("how", ["at once", "page by page", "imagej", "ome"])
def test_a_stack_is_one_volume(cli, depth, how):
    volume = gray((depth, 30, 40))
    if how == "page by page":
        with tifffile.TiffWriter("a.tif") as writer:
            for plane in volume:
                writer.write(plane)
    else:
        named = {how: True, "metadata": {"axes": "ZYX"}} if how != "at once" else {}
        tifffile.imwrite("a.tif", volume, photometric="minisblack", **named)
    found, record = labels(cli)
    assert np.array_equal(found, segfcm.segment(volume, 3).labels)
    assert bool(record["warnings"]) == (how not in ("imagej", "ome"))
    assert labels(cli, "--axes cyx")[0].shape == (30, 40)


@pytest.mark.parametrize("flavor", ["imagej", "ome"])
def test_time_points_share_classes_and_are_not_neighbors(cli, flavor):
    frames = np.stack([np.where(TRUTH == 3, 140, 60), 20 + 40 * TRUTH, 180 - 40 * TRUTH])
    stack = np.stack([frames, 2 * frames], axis=1).astype(np.uint16)
    tifffile.imwrite(
        "a.tif", stack, **{flavor: True}, metadata={"axes": "TCYX"}, photometric="minisblack"
    )
    fixed = {
        "model": "pmfcm",
        "gamma": 0.3,
        "init": "fixed:60,120/100,200/140,280",
        "scale": "from:60:140/120:280",
    }
    found, record = labels(cli, " ".join(f"--{k} {v}" for k, v in fixed.items()))
    for frame, image in zip(found, stack, strict=True):
        assert np.array_equal(frame, segfcm.segment(image, 3, None, 0, **fixed).labels)
    assert record["settings"]["neighbors"] == 8
    assert np.unique(labels(cli)[0][0]).tolist() == [1, 3]
    with tifffile.TiffFile(record["output"]) as tiff:
        assert tiff.series[0].axes == "TYX"


@pytest.mark.parametrize("style", ["ids", "palette", "centers"])
@pytest.mark.parametrize(
    "options",
    [
        {
            "imagej": True,
            "resolution": (2, 2),
            "metadata": {"axes": "ZYX", "spacing": 3, "unit": "um"},
        },
        {
            "ome": True,
            "metadata": {
                "axes": "ZYX",
                "PhysicalSizeX": 0.5,
                "PhysicalSizeY": 0.5,
                "PhysicalSizeZ": 3,
            },
        },
    ],
)
def test_voxel_size_reaches_the_outputs(cli, options, style):
    from segfcm._io.reading import Input, opened

    tifffile.imwrite("a.tif", volume := gray((6, 30, 40), noise=0.3), **options)
    found, record = labels(cli, f"--memberships --preview --labels-as {style}")
    assert segfcm.score(found, segfcm.segment(volume, 3, spacing=(3, 0.5, 0.5)).labels).sa == 100
    assert record["size_unit"] == "µm^3"
    assert record["sizes"] == pytest.approx([0.75 * count for count in record["counts"]])
    for name, axes in (("a", "zyx"), ("a_memberships", "czyx")):
        with opened(Input(Path(f"labels/{name}.tif"))) as source:
            assert (source.axes, source.steps, source.unit) == (axes, (3, 0.5, 0.5), "µm")


def test_geotiff_tags_and_no_data(cli):
    keys = (1, 1, 0, 3, 1024, 0, 1, 1, 3072, 0, 1, 32633, 3076, 0, 1, 9001)
    tags = [
        (33550, "d", 3, (30, 30, 0)),
        (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0)),
        (34735, "H", 16, keys),
    ]
    tags.append((34737, "s", 0, "WGS 84|"))
    image = gray().astype(np.int16)
    image[:5] = -9999
    tifffile.imwrite(
        "a.tif", image, extratags=[*tags, (42113, "s", 0, "-9999")], resolution=(300, 300)
    )
    found, record = labels(cli, "--memberships")
    assert not found[:5].any()
    assert (record["size_unit"], sum(record["sizes"])) == ("m^2", 43 * 64 * 900)
    for name in ("a", "a_memberships"):
        with tifffile.TiffFile(f"labels/{name}.tif") as tiff:
            assert [tiff.pages[0].tags[tag[0]].value for tag in tags] == [tag[3] for tag in tags]
            assert tiff.pages[0].resolution == (300, 300)


@pytest.mark.parametrize("options", [{}, {"imagej": True}, {"ome": True}, {"metadata": None}])
@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_stack_cut_short_is_refused(cli, options, compression):
    tifffile.imwrite("a.tif", gray((8, 30, 40)), compression=compression, **options)
    Path("a.tif").write_bytes(Path("a.tif").read_bytes()[:5000])
    assert "a.tif" in cli("segment a.tif -k 3", status=1).errors[0]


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
    assert run(cli, "a.ome.tif/2")["sizes"][1] == DISK.sum() / 4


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


def test_group_4(cli):
    Image.fromarray(DISK).save("a.tif", compression="group4")
    assert run(cli, "a.tif")["counts"][1] == DISK.sum()
