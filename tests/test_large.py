"""Block by block, on Dask and Zarr."""

import json
import os
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from images import SEGFCM, as_bytes, gray, noisy

import segfcm
from segfcm._io.reading import parse_size
from segfcm._run import blocks
from segfcm._run.blocks import label_block


@pytest.fixture
def volume(cli):
    image, truth = noisy((70, 90, 100), noise=0.3)
    image = as_bytes(image * np.linspace(0.8, 1.2, 100))
    zarr.create_array("a.zarr", data=image, chunks=(20, 40, 40))
    return image, truth


@pytest.mark.parametrize("budget", [1 << 23, 350_000])
def test_blocks_agree_with_memory_and_show_no_seam(cli, volume, monkeypatch, budget):
    monkeypatch.setattr("segfcm._auto.sample.WIDE_PIXELS", budget)
    monkeypatch.setattr("segfcm._auto.sample._MOST_WHOLE", budget)
    monkeypatch.setattr("segfcm._auto.sample._BLOCK_SIDES", {2: (1, 256, 256), 3: (22, 22, 22)})
    record = cli("segment a.zarr -k 3 --block-size 32 --json").record
    labels = zarr.open(record["output"])[...]
    same = labels == segfcm.segment(volume[0], 3).labels
    assert record["settings"]["bias"].startswith("gain")
    assert record["counts"] == np.bincount(labels.ravel())[1:].tolist()
    assert same.mean() >= 0.998
    seams = np.isin(np.indices(same.shape) % 32, (0, 31)).any(axis=0)
    assert same[seams].mean() > same.mean() - 0.0003


@pytest.mark.parametrize("name", ["a.npy", "pages.tif", "tiles.tif"])
def test_other_inputs_with_a_mask_a_truth_and_memberships(cli, volume, name):
    image, truth = volume
    mask = np.zeros(image.shape, bool)
    mask[10:60, 5:50] = True
    np.save("a.npy", image)
    np.save("mask.npy", mask)
    tifffile.imwrite("pages.tif", image, compression="zlib")
    tifffile.imwrite("tiles.tif", image, tile=(32, 32))
    zarr.create_array("truth.zarr", data=truth)
    line = (
        f"segment {name} -k 3 -o out.zarr --block-size 48 --mask mask.npy --truth truth.zarr --json"
    )
    record = cli(f"{line} --memberships").record
    labels = zarr.open("out.zarr")[...]
    assert np.array_equal(labels > 0, mask)
    assert record["sa"] == pytest.approx(segfcm.score(labels, truth, mask).sa)
    assert record["sa"] > 98
    assert np.array_equal(
        zarr.open("out_memberships.zarr")[...].argmax(axis=0)[mask] + 1, labels[mask]
    )
    again = cli(f"{line} --skip-existing").record
    assert (again["skipped"], again["sa"], again["counts"]) == (
        True,
        record["sa"],
        record["counts"],
    )
    assert cli("score out.zarr truth.zarr --mask nonzero --json").record["sa"] == record["sa"]


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr(cli, version):
    image, truth = noisy((12, 50, 60), noise=0.05)
    axes = [{"name": "c", "type": "channel"}]
    axes += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    scale = [{"type": "scale", "scale": [1, 2, 0.5, 0.5]}]
    notes = {
        "multiscales": [
            {"axes": axes, "datasets": [{"path": "s0", "coordinateTransformations": scale}]}
        ]
    }
    group = zarr.create_group(
        "a.ome.zarr", zarr_format=version, attributes=notes if version == 2 else {"ome": notes}
    )
    group.create_array("s0", data=np.stack([image, 2 * image]))
    record = cli("segment a.ome.zarr -k 3 --json --block-size 32").record
    found = zarr.open(record["output"])
    written = found.attrs if version == 2 else found.attrs["ome"]
    assert np.array_equal(found["0"][...], truth)
    assert "image-label" in written
    assert written["multiscales"][0]["axes"] == axes[1:]
    assert written["multiscales"][0]["datasets"][0]["coordinateTransformations"][0]["scale"] == [
        2,
        0.5,
        0.5,
    ]
    assert (record["size_unit"], sum(record["sizes"])) == ("µm^3", truth.size / 2)


def test_an_interrupted_run_resumes_and_shows_no_store_until_then(cli, volume, monkeypatch):
    line = "segment a.zarr -k 3 --block-size 40 --threads 1 -o"
    cli(f"{line} whole.zarr")
    solve, calls = label_block, []

    def interrupted(box, run):
        calls.append(box)
        if len(calls) == 8:
            raise KeyboardInterrupt
        solve(box, run)

    monkeypatch.setattr(blocks, "label_block", interrupted)
    cli(f"{line} out.zarr", status=130)
    assert not Path("out.zarr").exists()
    cli(f"{line} out.zarr")
    assert len(calls) == 2 * 3 * 3 + 1
    assert np.array_equal(zarr.open("out.zarr")[...], zarr.open("whole.zarr")[...])
    assert sorted(os.listdir()) == ["a.zarr", "out.zarr", "whole.zarr"]


def test_only_its_own_stores_are_replaced(cli, volume):
    zarr.create_array("mine.zarr", data=np.ones(3))
    assert "did not write" in cli("segment a.zarr -k 3 -o mine.zarr", status=1).errors[0]
    for output in ("a.zarr", "a.zarr/inner.zarr"):
        assert "would replace" in cli(f"segment a.zarr -k 3 -o {output}", status=1).errors[0]
    for k in (3, 2):
        cli(f"segment a.zarr -k {k}")
        assert zarr.open("labels/a.zarr")[...].max() == k


def test_a_cluster_gives_the_same_labels_when_a_worker_is_killed(cli, volume):
    from distributed import LocalCluster

    line = "segment a.zarr -k 3 --block-size 16 --json -o"
    expected = cli(f"{line} local.zarr").record
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        words = [*SEGFCM, *line.split(), "far.zarr", "--scheduler", cluster.scheduler_address]
        child = subprocess.Popen(words, stdout=subprocess.PIPE)
        while (
            len(list(Path(".far.zarr.partial/done").glob("*.json"))) < 20 and child.poll() is None
        ):
            time.sleep(0.01)
        os.kill(cluster.workers[0].pid, 9)
        assert not Path("far.zarr").exists(), "the worker was killed too late"
        out, _ = child.communicate(timeout=300)
    assert child.returncode == 0
    assert json.loads(out)["counts"] == expected["counts"]
    assert np.array_equal(zarr.open("far.zarr")[...], zarr.open("local.zarr")[...])


def test_priors_in_separate_files_count_in_the_estimate_of_memory(cli):
    tifffile.imwrite("a.tif", gray((300, 300)))
    for number in range(10):
        tifffile.imwrite(f"{number}.tif", np.ones((300, 300), np.float32))
    priors = ",".join(f"{number}.tif" for number in range(10))
    (message,) = cli(f"segment a.tif --priors {priors} --max-memory 6M", status=1).errors
    need = parse_size(message.split(" need ")[1].split(" of ")[0])
    assert need > 300 * 300 * 10 * (4 + 4 + 4), "the maps, their stack, and the memberships"


def test_blocks_need_the_halo_of_the_penalty(cli):
    np.save("a.npy", noisy((96, 96), 2, noise=0.6)[0])
    line = "segment a.npy --model pmfcm --init fixed:60,100 --gamma 0.2 --scale from:0:160"
    cli(line)
    cli(line, "-o", "a.zarr", "--block-size", 8)
    assert np.mean(zarr.open("a.zarr")[...] == np.load("labels/a.npy")) > 0.998
