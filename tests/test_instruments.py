"""Each instrument's file is read as it is, and sizes are those of the specimen."""

import json
from pathlib import Path
from types import SimpleNamespace

import imageio.v3 as iio
import nibabel
import numpy as np
import pytest
import rasterio
import tifffile
from images import as_bytes, gray, noisy
from PIL import Image

import segfcm
from segfcm._io.formats import microscopes
from segfcm._io.reading import Input, opened

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def instruments(data):
    return data / "faults" / "instruments"


def read(path):
    with opened(Input(Path(path))) as source:
        return source.read()


def geotiff(path, values, crs="EPSG:32633", scale=None, **profile):
    size = dict(zip(("height", "width"), values.shape, strict=True))
    transform = rasterio.Affine(10, 0, 500_000, 0, -10, 4_000_000)
    with rasterio.open(
        path,
        "w",
        "GTiff",
        count=1,
        dtype=values.dtype,
        crs=crs,
        transform=transform,
        **size | profile,
    ) as file:
        file.write(values, 1)
        if scale:
            file.scales, file.offsets = scale


def test_a_color_nd2_has_the_colors_of_its_export(instruments):
    assert np.array_equal(read(instruments / "ihc.nd2")[0], read(instruments / "ihc.png")[0])


def test_alpha_stays_last_when_blue_and_red_change_places():
    from imagecodecs import zstd_encode

    segment = SimpleNamespace(data=lambda raw: zstd_encode(bytes([10, 20, 200, 255])))
    tile = SimpleNamespace(
        compression=5, dtype="<4u1", stored_shape=(1, 1, 4), data_segment=lambda: segment
    )
    assert microscopes._czi_pixels(tile).ravel().tolist() == [200, 20, 10, 255]


def test_tiles_that_were_never_scanned_get_no_label(cli, instruments):
    output = cli("segment -k 2 --json", instruments / "slide_gaps.czi").record["output"]
    acquired = iio.imread(instruments / "slide_acquired.png") > 0
    assert np.array_equal(tifffile.imread(output) > 0, acquired)


def test_a_reduced_tile_is_known_by_its_size(instruments):
    unmarked, marked = (read(instruments / f"pyr_type{n}.czi")[0] for n in (0, 2))
    assert np.array_equal(unmarked, marked)


def test_a_plane_along_z_has_areas(cli, instruments):
    record = cli("segment -k 2 --json", instruments / "xz.lif/3").record
    assert record["size_unit"] == "µm^2"
    assert sum(record["sizes"]) == pytest.approx((512 * 0.1027) ** 2, rel=0.001)


def test_gdals_scale_and_offset_apply(cli):
    geotiff("a.tif", 1000 * noisy(classes=2)[1].astype("i2"), scale=([0.1], [-50]))
    centers = cli("segment a.tif -k 2 --json").record["centers"]
    assert np.ravel(centers) == pytest.approx([50, 150], abs=0.01)


def test_a_truths_no_data_is_not_scored_unless_it_is_the_background(cli):
    truth = noisy(classes=2)[1].astype("u1")
    geotiff("a.tif", 100 * truth)
    geotiff("partial.tif", truth * (np.arange(64) > 20).astype("u1"), nodata=0)
    geotiff("binary.tif", truth - 1, nodata=0)
    for name in ("partial.tif", "binary.tif"):
        assert cli(f"segment a.tif -k 2 --truth {name} --json").record["dice"] == [100, 100]


def test_bands_in_two_zones_do_not_stack(cli):
    geotiff("a.tif", gray())
    geotiff("b.tif", gray(), "EPSG:32634")
    assert "does not overlay" in cli("segment a.tif b.tif --stack c -k 3", status=1).err


def objects_of(cli, labels, affine):
    nibabel.save(nibabel.Nifti1Image(labels.astype("u1"), affine), "a.nii")
    cli("measure a.nii --objects 1")
    names, values = (
        line.split(",") for line in Path("tables/objects.csv").read_text().splitlines()
    )
    return dict(zip(names, values, strict=True))


@pytest.mark.parametrize("flat", range(3))
def test_a_single_plane_is_measured_alike_however_it_lies(cli, flat):
    disk = np.hypot(*np.indices((120, 120)) - 60) < 40
    steps = np.insert([0.5, 0.5, 1], flat, 3)
    found = objects_of(cli, np.expand_dims(disk, flat), np.diag(steps))
    assert float(found["equivalent_diameter"]) == pytest.approx(40, rel=0.005)
    assert (found["size_unit"], found["touches_border"]) == ("mm^2", "false")


def test_a_ball_under_a_gantry_tilt_is_round(cli):
    affine = np.eye(4)
    affine[1, 2] = np.tan(np.radians(30))
    places = np.tensordot(affine[:3, :3], np.indices((50, 80, 50)), 1)
    ball = np.linalg.norm(places.T - places[:, 25, 40, 25], axis=-1).T < 20
    found = objects_of(cli, ball, affine)
    axes = [float(found[f"{name}_axis"]) for name in ("major", "middle", "minor")]
    assert axes == pytest.approx([40] * 3, rel=0.01)


def test_a_time_series_has_the_sizes_of_one_time_point(cli):
    series = np.array([as_bytes(noisy((6, 20, 20), 2)[0])] * 3)
    about = {"axes": "TZYX", "unit": "um", "spacing": 1}
    tifffile.imwrite("a.tif", series, imagej=True, resolution=(1, 1), metadata=about)
    assert "one time point" in cli("segment a.tif -k 2").out
    assert sum(cli("segment a.tif -k 2 --json").record["sizes"]) == pytest.approx(2400)
    for flags, rows in (("", 2), ("--per frame", 6)):
        done = cli(f"measure labels --json {flags}")
        assert sum(row["size"] for row in done.record["classes"]) == pytest.approx(1200 * rows)
        assert ("one time point" in done.err) == (not flags)


@pytest.mark.parametrize(
    ("numbers", "is_refused"),
    [
        ([*range(6), *range(11, 16)], True),
        ([0, 0.5, 1, 2, 2.5], True),
        ([-1.5, -0.75, 0, 0.75], False),
        ([0, 0.3, 0.7, 1, 1.3, 1.7], False),
        ([1, 2, 5, 11, 23], False),
    ],
)
def test_a_gap_in_an_even_numbering_is_an_error(cli, numbers, is_refused):
    Path("in").mkdir()
    for at, number in enumerate(numbers):
        iio.imwrite(
            f"in/depth {number}um.png", np.where(np.arange(20) > at, 200, 9).astype("u1")[None]
        )
    done = cli("segment in --stack z -k 2 --model mfcm -o out.npy", status=int(is_refused))
    if is_refused:
        assert "add the missing slices" in done.err
    else:
        assert (np.load("out.npy") == 1).sum(axis=(1, 2)).tolist() == [*range(1, len(numbers) + 1)]


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.jpg"])
def test_a_print_resolution_is_a_size_only_for_a_scan(cli, name):
    Image.fromarray(gray()).save(name, dpi=(300, 300))
    assert "give --spacing 84.67um" in cli(f"segment {name} -k 2").out
    assert cli("measure labels --json").record["classes"][0]["size_unit"] == "pixel"
    assert cli(f"segment {name} --preset page --json").record["size_unit"] == "mm^2"
    assert cli("measure labels --json").record["classes"][0]["size_unit"] == "mm^2"
    for model, is_scan in (("Perfection V850", True), ("ScanImage", False)):
        tags = Image.Exif()
        tags.update({272: model, 282: 300, 283: 300, 296: 2})
        Image.fromarray(gray()).save(name, dpi=(300, 300), exif=tags)
        assert ("sizes" in cli(f"segment {name} -k 2 --json").record) == is_scan


def test_an_invented_class_fails_the_gate(cli):
    iio.imwrite("a.png", np.where(np.arange(100) < 23, 200, 9).astype("u1")[None].repeat(20, 0))
    iio.imwrite("truth.png", np.ones((20, 100), "u1"))
    said = cli("segment a.png -k 2 --truth truth.png --min-dice 85", status=3).err
    assert "the truth does not have: label 2 (23%)" in said
    cli("score labels/a.png truth.png --min-dice 85", status=3)


@pytest.mark.parametrize(
    ("name", "place", "value"),
    [
        ("model-v6.json", ("borders", 0, "reach"), []),
        ("model-v6.json", ("transformed_centers",), []),
        ("model-v6.json", ("shared", "profile", "high"), 1e308),
        ("model-v5.json", ("learned", "channel_weights", 0), 0),
        ("model-v5.json", ("learned", "channel_weights"), []),
        ("model-v5.json", ("learned", "exposure", "white"), 1e308),
        ("released/v5-texture.json", ("steps", 0, "weights"), []),
    ],
)
def test_a_models_senseless_value_is_refused_when_it_is_loaded(tmp_path, name, place, value):
    part = stored = json.loads((FIXTURES / name).read_text())
    for key in place[:-1]:
        part = part[key]
    part[place[-1]] = value
    (tmp_path / "m.json").write_text(json.dumps(stored))
    with pytest.raises(ValueError, match=r"m\.json: it is damaged"):
        segfcm.Model.load(tmp_path / "m.json")


def test_a_nul_after_a_text_is_padding(cli):
    rows = "name,x\nalpha\0,1\nbeta,2\ngamma,9\ndelta\0\0,10\n"
    Path("t.csv").write_text(rows)
    assert cli("cluster t.csv -k 2 --json").record["counts"] == [2, 2]
    Path("t.csv").write_text(rows.replace("gamma", "gam\0ma"))
    assert "line 4 has a NUL" in cli("cluster t.csv -k 2", status=1).err
