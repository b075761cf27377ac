"""`segment`, `score` and `synth` on single files: outputs, messages and exit status."""

import io
import json
import os
import pty
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from images import SEGFCM, as_bytes, color, gray, noisy
from PIL import Image

import segfcm
from segfcm._settings import as_flags

KEYS = {"version", "input", "output", "classes", "centers", "counts", "iterations", "converged"}
KEYS |= {"objective", "settings", "seconds", "warnings"}


def read(path):
    return np.asarray(Image.open(path))


@pytest.fixture
def scan(cli):
    image, truth = noisy()
    Image.fromarray(as_bytes(image)).save("scan.png")
    Image.fromarray(truth).save("truth.png")
    return truth


def test_the_shortest_command(cli, scan):
    out = cli("segment scan.png -k 3").out
    assert np.mean(read("labels/scan.png") == scan) > 0.99
    assert "\x1b" not in out
    flags = shlex.split(out.split("settings: ")[1])
    cli("segment scan.png -o again.png", *flags)
    assert np.array_equal(read("again.png"), read("labels/scan.png"))


def test_a_json_line(cli, scan):
    noise = "--noise gaussian:1 --noise salt-pepper:4"
    record = cli(f"segment scan.png --truth truth.png --json {noise} --seed 3").record
    assert record.keys() >= KEYS | {"sa", "dice", "runner_up"}
    assert (record["version"], record["classes"], len(record["dice"])) == (1, 3, 3)
    assert record["counts"] == np.bincount(read(record["output"]).ravel())[1:].tolist()
    assert record["sa"] == pytest.approx(100 * np.mean(read(record["output"]) == scan))
    cli("segment scan.png -o again.png", *as_flags(record["settings"]))
    assert np.array_equal(read("again.png"), read(record["output"]))
    assert np.array_equal(
        segfcm.segment(read("scan.png"), **record["settings"]).labels, read("again.png")
    )


@pytest.mark.parametrize("noise", ["gaussian:5", "gaussian:10", "salt-pepper:5", "salt-pepper:10"])
def test_the_papers_effect(cli, noise):
    cli("synth square -o square.png")
    common = f"segment square.png -k 2 --truth square_truth.png --json --noise {noise}"
    robust = "--model pkmfcm --kernel rbf --penalty s2 --neighbors 8 --weight l2 --gamma 3.8"
    scores = [cli(f"{common} {robust} --min-sa 98.5 --seed {s}").record["sa"] for s in range(10)]
    assert np.mean(scores) >= 99
    if noise.endswith("10"):
        plain = [
            cli(f"{common} --model mfcm --min-sa 98.5 --seed {s}", status=3) for s in range(10)
        ]
        assert 92.5 <= np.mean([outcome.record["sa"] for outcome in plain]) <= 95.3


@pytest.mark.parametrize(
    "flags",
    [
        *("-k 1", "-k many", "-k 70000", "-m 1", "-m nan", "--gamma -1", "--weight heavy"),
        *("--model mfcm --kernel rbf", "--model kmfcm --gamma 2", "--noise gaussian", "--wat"),
        *(
            "--min-sa 90",
            "-o out.jpg",
            "--axes yy",
            "--threads 0",
            "--scale 4:1",
            "-k 3 --init 1,2",
        ),
        *("--max-memory lots", "--labels-as jpeg", "-o - --json", "--scheduler x", "--filter tv:x"),
        *("--report scan.png", "--save-model a --load-model b", "--bias gain:9"),
    ],
)
def test_usage_errors_take_one_line(cli, scan, flags):
    outcome = cli(f"segment scan.png {flags}", status=2)
    assert outcome.err.splitlines() == outcome.errors
    assert len(outcome.errors) == 1
    assert sorted(os.listdir()) == ["scan.png", "truth.png"]


@pytest.mark.parametrize(
    ("line", "named", "cause"),
    [
        ("gone.png", "gone.png", "does not exist"),
        ("empty.png", "empty.png", "empty"),
        ("cut.png", "cut.png", "cut short"),
        ("text.png", "text.png", "not an image"),
        ("nothing", "nothing", "no image"),
        ("scan.png --mask small.png", "small.png", "shape"),
        ("scan.png --truth small.png", "small.png", "shape"),
        ("scan.png --truth gone.png", "gone.png", "does not exist"),
        ("scan.png --mask black.png", "black.png", "empty"),
        ("black.png --mask nonzero", "black.png", "no pixel"),
        ("scan.png -o text.png/a.png", "text.png/a.png", "cannot write"),
        ("scan.png -o scan.png", "scan.png", "would replace"),
        ("scan.png -o .", "scan.png", "would replace"),
        ("scan.png -o link.png", "link.png", "would replace"),
        ("scan.png --truth truth.png -o truth.png", "truth.png", "would replace"),
        ("scan.png --mask truth.png -o ./nothing/../truth.png", "truth.png", "would replace"),
        ("scan.png --max-memory 1K", "scan.png", "--max-memory"),
        ("scan.png --axes zyx", "scan.png", "--axes"),
    ],
)
def test_bad_input_takes_one_line_and_loses_nothing(cli, scan, line, named, cause):
    Path("empty.png").touch()
    Path("nothing").mkdir()
    Path("cut.png").write_bytes(Path("scan.png").read_bytes()[:900])
    Path("text.png").write_text("not a picture")
    Path("link.png").symlink_to("scan.png")
    Image.new("L", (5, 5), 1).save("small.png")
    Image.new("L", (64, 48)).save("black.png")
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    outcome = cli(f"segment -k 3 --json {line}", status=1)
    (message,) = outcome.errors
    assert named in message
    assert cause in message
    assert ";" in message
    assert outcome.record.keys() == {"version", "input", "error"}
    assert before == {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def test_a_constant_image_is_labelled_with_a_warning(cli):
    Image.new("L", (9, 7), 80).save("flat.png")
    assert "only 1 distinct value" in cli("segment flat.png -k 3 --preview --memberships").err
    assert np.array_equal(read("labels/flat.png"), np.ones((7, 9)))


def test_label_styles(cli, scan):
    centers = np.array(cli("segment scan.png -k 3 -o ids.png --json").record["centers"]).ravel()
    ids = read("ids.png")
    for style in ("palette", "gray", "centers"):
        for suffix in ("png", "tif"):
            cli(f"segment scan.png -k 3 -o {style}.{suffix} --labels-as {style}")
            assert cli(f"score {style}.{suffix} ids.png --json").record["sa"] == 100
    assert Image.open("palette.png").mode == "P"
    assert np.array_equal(read("palette.png"), ids)
    assert np.array_equal(read("gray.png"), np.array([0, 128, 255])[ids - 1])
    assert np.array_equal(read("centers.png"), centers.round()[ids - 1])
    Image.fromarray(color()).save("color.png")
    cli("segment color.png -k 3 --labels-as centers -o painted.png")
    assert np.abs(read("painted.png").astype(int) - color()).mean() < 5


def test_side_outputs(cli):
    image, truth = noisy((96, 96), noise=0.1)
    gain = np.linspace(0.75, 1.25, 96)
    tifffile.imwrite("scan.tif", (image * gain).astype(np.float32))
    Image.fromarray(truth).save("truth.png")
    cli(
        "segment scan.tif -k 3 --truth truth.png --memberships --preview",
        "--save-corrected",
        "--save-field",
    )
    u = tifffile.imread("labels/scan_memberships.tif")
    assert (u.shape, u.dtype) == ((3, 96, 96), np.float32)
    assert np.array_equal(u.argmax(axis=0) + 1, tifffile.imread("labels/scan.tif"))
    assert np.abs(tifffile.imread("labels/scan_field.tif") - gain).max() < 0.02
    assert np.abs(tifffile.imread("labels/scan_corrected.tif") - image).mean() < 3
    width = read("labels/scan_preview.png").shape[1]
    assert width > 4 * 480, "the input, labels, outlines and errors stand side by side"


def test_gray_uses_brightness(cli):
    Image.fromarray(color()).save("a.png")
    assert np.shape(cli("segment a.png -k 3 --gray --json").record["centers"]) == (3, 1)


def test_a_pipe(cli):
    Image.fromarray(gray()).save(encoded := io.BytesIO(), "jpeg", quality=95)
    words = [*SEGFCM, "segment", "-", "-k", "3", "-o", "-"]
    done = subprocess.run(words, input=encoded.getvalue(), capture_output=True, check=True)
    assert np.mean(read(io.BytesIO(done.stdout)) == noisy()[1]) > 0.99
    assert b"\x1b" not in done.stderr
    assert os.listdir() == []


def test_a_terminal_gets_colors_and_a_thumbnail(cli, scan):
    ours, theirs = pty.openpty()
    env = os.environ | {"TERM": "xterm-256color", "NO_COLOR": ""}
    child = subprocess.Popen([*SEGFCM, "segment", "scan.png", "-vk3"], stdout=theirs, env=env)
    os.close(theirs)
    shown = b""
    while b"--seed" not in shown:
        shown += os.read(ours, 65_536)
    assert child.wait() == 0
    os.close(ours)
    assert shown.decode().count("▀") > 200
    assert b"\x1b[38;" in shown


def test_names_cannot_act_on_the_terminal(cli):
    name = "[red]é a.b\x1b[2J\n.PNG"
    Image.fromarray(gray()).save(name, "png")
    out = cli("segment -k 3", name).out
    assert "[red]é a.b\\x1b[2J\\n.PNG" in out
    assert Path("labels", name[:-4] + ".png").exists()


@pytest.mark.parametrize(
    "line",
    [
        "--help",
        "--version",
        "segment --help",
        "segment a -k 1",
        "synth lines -o a.png",
        "score t.png t.png",
    ],
)
def test_light_commands_load_no_numba(cli, line):
    Image.fromarray(gray()).save("t.png")
    code = "import sys; from segfcm._cli.app import run;"
    code += "print(run(sys.argv[1:]), 'numba' in sys.modules)"
    out = subprocess.check_output([sys.executable, "-c", code, *line.split()], text=True)
    assert out.split()[-2:] == ["2" if "-k" in line else "0", "False"]


def test_version_and_completion(cli):
    assert cli("--version").out == f"segfcm {segfcm.__version__}\n"
    env = {
        "_SEGFCM_COMPLETE": "complete_bash",
        "COMP_WORDS": "segfcm segment --weight c",
        "COMP_CWORD": "3",
    }
    assert subprocess.check_output(SEGFCM, env=os.environ | env, text=True).split() == ["cauchy"]


def test_score(cli):
    for folder, values in (("found", [[1, 1, 2, 0]]), ("true", [[9, 5, 5, 9]])):
        Path(folder).mkdir()
        for name in ("a", "b"):
            Image.fromarray(np.uint8(values)).save(f"{folder}/{name}.png")
    record = cli("score found/a.png true/a.png --mask nonzero --json").record
    assert record["sa"] == pytest.approx(200 / 3)
    assert record["jaccard"] == pytest.approx([50, 50])
    assert [r["sa"] for r in cli("score found true --json --min-sa 60", status=3).records] == [
        50,
        50,
    ]
    assert re.search(r"mean +50.00", cli("score found true").out)


def test_synth(cli):
    cli("synth halves -o h.tif --noise gaussian:10")
    cli("synth halves -o h.png --noise gaussian:10")
    unclipped = tifffile.imread("h.tif")
    assert unclipped.min() < -50
    assert np.array_equal(read("h.png"), as_bytes(unclipped))
    assert np.array_equal(read("h_truth.png"), np.tile(np.repeat([1, 2], 32), (64, 1)))
    cli("synth square -o s.png")
    assert read("s.png").sum() == read("s.png")[16:48, 16:48].sum() == 128 * 32 * 32
    for suffix in ("tif", "npy", "nii.gz"):
        cli(f"synth blobs -o v.{suffix} --size 3x20x30 -k 5")
        record = cli(f"segment v.{suffix} -k 5 --truth v_truth.{suffix} --json").record
        assert (record["sa"], sum(record["counts"])) == (100, 1800)
    for line in ("halves -o a.png -k 3", "blobs -o a.png --size 4x4x4", "rings -o a.png --size 0"):
        assert len(cli(f"synth {line}", status=2).errors) == 1


def test_a_read_only_install_with_no_home(cli, scan, tmp_path):
    """Files stand where the cache folders would go, since root could write to any folder."""
    import shutil

    package = tmp_path / "site" / "segfcm"
    shutil.copytree(
        Path(segfcm.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in [package, *(path for path in package.iterdir() if path.is_dir())]:
        (folder / "__pycache__").touch()
    env = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    env |= {"HOME": os.devnull, "PYTHONPATH": str(package.parent), "TMPDIR": str(tmp_path)}
    words = [*SEGFCM, "segment", "scan.png", "-k", "3", "--json"]
    first, second = (subprocess.run(words, env=env, capture_output=True, text=True) for _ in "12")
    assert json.loads(first.stdout)["classes"] == json.loads(second.stdout)["classes"] == 3
    assert ("Compiling" in first.stderr, second.stderr) == (True, "")


def test_compare_and_segment_take_the_same_k(cli):
    Image.fromarray(gray((96, 96), classes=4, noise=0.05)).save("a.png")
    for preset, classes in (("plain", 4), ("page", 2)):
        record = cli(f"segment a.png --preset {preset} --json").record
        row = cli(f"compare a.png --preset {preset} --json").record
        assert record["classes"] == row["settings"]["classes"] == classes
        assert ("runner_up" in record) == (preset == "plain")


def test_the_help_fits_on_a_screen_and_names_the_rest(cli):
    short, every = (cli(f"segment {flag}").out for flag in ("--help", "--help-all"))
    assert len(short.splitlines()) <= 40
    assert "--help-all" in short and "segfcm segment scan.png" in short
    assert "--kernel-beta" in every and "--kernel-beta" not in short


def test_a_terminal_gets_the_settings_only_on_request(cli, monkeypatch):
    np.save("a.npy", gray())
    assert "settings: " in cli("segment a.npy -k 3").out
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert "settings: " not in cli("segment a.npy -k 3").out
    assert "settings: " in cli("segment a.npy -k 3 --verbose").out


def test_segment_and_measure_print_sizes_alike(cli):
    np.save("a.npy", gray())
    printed = cli("segment a.npy -k 3 --spacing 0.123456789um").out
    sizes = [line.split()[2] for line in printed.splitlines()[2:5]]
    assert [line.split()[3] for line in cli("measure labels").out.splitlines()[1:]] == sizes
