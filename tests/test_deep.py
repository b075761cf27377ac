"""`--features deep`, with the real weights."""

import json
import os
import subprocess
import sys
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
import zarr
from images import SEGFCM, as_bytes, noisy, strokes

import segfcm
from segfcm._scribbles.networks import DINOV2, PUBLISHED, _from_hub

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture(scope="session")
def files():
    """The weights' files. In CI they must come."""
    try:
        return [_from_hub(network) for network in PUBLISHED.values()]
    except ValueError as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(str(error))


def marks_and_rings(seed=0, shape=(160, 192)):
    """Crosses in one class and rings in the other, of the same brightness."""
    truth = noisy(shape, 2, pattern="halves")[1]
    y, x = (np.indices(shape) + 3 * seed) % 16 - 7.5
    crosses = (np.minimum(abs(y), abs(x)) < 1) & (np.maximum(abs(y), abs(x)) < 7)
    ink = np.where(truth == 1, crosses, abs(np.hypot(y, x) - 4) < 1)
    return as_bytes(np.random.default_rng(seed).normal(60 + 120 * ink, 10)), truth


@pytest.mark.parametrize("kind", ["8 bits", "16 bits", "2 channels", "color", "7 channels", "mask"])
def test_the_networks_tell_shapes_apart(files, kind):
    def changed(image):
        channels = {"2 channels": 2, "color": 3, "7 channels": 7}.get(kind)
        if channels:
            return image[..., None] * np.linspace(0.5, 1, channels), None, -1
        if kind == "mask":
            mask = np.hypot(*np.ogrid[-80:80, -96:96]) < 85
            return np.where(mask, image, 1e6), mask, None
        return image.astype(np.uint16) * 200 + 900 if kind == "16 bits" else image, None, None

    image, truth = marks_and_rings()
    image, mask, axis = changed(image)
    model = segfcm.fit([image], None, [mask], [strokes(truth, 27)], axis, features="deep")
    labels = model.predict(*changed(marks_and_rings(1)[0])).labels
    inside = np.ones(truth.shape, bool) if mask is None else mask
    assert np.mean((labels == truth)[inside]) > 0.95
    assert not labels[~inside].any()


def test_a_volume_is_done_slice_by_slice(files):
    image, truth = noisy((6, 64, 64))
    marks = np.zeros_like(truth)
    marks[3] = strokes(truth[3], 4)
    assert np.mean(segfcm.segment(image, scribbles=marks, features="deep").labels == truth) > 0.85


def test_windows_and_blocks_show_no_seams(files, cli):
    image, truth = marks_and_rings(shape=(96, 1400))
    tifffile.imwrite("a.tif", image)
    tifffile.imwrite("marks.tif", strokes(truth, 27))
    cli("segment a.tif --scribbles marks.tif --features deep --save-model m.json")
    cli("segment a.tif --load-model m.json -o whole.tif")
    cli("segment a.tif --load-model m.json -o a.zarr --block-size 400")
    whole = tifffile.imread("whole.tif")
    assert np.mean(zarr.open("a.zarr")[...] == whole) > 0.9995
    is_far = np.abs(np.arange(1400) - 700) > 16
    assert np.mean(whole == truth, axis=0)[is_far].min() > 0.9


def test_a_stored_model_names_its_weights_and_keeps_its_labels(files, tmp_path):
    path = FIXTURES / "model-v5-deep.json"
    labels = segfcm.Model.load(path).predict(marks_and_rings(2)[0]).labels
    assert np.mean(labels == iio.imread(FIXTURES / "model-v5-deep-labels.png")) > 0.999
    stored = json.loads(path.read_text())
    assert stored["learned"]["context"]["networks"][DINOV2.name] == DINOV2.sha256
    stored["learned"]["context"]["networks"][DINOV2.name] = "0" * 64
    (tmp_path / "other.json").write_text(json.dumps(stored))
    with pytest.raises(ValueError, match="other weights of facebook/dinov2-small"):
        segfcm.Model.load(tmp_path / "other.json")


@pytest.fixture
def command(cli):
    image, truth = noisy()
    np.save("a.npy", image)
    np.save("marks.npy", strokes(truth, 6))
    return "segment a.npy --scribbles marks.npy --features deep"


def test_weights_from_a_folder_and_damaged_ones(files, cli, command, monkeypatch, tmp_path):
    monkeypatch.setenv("SEGFCM_WEIGHTS", str(tmp_path))
    Path("first.safetensors").symlink_to(files[0])
    data = bytearray(files[1].read_bytes())
    data[-1] ^= 1
    Path("second.safetensors").write_bytes(data)
    (error,) = cli(command, status=1).errors
    assert "no intact weights of facebook/dinov2-small" in error
    Path("second.safetensors").write_bytes(files[1].read_bytes())
    assert cli(command, "--json").record["settings"]["features"] == "deep"


def test_with_no_network_one_line_names_the_way_out(command, tmp_path):
    offline = {"HF_HUB_OFFLINE": "1", "HF_HUB_CACHE": str(tmp_path / "hub"), "SEGFCM_WEIGHTS": ""}
    done = subprocess.run(
        [*SEGFCM, *command.split()], env=os.environ | offline, capture_output=True, text=True
    )
    told, error = done.stderr.splitlines()
    assert "timm/resnet18.a1_in1k (47 MB, license Apache-2.0)" in told
    assert error.startswith("error: ")
    assert "set SEGFCM_WEIGHTS" in error
    assert done.returncode == 1


def test_without_the_extra_only_deep_is_refused(cli, command, monkeypatch):
    for name in ("safetensors", "huggingface_hub"):
        monkeypatch.setitem(sys.modules, name, None)
    (error,) = cli(command, status=1).errors
    assert "pip install '.[deep]'" in error
    cli(command.replace("deep", "basic"))


def test_deep_features_need_scribbles(cli, command):
    (error,) = cli("segment a.npy --features deep", status=2).errors
    assert "needs scribbles" in error
