"""Pictures and arrays: each encoding gives the labels of the pixels that it holds."""

import shutil
import struct
import zlib
from pathlib import Path

import imagecodecs
import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from images import color, gray, noisy
from PIL import Image, ImageOps

import segfcm
from segfcm._io.reading import Input, opened

TRUTH = noisy()[1]


def labels(cli, name, flags="-k 3"):
    record = cli(f"segment --json {flags}", name).record
    path = record["output"]
    load = {".npy": np.load, ".tif": tifffile.imread}.get(Path(path).suffix, Image.open)
    return np.asarray(load(path)), record


@pytest.mark.parametrize("name", ["a.png", "a.BMP", "a.webp", "a.ppm", "a.tiff", "a.gif"])
def test_lossless_encodings_agree(cli, name):
    for image, axis in ((gray(), None), (color(), -1)):
        Image.fromarray(image).save(name, lossless=True)
        assert np.array_equal(labels(cli, name)[0], segfcm.segment(image, 3, None, axis).labels)


def test_gray_stored_as_color_and_a_wrong_suffix(cli):
    Image.fromarray(gray()).convert("RGBA").save("a.jpg", "png")
    found, record = labels(cli, "a.jpg")
    assert np.array_equal(found, segfcm.segment(gray(), 3).labels)
    assert np.shape(record["centers"]) == (3, 1)


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_16_bit_png_keeps_its_depth(cli, channels):
    image = np.stack([np.uint16(30_000 + 9 * i) + TRUTH for i in range(channels)], axis=-1)
    Path("a.png").write_bytes(imagecodecs.png_encode(image))
    found, record = labels(cli, "a.png")
    assert np.array_equal(found, TRUTH)
    assert record["centers"][0] == pytest.approx(
        [30_001, 30_010, 30_019][: 1 if channels < 3 else 3]
    )


@pytest.mark.parametrize("magic", ["P2", "P3", "P5", "P6"])
def test_netpbm_keeps_its_numbers(cli, magic):
    image = TRUTH[..., None] + np.arange(4000, 4003 if magic in ("P3", "P6") else 4001)
    body = (
        " ".join(map(str, image.ravel())).encode()
        if magic < "P5"
        else image.astype(">u2").tobytes()
    )
    Path("a.pnm").write_bytes(f"{magic}\n# a remark\n64 48\n4095\n".encode() + body)
    found, record = labels(cli, "a.pnm")
    assert np.array_equal(found, TRUTH)
    assert record["centers"][0][0] == pytest.approx(4001)


def test_a_palette_is_read_as_its_colors(cli):
    image = Image.fromarray(TRUTH)
    image.putpalette([0, 0, 0, 250, 250, 0, 0, 0, 90, 200, 0, 0])
    image.save("a.png")
    assert np.array_equal(labels(cli, "a.png")[0], np.array([0, 3, 1, 2])[TRUTH])


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.webp"])
def test_alpha_is_no_feature_and_masks_what_is_transparent(cli, name):
    alpha = np.random.default_rng(0).integers(1, 256, TRUTH.shape, np.uint8)
    alpha[:10] = 0
    Image.fromarray(np.dstack([color(), alpha])).save(name, lossless=True)
    assert np.array_equal(labels(cli, name)[0], segfcm.segment(color(), 3, alpha, -1).labels)


@pytest.mark.parametrize("turn", range(1, 9))
@pytest.mark.parametrize("name", ["a.jpg", "a.png"])
def test_exif_orientation(cli, name, turn):
    exif = Image.Exif()
    exif[0x0112] = turn
    Image.fromarray(gray()).save(name, exif=exif)
    upright = np.asarray(ImageOps.exif_transpose(Image.open(name)))
    assert np.array_equal(labels(cli, name)[0], segfcm.segment(upright, 3).labels)


@pytest.mark.parametrize("name", ["a.jpg", "a.tif"])
def test_cmyk_and_progressive(cli, name):
    options = {"quality": 95, "progressive": True} if name == "a.jpg" else {}
    Image.fromarray(color()).convert("CMYK").save(name, **options)
    found, record = labels(cli, name)
    assert np.mean(found == TRUTH) > 0.99
    assert record["centers"][0] == pytest.approx([60, 225, 68], abs=3)


def test_an_animation_is_a_time_series(cli):
    Image.fromarray(gray()).save(
        "a.gif", save_all=True, append_images=[Image.fromarray(gray()[::-1])]
    )
    assert np.mean(labels(cli, "a.gif")[0] == [TRUTH, TRUTH[::-1]]) > 0.99


@pytest.mark.parametrize("suffix", ["png", "jpg", "bmp", "gif", "webp", "ppm", "tif", "npy"])
@pytest.mark.parametrize("share", [0.02, 0.6, 0.95])
def test_a_file_cut_short_is_refused(cli, suffix, share):
    path = Path(f"a.{suffix}")
    np.save(path, color()) if suffix == "npy" else Image.fromarray(color()).save(path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    assert len(cli("segment -k 3", path, status=1).errors) == 1


def test_npy(cli):
    np.save("a.npy", np.moveaxis(color(), -1, 0).astype(">f4"))
    found, record = labels(cli, "a.npy")
    assert found.shape == (3, 48, 64)
    assert "read as zyx" in record["warnings"][0]
    found, record = labels(cli, "a.npy", "-k 3 --axes cyx --memberships")
    assert np.mean(found == TRUTH) > 0.99
    assert record["warnings"] == []
    assert np.load("labels/a_memberships.npy").shape == (3, 48, 64)
    np.save("pickle.npy", np.array([{}]))
    assert "pickled" in cli("segment pickle.npy", status=1).errors[0]


def png_claiming(side):
    def chunk(kind, body):
        return (
            struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        )

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", side, side, 8, 0, 0, 0, 0))
    return (
        b"\x89PNG\r\n\x1a\n"
        + header
        + chunk(b"IDAT", zlib.compress(bytes(99)))
        + chunk(b"IEND", b"")
    )


def test_a_png_that_claims_too_much_is_refused_from_its_header(cli):
    Path("bomb.png").write_bytes(png_claiming(100_000))
    (message,) = cli("segment bomb.png -k 3 --max-memory 20G", status=1).errors
    assert "100000 x 100000" in message
    assert "GiB" in message
    assert ".zarr" in message


def test_200_megapixels_do_not_trip_pillows_limit(cli):
    from segfcm._io.reading import Input, opened

    Image.new("1", (15_000, 14_000)).save("scan.png")
    with opened(Input(Path("scan.png"))) as source:
        assert source.read()[0].shape == (1, 1, 1, 14_000, 15_000)


def test_every_public_test_file(cli, data):
    Path("all").mkdir()
    for name in ("png", "tiff", "exif", "medical"):
        shutil.copytree(data / "formats" / name, f"all/{name}")
    records = cli("segment all -k 3 --recursive --json").records
    assert len(records) == sum(path.is_file() for path in Path("all").rglob("*"))
    for twin in Path("labels/png").glob("basi*"):
        plain = twin.with_name(twin.name.replace("basi", "basn"))
        assert np.array_equal(Image.open(twin), Image.open(plain))
    upright = [np.asarray(Image.open(path)) for path in Path("labels/exif").iterdir()]
    assert all(
        image.shape == (1800, 1200) and np.mean(image == upright[0]) > 0.95 for image in upright
    )
    expected = tifffile.imread("labels/tiff/shapes_uncompressed.tif")
    assert expected.shape == (72, 128)
    for name in (
        "deflate",
        "lzw",
        "lzw_12bps",
        "lzw_planar",
        "lzw_predictor3",
        "lzw_tiled",
        "zstd",
    ):
        # Other units round the settings otherwise, which moves a few pixels at a tie.
        assert np.mean(tifffile.imread(f"labels/tiff/shapes_{name}.tif") == expected) > 0.998
    for name, depth in (
        ("multi-channel", ()),
        ("multi-channel-z-series", (5,)),
        ("time-series", (7,)),
    ):
        assert tifffile.imread(f"labels/tiff/{name}.ome.tif").shape == (*depth, 167, 439)


DISK = np.hypot(*np.ogrid[-32:32, -40:40]) < 14


PICTURE = np.where(DISK, 180, 60).astype(np.uint8)


VOLUME = np.array([PICTURE] * 6)


def run(cli, line):
    return cli(f"segment -k 2 --json {line}").record


def read(path):
    with opened(Input(Path(path))) as source:
        return source, source.read()[0]


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.tif", "a.bmp"])
def test_a_screens_resolution_is_no_size(cli, name):
    for dpi, is_size in ((72, False), (96, False), (300, False), (12_700, True)):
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
