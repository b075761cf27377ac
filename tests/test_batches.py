"""Folders, interruptions and saved models."""

import csv
import json
import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from images import SEGFCM, as_bytes, color, gray, noisy
from PIL import Image

FIXTURES = Path(__file__).parent / "fixtures"


def save(path, image):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(image).save(path)


def read(path):
    return np.asarray(Image.open(path))


def report(path="report.csv"):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_thousand_images_with_ten_broken(cli):
    image = gray((16, 16))
    for number in range(1000):
        save(f"in/{number:04}.png", np.roll(image, number))
    broken = [f"in/{number:04}.png" for number in range(0, 1000, 100)]
    for size, path in enumerate(broken):
        Path(path).write_bytes(Path(path).read_bytes()[: 15 * size])
    words = [*SEGFCM, "segment", "in", "-k", "3", "--report", "report.csv"]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 1
    assert len(os.listdir("labels")) == 990
    assert [line.split(": ")[1] for line in done.stderr.splitlines() if "error" in line] == broken
    assert done.stderr.splitlines()[-1] == "990 done, 10 failed: " + ", ".join(broken)
    assert [row["input"] for row in report() if row["error"]] == broken
    assert len(report()) == 1000


def test_workers_give_what_one_thread_gives(cli):
    for seed in range(6):
        save(f"in/{seed}.png", gray(seed=seed, noise=0.4))
    save("in/two.png", np.eye(20, dtype=np.uint8))
    assert "two.png: it has only 2" in cli("segment in -k 3 -o one --threads 1").err
    cli("segment in -k 3 -o three --threads 3")
    assert all(
        path.read_bytes() == Path("three", path.name).read_bytes() for path in Path("one").iterdir()
    )


def test_hidden_files_sidecars_and_earlier_outputs_are_passed_over(cli):
    for name in ("a.jpg", "deep/b.tif", ".hidden.png", ".git/c.png", "a_mask.png"):
        save(f"in/{name}", gray())
    for name in ("a.json", "Thumbs.db", "._a.jpg", "notes.txt"):
        Path("in", name).write_text("{}")
    for output in ("in/first", "in/second", "in/first"):
        records = cli(
            f"segment in -k 3 --recursive --preview --memberships --json -o {output}"
        ).records
        assert [record["output"] for record in records] == [
            f"{output}/a.png",
            f"{output}/deep/b.tif",
        ]
    for _ in range(2):
        assert cli("segment in -k 3 -o in --json").record["output"] == "in/a.png"


def test_inputs_never_share_an_output(cli):
    names = [
        "x/a.png",
        "x/a.jpg",
        "x/a_png.bmp",
        "y/a.png",
        "y/A.bmp",
        "x/b.png",
        "x/b_preview.png",
    ]
    for width, name in enumerate(names, 20):
        save(name, gray((20, width)))
    records = cli("segment x y x/b.png -k 3 --json --preview").records
    assert len(records) == len(names)
    assert len({path.name.lower() for path in Path("labels").iterdir()}) == 2 * len(names)
    assert all(read(r["output"]).shape == read(r["input"]).shape for r in records)


def test_a_users_file_beside_the_input_is_not_replaced(cli):
    save("a.jpg", gray())
    save("a.png", color())
    assert "did not write" in cli("segment a.jpg -k 3 -o .", status=1).errors[0]
    assert np.array_equal(read("a.png"), color())


def test_truths_and_masks_by_stem(cli):
    image, truth = noisy(noise=0.05)
    for stem, name in (("a", "a.tif"), ("b", "b_gt.png"), ("c.1", "c.1_truth.bmp"), ("d", "e.png")):
        save(f"in/{stem}.png", as_bytes(image))
        save(f"truth/{name}", np.uint8([(0, 0, 0), (255, 0, 0), (0, 255, 0), (0, 0, 255)])[truth])
        save(f"in/{stem}_mask.png", np.tri(48, 64, dtype=np.uint8))
    *found, missing = cli("segment in -k 3 --truth truth --mask in --json", status=1).records
    assert [(record["sa"], sum(record["counts"])) for record in found] == [(100, 48 * 49 // 2)] * 3
    assert (missing["input"], missing["error"][:24]) == ("in/d.png", "it has no truth in truth")
    assert (
        "would replace" in cli("segment in/d.png --truth in/a.png -o in/a.png", status=1).errors[0]
    )


def test_names_stay_text_in_the_report(cli):
    names = ["=1+1.png", "+a.png", "-b.png", "@c.png", 'd,"e".png']
    for name in names:
        save(name, gray())
    cli("segment . -k 3 --report report.csv -o =out")
    assert {row["input"] for row in report()} == {"'" + name for name in names[:4]} | {names[4]}
    assert all(row["output"].startswith("'=out") for row in report())


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_batch_resumes_with_a_complete_report(cli, how):
    image, truth = noisy((128, 128), noise=0.3)
    save("truth.png", truth)
    for number in range(150):
        save(f"in/{number:03}.png", as_bytes(image))
    line = "segment in -k 3 --truth truth.png --report report.csv --json"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    child = subprocess.Popen(
        [*SEGFCM, *line.split()],
        **pipes,
        start_new_session=True,
        # A shell's background job ignores Ctrl-C, and would pass that on.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    first = json.loads(child.stdout.readline())
    child.stdout.readline()
    (os.killpg if how == signal.SIGINT else os.kill)(child.pid, how)
    _, err = child.communicate(timeout=60)  # the pipes close only once the workers are gone too
    assert child.returncode == (-how if how == signal.SIGKILL else 130)
    assert "Traceback" not in err
    done = {path: path.stat().st_mtime_ns for path in Path("labels").glob("*.png")}
    assert 2 <= len(done) < 150
    assert not Path("report.csv").exists()
    cli(f"{line} --skip-existing")
    assert all(path.stat().st_mtime_ns == then for path, then in done.items())
    assert len(os.listdir("labels")) == len(report()) == 150
    assert {(float(row["sa"]), row["centers"]) for row in report()} == {
        (first["sa"], json.dumps(first["centers"]))
    }
    assert not list(Path().glob(".*"))


INTERRUPTED_IN_A_LOCK = """
import concurrent.futures, multiprocessing, signal
from segfcm.__main__ import main
usual = concurrent.futures.Future.result
def result(future):
    if multiprocessing.active_children():
        future._condition.acquire()
        signal.raise_signal(signal.SIGTERM)
        future._condition.release()
    return usual(future)
concurrent.futures.Future.result = result
main()
"""


def test_an_interrupt_while_the_pool_holds_a_lock_still_ends_the_run(cli):
    for number in range(12):
        save(f"in/{number}.png", as_bytes(noisy((128, 128))[0]))
    words = [sys.executable, "-c", INTERRUPTED_IN_A_LOCK, "segment", "in", "-k3", "--threads=2"]
    assert subprocess.run(words, capture_output=True, timeout=90).returncode == 130


@pytest.mark.parametrize("suffix", ["tif", "nii.gz", "npy"])
def test_other_formats_are_reported_when_skipped(cli, suffix):
    cli(f"synth blobs -o a.{suffix} --size 6x20x30 --noise gaussian:1")
    line = f"segment a.{suffix} -k 3 --truth a_truth.{suffix} --json --skip-existing"
    first, second = cli(line).record, cli(line).record
    assert second["skipped"]
    same = ["sa", "counts", *["centers", "settings"] * (suffix != "npy")]
    assert [second[key] for key in same] == [first[key] for key in same]


def test_a_full_disk_leaves_the_earlier_file(cli):
    np.save("a.npy", gray((300, 300)))
    cli("segment a.npy -k 3")
    before = Path("labels/a.npy").read_bytes()
    done = subprocess.run(
        [*SEGFCM, "segment", "a.npy", "-k", "2"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)),
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "cannot write labels/a.npy" in done.stderr
    assert [path.read_bytes() for path in Path("labels").iterdir()] == [before]


@pytest.mark.parametrize("gain", [0, 0.25])
def test_a_model_gives_labels_one_meaning(cli, gain):
    field = np.linspace(1 - gain, 1 + gain, 120)
    for seed in range(3):
        save(f"in/{seed}.png", as_bytes(noisy((100, 120), noise=0.2, seed=seed)[0] * field))
    image, truth = noisy((100, 120), 2, 0.2)
    save("in/lacking.png", as_bytes((image + 40) * field))
    Path("in/broken.png").touch()
    records = cli("segment in -k 3 --save-model model.json --json", status=1).records
    assert len({json.dumps(record["centers"]) for record in records if "centers" in record}) == 1
    assert json.loads(Path("model.json").read_text())["version"] == 6
    assert np.mean(read("labels/lacking.png") == truth + 1) > 0.98
    assert np.mean(read("labels/0.png") == noisy((100, 120))[1]) > 0.98
    cli("segment in/lacking.png --load-model model.json -k 3 -o again.png")
    assert np.array_equal(read("again.png"), read("labels/lacking.png"))
    save("one.png", np.full((9, 9), 141, np.uint8))
    assert cli("segment one.png --load-model model.json --json").record["counts"] == [0, 0, 81]


def test_models_that_do_not_fit(cli):
    save("a.png", color())
    model = json.loads((FIXTURES / "model-v1.json").read_text())
    for content, cause in (
        (model, "channel"),
        (model | {"version": 9}, "upgrade"),
        ([], "not a segfcm"),
    ):
        Path("model.json").write_text(json.dumps(content))
        assert cause in cli("segment a.png --load-model model.json", status=1).errors[0]
    cli("segment a.png -k 5 --load-model", FIXTURES / "model-v1.json", status=2)
