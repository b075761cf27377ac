"""TIFF: encodings, axes and geometry."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from images import color, gray, noisy

import segfcm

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
