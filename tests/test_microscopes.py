"""The microscopes' own files, and files with several scenes."""

import csv
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from images import gray

from segfcm._io.formats import microscopes
from segfcm._io.reading import Input, opened
from segfcm._io.source import FileProblem

OWN = Path(__file__).parent / "fixtures" / "microscopes"  # written with Zeiss's pylibCZIrw


def test_a_compressed_mosaic_in_scenes():
    pytest.importorskip("czifile")
    ramp = np.arange(24 * 32).reshape(24, 32) * 37
    with opened(Input(OWN / "scenes-zstd.czi/2")) as source:
        assert (source.channel_names, source.pixel_size) == (("DAPI", "GFP"), (0.25, "µm^2"))
        assert np.array_equal(source.read()[0][1, 0, 0], np.hstack([ramp + 1100, ramp + 1101]))
    with opened(Input(OWN / "color.czi")) as source:
        assert source.read()[0][:, 0, 0, 0, 0].tolist() == [200, 20, 10]


@pytest.mark.parametrize(
    ("name", "shape", "microns", "reader"),
    [
        ("CD_s_1_t_3_c_2_z_5.czi", (2, 3, 5, 170, 240), (0.32, 0.0906), "czifile"),
        ("tiles_z.czi", (2, 1, 2, 512, 510), (4, 0.830), "czifile"),
        ("cluster.nd2", (2, 3, 10, 31, 38), (0.5, 0.168), "nd2"),
        ("wavelength-sweep.lif", (20, 1, 1, 64, 64), (0.105, 0.105), "liffile"),
    ],
)
def test_real_files(data, name, shape, microns, reader):
    path, whole = data / "formats/microscopes" / name, pytest.importorskip(reader).imread
    with opened(Input(path)) as source:
        values = source.read()[0]
        assert (values.shape, source.unit) == (shape, "µm")
        assert source.steps[:2] == pytest.approx(microns, rel=0.005)
        assert values.sum(dtype=int) == whole(path).sum(dtype=int)
        assert len(source.channel_names) == (0 if reader == "liffile" else 2)


def test_an_axis_of_no_use_is_named():
    with pytest.raises(FileProblem, match="an axis of 4 views"):
        microscopes._source({"V": 4, "Y": 8, "X": 8}, "u1", list, {}, ())


def test_without_the_extra_the_error_names_it(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "czifile", None)
    (error,) = cli("segment -k 2", OWN / "color.czi", status=1).errors
    assert "segfcm[microscopes]" in error


def test_a_file_that_is_cut_short_gets_one_line(cli):
    pytest.importorskip("czifile")
    Path("a.czi").write_bytes((OWN / "scenes-zstd.czi").read_bytes()[:3000])
    assert "damaged or cut short" in cli("segment a.czi -k 2", status=1).errors[0]


def test_each_position_is_an_input_and_pairs_with_its_own_labels(cli):
    with tifffile.TiffWriter("wells.ome.tif") as file:
        for seed in range(3):
            file.write(gray(classes=2, seed=seed) + 20 * seed)
        file.write(gray()[:9], metadata={"Name": "macro image"})
    records = cli("segment wells.ome.tif -k 2 --batch separate --json").records
    assert [Path(r["output"]).name for r in records] == [f"wells.ome_00{n}.tif" for n in (1, 2, 3)]
    cli("measure labels --image wells.ome.tif")
    rows = list(csv.DictReader(Path("tables/classes.csv").read_text().splitlines()))[::2]
    assert [float(row["mean_1"]) for row in rows] == pytest.approx([60, 80, 100], abs=1)
    assert "wells.ome.tif" in cli("segment wells.ome.tif -o a.tif", status=2).errors[0]
    assert (
        cli("segment wells.ome.tif/2 -k 2 -o a.tif --json").record["counts"] == records[1]["counts"]
    )
