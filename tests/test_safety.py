"""No file is lost, and no result is passed off as another's."""

import csv
import os
import shutil
import subprocess
import time
from functools import partial
from pathlib import Path

import imageio.v3 as iio
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from images import SEGFCM, color, gray

from segfcm._run.blocks import claimed
from segfcm._run.planning import Protected

FIXTURES = Path(__file__).parent / "fixtures"


def save(path, values):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    (np.save if str(path).endswith(".npy") else iio.imwrite)(path, values)


def skipped(cli, line):
    return [bool(r.get("skipped")) for r in cli(f"segment {line} --skip-existing --json").records]


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.npy", "a_preview.png"])
@pytest.mark.parametrize("flag", ["", "--skip-existing"])
def test_a_data_sets_own_labels_are_kept(cli, name, flag):
    save(f"images/{name.replace('_preview', '')}", gray())
    save(f"labels/{name}", (gray() > 100).astype(np.uint8))
    theirs, line = Path("labels", name).read_bytes(), f"segment images -k 2 --preview {flag}"
    (error,) = cli(line, status=1).errors
    assert all(words in error for words in (f"labels/{name}", "-o", "--overwrite"))
    assert Path("labels", name).read_bytes() == theirs
    assert "done earlier" not in cli(line, "--overwrite").out
    assert Path("labels", name).read_bytes() != theirs
    cli(line)


def test_a_named_file_is_replaced_on_request_and_never_passed_off(cli):
    save("a.png", gray())
    save("out.png", gray() // 100)
    cli("segment a.png -k 3 -o out.png --skip-existing", status=1)
    assert skipped(cli, "a.png -k 3 -o out.png --overwrite") == [False]
    assert np.unique(iio.imread("out.png")).tolist() == [1, 2, 3]


def test_16_bit_color_centers_are_rerun(cli):
    import imagecodecs

    Path("a.png").write_bytes(imagecodecs.png_encode(color() * np.uint16(200)))
    assert [skipped(cli, "a.png -k 3 --labels-as centers") for _ in "12"] == [[False], [True]]
    Path("labels/a.png").write_bytes(Path("a.png").read_bytes())
    cli("segment a.png -k 3 --labels-as centers", status=1)


def test_a_table_that_segfcm_did_not_write_is_kept(cli):
    Path("t.csv").write_text("a,b\n1,2\n2,3\n9,9\n8,9\n")
    Path("labels").mkdir()
    Path("labels/t.csv").write_text("id,label\n1,x\n")
    assert "--overwrite" in cli("cluster t.csv -k 2", status=1).errors[0]
    cli("cluster t.csv -k 2 --overwrite")
    cli("cluster t.csv -k 3")


def test_names_that_shift_do_not_swap_results(cli):
    save("p2/scan/a.png", gray(seed=2))
    first = cli("segment p2/scan -k 3 --json").record
    save("p1/scan/a.png", gray(seed=1) // 2)
    alone = cli("segment p1/scan -k 3 --json --skip-existing --overwrite").record
    both = cli("segment p1/scan p2/scan -k 3 --json --skip-existing --batch separate").records
    assert [r["centers"] for r in both] == [alone["centers"], first["centers"]]
    assert "skipped" not in alone


@pytest.mark.parametrize("suffix", ["png", "tif", "npy", "nii.gz", "nrrd", "mha", "mrc", "zarr"])
def test_a_result_is_kept_only_for_the_same_input_and_request(cli, tmp_path, suffix):
    save("a.png", gray())
    save("mask.png", gray() > 70)
    line = f"{tmp_path}/a.png -o out.{suffix} --mask {tmp_path}/mask.png -k"
    assert [skipped(cli, f"{line} 3") for _ in "12"] == [[False], [True]]
    shutil.copy("a.png", "moved.png")
    assert skipped(cli, line.replace("a.png", "moved.png") + " 3 --threads 1") == [True]
    assert skipped(cli, f"{line} 2") == [False]
    for name in ("a.png", "mask.png"):
        save(name, iio.imread(name)[::-1])
        assert [skipped(cli, f"{line} 2") for _ in "12"] == [[False], [True]]
    assert skipped(cli, f"{line} 2 --crop 5:,:") == [False]
    files = [path for path in (Path(f"out.{suffix}"), Path("out.zarr/zarr.json")) if path.is_file()]
    assert tmp_path.name.encode() not in files[0].read_bytes()


def test_a_side_output_of_another_run_does_not_count(cli):
    save("a.png", gray())
    cli("segment a.png -k 2 --preview")
    cli("segment a.png -k 3")
    assert skipped(cli, "a.png -k 3 --preview") == [False]
    assert skipped(cli, "a.png -k 3") == [True]


def test_a_new_model_keeps_no_label_map_that_it_did_not_make(cli):
    for seed in (1, 2):
        save(f"in/{seed}.png", gray(seed=seed))
    cli("segment in -k 3")
    shutil.copy(FIXTURES / "labels-v1.png", "labels/2.png")
    line = "in -k 3 --save-model m.json"
    assert [skipped(cli, line) for _ in "12"] == [[False, False], [True, True]]
    error = cli("segment in -k 2 --save-model m.json --skip-existing", status=2).errors[0]
    assert "-k contradicts the model" in error


def test_a_second_run_into_one_store_is_refused_while_the_first_lives(cli):
    save("a.npy", gray((400, 400)))
    with claimed(Path("out.zarr")):
        (error,) = cli("segment a.npy -k 2 -o out.zarr", status=1).errors
    assert "another run is writing" in error
    words = "segment a.npy -k 3 -o out.zarr --block-size 16"
    child = subprocess.Popen([*SEGFCM, *words.split()])
    while len(list(Path(".out.zarr.partial").glob("done/*.json"))) < 5 and child.poll() is None:
        time.sleep(0.01)
    assert "another run" in cli("segment a.npy -k 2 -o out.zarr", status=1).errors[0]
    child.kill()
    child.wait()
    cli(words)
    assert np.unique(zarr.open("out.zarr")[...]).tolist() == [1, 2, 3]
    assert sorted(os.listdir()) == ["a.npy", "out.zarr"]


def test_a_store_keeps_its_inputs_geometry(cli):
    affine = np.array([[0.5, 0, 0, 10], [0, 0.5, 0, -20], [0, 0, 2, 30], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(gray((12, 30, 40)).T, affine), "a.nii")
    for name in ("plain.zarr", "x.ome.zarr", "labels.nii"):
        cli(f"segment a.nii -k 3 -o {name}")
    plain, ome = zarr.open("plain.zarr"), zarr.open("x.ome.zarr")
    assert np.array_equal(plain.attrs["affine"], affine)
    assert (plain.attrs["spacing"], plain.attrs["unit"]) == ({"x": 0.5, "y": 0.5, "z": 2}, "mm")
    (pyramid,) = ome.attrs["ome"]["multiscales"]
    assert [(a["name"], a["unit"]) for a in pyramid["axes"]] == [(a, "millimeter") for a in "zyx"]
    scale, shift = pyramid["datasets"][0]["coordinateTransformations"]
    assert (scale["scale"], shift["translation"]) == ([2, 0.5, 0.5], [30, -20, 10])
    assert np.array_equal(ome["0"][...], plain[...].T)
    assert cli("score plain.zarr labels.nii --json").record["sa"] > 99


@pytest.mark.parametrize("version", [2, 3])
def test_labels_go_where_viewers_look_with_the_images_levels(cli, version):
    image, axes = gray((60, 80), noise=0), [{"name": a, "type": "space"} for a in "yx"]
    datasets = [
        {"path": f"s{n}", "coordinateTransformations": [{"type": "scale", "scale": [2**n] * 2}]}
        for n in range(3)
    ]
    notes = {"multiscales": [{"axes": axes, "datasets": datasets}]}
    own = (lambda attrs: attrs) if version == 2 else (lambda attrs: attrs["ome"])
    root = zarr.create_group(
        "i.zarr", zarr_format=version, attributes=notes if version == 2 else {"ome": notes}
    )
    for n in range(3):
        root.create_array(f"s{n}", data=image[:: 2**n, :: 2**n])
    for name in ("first", "second", "first"):
        cli(f"segment i.zarr -k 3 --block-size 16 -o i.zarr/labels/{name}")
    assert skipped(cli, "i.zarr -k 3 -o i.zarr/labels/second") == [True]
    group = zarr.open("i.zarr", mode="r")["labels"]
    assert own(group.attrs)["labels"] == ["first", "second"]
    written = own(group["first"].attrs)
    assert written["image-label"]["source"] == {"image": "../../"}
    assert [d["coordinateTransformations"] for d in written["multiscales"][0]["datasets"]] == [
        d["coordinateTransformations"] for d in datasets
    ]
    assert np.array_equal(group["first/1"][...], (image[1::2, 1::2] - 20) // 40)
    assert group["first/2"].shape == (15, 20)
    assert "would replace an input" in cli("segment i.zarr -o i.zarr/x.zarr", status=1).errors[0]


def test_a_pipe_or_a_locked_folder_stops_no_batch(cli, monkeypatch):
    save("in/a.png", gray())
    save("in/lost+found/b.png", gray())  # root may enter any folder, so it only seems locked
    os.mkfifo("in/pipe")

    def refusing(usual, locked, path=".", *rest, **more):
        if locked in str(path):
            raise PermissionError(13, "Permission denied")
        return usual(path, *rest, **more)

    for name, locked in {"stat": "found/", "listdir": "found", "scandir": "found"}.items():
        monkeypatch.setattr(os, name, partial(refusing, getattr(os, name), "lost+" + locked))
    assert cli("segment in -k 3 --json").record["input"] == "in/a.png"
    os.mkfifo("in/pipe.png")
    outcome = cli("segment in -k 3 --json --recursive", status=1)
    assert ["error" in record for record in outcome.records] == [False, True, True]


def test_checking_an_output_does_not_go_through_every_store(tmp_path, monkeypatch):
    stores = [tmp_path / f"{n}.zarr" for n in range(50)]
    for store in stores:
        store.mkdir()
    protected, calls, usual = Protected(stores), [], Path.resolve
    monkeypatch.setattr(Path, "resolve", lambda path: calls.append(path) or usual(path))
    assert stores[7] / "0" in protected
    assert tmp_path / "other.zarr" not in protected
    assert len(calls) == 2


def test_the_report_has_every_key_and_a_column_for_each_class(cli):
    tifffile.imwrite("a.tif", gray(), resolution=(100, 100), resolutionunit="CENTIMETER")
    save("truth.png", gray(noise=0))
    line = "segment a.tif --gamma cv --truth truth.png --json --report r.csv --skip-existing"
    record = [cli(line).record for _ in "12"][1]
    with open("r.csv", newline="") as file:
        (row,) = csv.DictReader(file)
    assert list(row)[:17:16] == ["input", "version"]
    assert all(row[key] for key in ("jaccard", "skipped", "runner_up", "gamma_curve"))
    assert [float(row[f"share_{n}"]) for n in (1, 2, 3)] == record["shares"]
    assert [float(row[f"size_{n}"]) for n in (1, 2, 3)] == record["sizes"]
