"""Dialects of the formats, against independent readers; and where a pixel size comes from."""

import gzip
import json
from pathlib import Path

import h5py
import imageio.v3 as iio
import mrcfile
import nrrd
import numpy as np
import pytest
import rasterio
import SimpleITK as itk
import tifffile
import zarr
from images import as_bytes, noisy
from rasterio import Affine

from segfcm._io.reading import Input, opened
from segfcm._io.stacks import in_order

pytestmark = pytest.mark.usefixtures("cli")
VOLUME = (7 * np.arange(192) + 3).reshape(4, 6, 8).astype("<u2")
TRUTH = noisy((32, 48), 2, pattern="halves")[1]
PICTURE = as_bytes(noisy((32, 48), 2, 0.05, pattern="halves")[0])


def read(path):
    with opened(Input(Path(path))) as source:
        return source, source.read()[0]


@pytest.fixture
def pixels():
    Path("a.raw").write_bytes(VOLUME.tobytes())
    Path("be.raw").write_bytes(VOLUME.byteswap().tobytes())
    Path("g.raw.gz").write_bytes(gzip.compress(VOLUME.tobytes()))
    for z in range(5):
        Path(f"s{z + 1:02}.raw").write_bytes(VOLUME[z % 4].tobytes())


def assert_as_in_itk(cli, name, output):
    theirs = itk.ReadImage(name)
    assert np.array_equal(read(name)[1][0, 0], itk.GetArrayFromImage(theirs))
    cli("segment -k 2 --model mfcm", name, "-o", output)
    ours = itk.ReadImage(output)
    for what in ("GetOrigin", "GetSpacing", "GetDirection"):
        assert getattr(ours, what)() == pytest.approx(getattr(theirs, what)())


NRRD = "NRRD0005\ntype: ushort\ndimension: 3\nsizes: 8 6 4\nendian: little\nencoding: raw\n"
PLACED = "space directions: (1, 0, 0) (0,2,0) (0,0,3)\nspace origin: (1, 2, 3)\ndata file: a.raw"


@pytest.mark.parametrize(
    "rest",
    [
        *(
            f"space: {space}\n{PLACED}"
            for space in ("3D-right-handed", "LPS", "RAS", "left-anterior-superior")
        ),
        "data file: LIST\ns01.raw\ns02.raw\ns03.raw\ns04.raw",
        "data file: s%02d.raw 1 4 1",
        "data file: s%02d.raw 4 1 -1",
        "spacings: 1 2 -3\naxis mins: 10 20 30\ndata file: a.raw",
    ],
)
def test_nrrd(cli, pixels, rest):
    Path("a.nhdr").write_text(f"{NRRD}{rest}\n")
    assert_as_in_itk(cli, "a.nhdr", "out.nrrd")


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
@pytest.mark.parametrize(
    "rest",
    [
        'space: LPS\nspace directions: (.5,0,0) (0,500,0) (0,0,2)\nspace units: "µm" "nm" "um"',
        'spacings: 0.5 500 2\nunits: "µm" "nm" "um"',
    ],
)
def test_each_axis_has_its_own_unit(pixels, rest, encoding):
    Path("a.nhdr").write_text(f"{NRRD}{rest}\ndata file: a.raw\n", encoding)
    assert read("a.nhdr")[0].pixel_size == (pytest.approx(0.5), "µm^3")


META = "ObjectType = Image\nNDims = 3\nDimSize = 8 6 4\nElementType = MET_USHORT\n"


@pytest.mark.parametrize(
    ("fields", "data"),
    [
        ("ElementByteOrderMSB = True\nBinaryDataByteOrderMSB = False\n", "a.raw"),
        ("ElementSpacing: 2 2 5\nElementByteOrderMSB: True\n", "be.raw"),
        ("ImagePosition = 10 20 30\nElementSpacing = 1 2 -3\n", "a.raw"),
        ("DistanceUnits = um\nElementSpacing = 2 2 5\n", "a.raw"),
        ("HeaderSize = 512\n", "LOCAL"),
        *(("", data) for data in ("g.raw", "s%02d.raw", "s%02d.raw 1", "s%02d.raw 1 5 1")),
    ],
)
def test_metaimage(cli, pixels, fields, data):
    header = f"{META}{fields}ElementDataFile = {data}\n".encode()
    Path("a.mhd").write_bytes(
        header.ljust(512, b"\0") + VOLUME.tobytes() if data == "LOCAL" else header
    )
    assert_as_in_itk(cli, "a.mhd", "out.mha")
    assert (read("out.mha")[0].unit == "µm") == ("um" in fields)


def test_slicers_layers_and_cropped_segments(cli):
    space = {"space": "LPS", "space directions": np.eye(3), "space origin": [0, 0, 0]}
    nrrd.write("image.nrrd", np.repeat(PICTURE.T[..., None], 4, 2), space)
    layers = np.zeros((2, 48, 32, 4), np.uint8)
    layers[0, 2:9], layers[0, 12:14], layers[1, 40:45] = 1, 2, 1
    fields = {
        "space directions": np.r_[[[np.nan] * 3], np.eye(3)],
        "kinds": ["list", *["domain"] * 3],
    }
    for at, (layer, value) in enumerate([(0, 1), (0, 2), (1, 1)]):
        fields |= {f"Segment{at}_Layer": layer, f"Segment{at}_LabelValue": value}
    nrrd.write("two.seg.nrrd", layers, space | fields)
    assert read("two.seg.nrrd")[1][0, 0, 0, 0, [5, 12, 42, 20]].tolist() == [1, 2, 3, 0]
    assert cli("segment image.nrrd --scribbles two.seg.nrrd --json").record["classes"] == 3
    part = np.repeat(TRUTH.T[10:40, 4:9, None], 2, 2)
    nrrd.write("part.seg.nrrd", part, space | {"space origin": [10, 4, 1]})
    cli("segment image.nrrd -k 2 --mask part.seg.nrrd -o masked.nrrd")
    assert np.array_equal(nrrd.read("masked.nrrd")[0], np.pad(part, [(10, 8), (4, 23), (1, 1)]))
    cli("segment image.nrrd --scribbles part.seg.nrrd -o learned.nrrd")
    assert np.mean(nrrd.read("learned.nrrd")[0][..., 0] == TRUTH.T) > 0.95


AXES = [
    {"name": "c", "type": "channel"},
    *({"name": a, "type": "space", "unit": "micrometer"} for a in "yx"),
]
SCALE = {"type": "scale", "scale": [1, 0.5, 0.5]}


def pyramid(version, described, changes):
    datasets = [{"path": "s0", "coordinateTransformations": changes}]
    notes = {"ome": {"version": version, "multiscales": [described | {"datasets": datasets}]}}
    zarr.create_group("a.zarr", attributes=notes).create_array("s0", data=np.array([PICTURE] * 2))


@pytest.mark.parametrize("version", ["0.6", "0.9"])
def test_later_versions_of_ome_zarr(version):
    change = {"type": "sequence", "output": {"name": "own"}, "transformations": [SCALE]}
    pyramid(version, {"coordinateSystems": [{"name": "own", "axes": AXES}]}, [change])
    source = read("a.zarr")[0]
    assert (source.axes, source.pixel_size) == ("cyx", (0.25, "µm^2"))
    assert bool(source.warnings) == (version == "0.9")


def test_consolidated_metadata_stays_true(cli):
    pyramid("0.5", {"axes": AXES}, [SCALE])
    zarr.consolidate_metadata("a.zarr")
    for name in "st":
        cli(f"segment a.zarr -k 2 -o a.zarr/labels/{name}")
    assert np.array_equal(zarr.open_consolidated("a.zarr")["labels/t/0"], TRUTH)
    assert cli("segment a.zarr -k 2 -o a.zarr/labels/s --skip-existing --json").record["skipped"]


def hdf5(name, values, **notes):
    with h5py.File("a.h5", "a") as file:
        file.create_dataset(name, data=values).attrs.update(notes)


def test_bigdataviewer_matlab_netcdf_and_ilastik():
    hdf5("t00000/s00/0/cells", np.full((5, 6, 7), 45000, np.uint16).view(np.int16))
    for name, values in {
        "gray": PICTURE,
        "color": np.dstack([PICTURE] * 3),
        "stack": np.dstack([PICTURE] * 9),
    }.items():
        hdf5(name, values.T, MATLAB_class=np.bytes_("uint8"))
    hdf5(
        "sst",
        np.array([[-99, 100, 300]] * 2, np.int16),
        _FillValue=-99,
        scale_factor=0.01,
        add_offset=1,
    )
    tags = {
        "axes": [
            {"key": key, "resolution": size} for key, size in zip("zyx", (2, 500, 0.5), strict=True)
        ]
    }
    hdf5(
        "ilastik", VOLUME, axistags=json.dumps(tags), axis_units='{"z": "um", "y": "nm", "x": "um"}'
    )
    hdf5("mixed", VOLUME, spacing=[2, 500, 0.5], units=["um", "nm", "um"])
    assert read("a.h5/t00000/s00/0/cells")[1].min() == 45000
    for name in ("gray", "color", "stack"):
        assert np.array_equal(read(f"a.h5/{name}")[1][0, 0, 0], PICTURE)
    with opened(Input(Path("a.h5/sst"))) as source:
        values, visible = source.read()
    assert values[0][visible].tolist() == [2, 4, 2, 4]
    for name in ("ilastik", "mixed"):
        assert read(f"a.h5/{name}")[0].pixel_size == (pytest.approx(0.5), "µm^3")


def test_imaris():
    def letters(**notes):
        return {key: np.frombuffer(str(text).encode(), "S1") for key, text in notes.items()}

    with h5py.File("a.ims", "w") as file:
        for c in range(2):
            group = file.create_group(f"DataSet/ResolutionLevel 0/TimePoint 0/Channel {c}")
            group["Data"] = np.pad(VOLUME + c, (0, 9))
            group.attrs.update(letters(ImageSizeX=8, ImageSizeY=6, ImageSizeZ=4))
        ends = letters(ExtMin0=1, ExtMin1=0, ExtMin2=0, ExtMax0=5, ExtMax1=3, ExtMax2=8, Unit="um")
        file.create_group("DataSetInfo/Image").attrs.update(ends)
    source, values = read("a.ims")
    assert (source.steps, source.unit) == ((2, 0.5, 0.5), "µm")
    assert np.array_equal(values[:, 0], [VOLUME, VOLUME + 1])


def test_a_missing_filter_is_named(cli):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("a", (8, 8), "u1", compression=32001, allow_unknown_filter=True)
    assert "filter Blosc" in cli("segment a.h5", status=1).errors[0]


@pytest.mark.parametrize("is_virtual", [True, False])
def test_linked_files_count(cli, is_virtual):
    hdf5("data", PICTURE)
    with h5py.File("links.h5", "w") as file:
        if is_virtual:
            layout = h5py.VirtualLayout(PICTURE.shape, "u1")
            layout[...] = h5py.VirtualSource("a.h5", "data", PICTURE.shape)
            file.create_virtual_dataset("image", layout)
        else:
            file["image"] = h5py.ExternalLink("a.h5", "data")
    line = "segment links.h5/image -k 2 --skip-existing --json"
    assert ["skipped" in cli(line).record for _ in range(2)] == [False, True]
    Path("a.h5").unlink()
    assert "damaged" not in cli(line, status=1).errors[0]
    hdf5("data", PICTURE[:, ::-1])
    assert "skipped" not in cli(line).record


@pytest.mark.parametrize(("name", "shape"), [("s.mrcs", (3,)), ("s.mrc", (3,)), ("v.mrc", (2, 3))])
def test_stacks_in_mrc_stay_stacks(cli, name, shape):
    with mrcfile.new(name, np.broadcast_to(PICTURE, (*shape, 32, 48)).astype("f4")) as file:
        if len(shape) == 1:
            file.set_image_stack()
        file.voxel_size = 2
    cli("segment -k 2 -o out.mrc", name, *["--memberships"] * (len(shape) == 1))
    with mrcfile.open("out.mrc") as file:
        assert (file.data.shape[:-2], file.header.ispg) == (shape, 0 if len(shape) == 1 else 401)
        assert file.voxel_size.x == 2
    assert cli("measure out.mrc --objects 2 --json").record["classes"][1]["objects"] == shape[0]


def test_the_start_of_an_mrc_map_places_it(cli):
    with mrcfile.new("a.mrc", VOLUME) as file:
        file.voxel_size, file.nstart = 2, (-4, -3, 5)
    cli("segment a.mrc -k 2 --model mfcm -o out.nrrd")
    assert nrrd.read_header("out.nrrd")["space origin"].tolist() == [-8, -6, 10]


NORTH_UP = Affine(10, 0, 500_000, 0, -10, 4_000_000)


def geotiff(values=PICTURE[None], mask=None, **given):
    options = {"crs": "EPSG:32633", "transform": NORTH_UP} | given
    with rasterio.open(
        "a.tif", "w", "GTiff", 48, 32, len(values), dtype=values.dtype, **options
    ) as file:
        file.write(values)
        if mask is not None:
            file.write_mask(mask)


@pytest.mark.parametrize("how", ["one band", "lerc", "lerc in tiles", "sidecar"])
def test_pixels_with_no_data_get_no_label(cli, how):
    is_data = np.tri(32, 48, 30, bool)
    if how == "one band":
        geotiff(np.array([PICTURE, np.where(is_data, PICTURE.astype("i2"), -99)]), nodata=-99)
    elif how == "sidecar":
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
            geotiff(mask=is_data)
    else:
        layout = (
            {"tiled": True, "blockxsize": 16, "blockysize": 16}
            if "tiles" in how
            else {"blockysize": 5}
        )
        geotiff(
            np.where(is_data, PICTURE, np.nan)[None].astype("f4"),
            nodata=np.nan,
            compress="lerc",
            **layout,
        )
    cli("segment . -k 2 --memberships")
    assert np.array_equal(iio.imread("labels/a.tif") > 0, is_data)
    with rasterio.open("labels/a_memberships.tif") as file:
        assert np.array_equal(file.read_masks(1) > 0, is_data)


@pytest.mark.parametrize(
    ("given", "unit", "said"),
    [
        ({"geotiff_version": "1.1"}, "m^2", "10 x 10 m, from its GeoTIFF tags"),
        ({"crs": "EPSG:25832+5783"}, "m^2", "10 x 10 m"),
        ({"transform": NORTH_UP * Affine.rotation(30)}, "m^2", "10 x 10 m"),
        ({"crs": "EPSG:2263"}, "ft^2", "10 x 10 ft"),
        ({"crs": "EPSG:2263", "geotiff_version": "1.1"}, None, "for areas, give --spacing"),
        (
            {"crs": "EPSG:3857", "transform": Affine(10, 0, 0, 0, -10, 8_399_738)},
            "m^2",
            "5 x 5 m",
        ),
    ],
)
def test_areas_on_a_map(cli, given, unit, said):
    geotiff(**given)
    record = cli("segment a.tif -k 2 --json").record
    assert record.get("size_unit") == unit
    assert not unit or sum(record["sizes"]) == pytest.approx(
        int(said.split()[0]) ** 2 * PICTURE.size, 1e-3
    )
    assert said in " ".join(record["reasons"] + record["warnings"])


def test_a_map_as_ome_zarr_lies_where_it_did(cli):
    geotiff()
    cli("segment a.tif -k 2 -o a.ome.zarr")
    (level,) = zarr.open("a.ome.zarr").attrs["ome"]["multiscales"][0]["datasets"]
    scale, shift = level["coordinateTransformations"]
    y, x = np.multiply((20, 30), scale["scale"]) + shift["translation"]
    assert (x, y) == rasterio.transform.xy(NORTH_UP, 20, 30)
    assert read("a.ome.zarr")[0].pixel_size == (100, "m^2")


@pytest.mark.parametrize(("width", "size"), [(1024, 3), (2048, 1.5)])
def test_an_older_zeiss_file(width, size):
    text = "\r\n0\r\nAP_PIXEL_SIZE\r\nPixel Size = 3 nm\r\n"
    tifffile.imwrite(
        "a.tif",
        np.zeros((4, width), "u1"),
        extratags=[(34118, "B", len(text), text.encode(), True)],
    )
    assert read("a.tif")[0].pixel_size == (size**2, "nm^2")


def test_a_bare_resolution_is_named_and_can_be_left_out(cli):
    tifffile.imwrite("screen.tif", PICTURE, resolution=(93, 93), resolutionunit="inch")
    assert read("screen.tif")[0].pixel_size is None
    tifffile.imwrite("a.tif", PICTURE, resolution=(157, 157), resolutionunit="inch")
    for said in (
        cli("segment a.tif -k 2").out,
        cli("measure labels").err,
        cli("segment a.tif screen.tif -k 2 -o two").err,
    ):
        assert "0.1618 x 0.1618 mm, from a bare resolution tag" in said
        assert "--spacing none" in said
    assert cli("measure labels --spacing none --json").record["classes"][0]["size_unit"] == "pixel"
    assert "sizes" not in cli("segment a.tif -k 2 --spacing none --json").record
    assert cli("measure labels --image a.tif --json").record["classes"][0]["size_unit"] == "pixel"
    cli("segment a.tif -k 2 --spacing 2um")
    assert "2 x 2 µm, from --spacing." in cli("measure labels").err


@pytest.mark.parametrize("suffix", ["tif", "nrrd", "mha", "nii.gz", "mrc", "ome.zarr"])
def test_a_stack_has_no_depth_until_it_is_given(cli, suffix):
    Path("in").mkdir()
    for z in range(4):
        tifffile.imwrite(
            f"in/{z}.tif", PICTURE, imagej=True, resolution=(2, 2), metadata={"unit": "um"}
        )
    record = cli(f"segment in --stack z -k 2 --json -o a.{suffix}").record
    assert ("sizes" in record, "Nothing gives the depth" in record["reasons"][-1]) == (False, True)
    assert cli(f"measure a.{suffix} --json").record["classes"][0]["size_unit"] == "pixel"
    record = cli("segment in --stack z -k 2 --json --spacing 2,0.5,0.5um -o b.tif").record
    assert sum(record["sizes"]) == 2 * PICTURE.size


@pytest.mark.parametrize(
    "names",
    [
        "z_0.0 z_0.25 z_0.5 z_1.0 z_10",
        "z_-20 z_-10 z_0 z_5",
        "z_-3 z_-2 z_-1",
        "z-1.5 z-1 z0 z2",
        "slice-1 slice-2 slice-10",
        "s1.1 s1.2 s1.10",
        "2024-01-30_2 2024-01-30_10 2024-02-01_1",
    ],
)
def test_slices_are_in_the_order_of_their_numbers(names):
    paths = [Path(f"{name}.png") for name in names.split()]
    assert in_order(sorted(paths)) == in_order(paths[::-1]) == paths
