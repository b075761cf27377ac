"""What users stored still opens, and keeps its labels. `cases.txt` is the table of those."""

import csv
import json
import shutil
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import specimens
from images import noisy
from scipy import ndimage

import segfcm

OWN = Path(__file__).parent / "fixtures" / "released"


def cases(folder):
    lines = (folder / "cases.txt").read_text().splitlines()
    return [line.split() for line in lines if not line.startswith("#")]


def agreement(cli, monkeypatch, folder, stored, words):
    found = Path(stored.name).absolute()
    with monkeypatch.context() as inside:
        inside.chdir(folder)
        cli("segment -o", found, *words)
    read = np.load if stored.suffix == ".npy" else iio.imread
    return np.mean(read(found) == read(stored))


@pytest.mark.parametrize("case", cases(OWN), ids=lambda case: case[0])
def test_our_own_cases(cli, monkeypatch, case):
    assert agreement(cli, monkeypatch, OWN, OWN / "labels" / case[0], case[1:]) >= 0.999


def test_the_cases_on_the_labelled_sets(cli, monkeypatch, data):
    released = data.parent / "released"
    found = {
        name: agreement(cli, monkeypatch, data.parent, released / name, words)
        for name, *words in cases(released)
    }
    assert found
    assert {name: share for name, share in found.items() if share < 0.999} == {}


def test_reports_keep_the_keys_and_columns_of_version_1(cli):
    for name in ("blobs.png", "blobs_truth.png"):
        shutil.copy(OWN.parents[2] / "sample_images" / name, name)
    Path("bad.png").write_text("x")
    line = "segment blobs.png bad.png -k 4 --model mfcm --truth blobs_truth.png --report r.csv"
    records = cli(line, "--json", status=1).records
    stored = map(json.loads, (OWN.parent / "report-v1.jsonl").read_text().splitlines())
    for old, new in zip(stored, records, strict=True):
        assert {key: type(new[key]) for key in old} == {key: type(old[key]) for key in old}
        assert all(new.get(key) == old.get(key) for key in ("version", "output", "counts", "sa"))
    old, new = (
        list(csv.reader(path.read_text().splitlines()))
        for path in (OWN.parent / "report-v1.csv", Path("r.csv"))
    )
    assert new[0][: len(old[0])] == old[0]
    assert [row[:3] for row in new] == [row[:3] for row in old]


FIXTURES = Path(__file__).parent / "fixtures"


RANDOM = np.random.default_rng


def well(count, seed=0, gain=1):
    """So many nuclei under a lamp's haze, and their truth."""
    random, (y, x) = RANDOM(seed), np.indices((192, 192))
    light = np.zeros(y.shape)
    for place in random.permutation(36)[:count]:
        row, column = 32 * np.array(divmod(place, 6)) + random.uniform(13, 19, 2)
        light[np.hypot(y - row, x - column) < 8] = random.uniform(600, 1100)
    haze = 200 + 50 * np.exp(-((y - 96) ** 2 + (x - 96) ** 2) / 90**2)
    image = random.poisson(gain * (ndimage.gaussian_filter(light, 0.7) + haze))
    return image.astype(np.uint16), 1 + (light > 0)


def dice(found, truth):
    return np.mean(segfcm.score(found, truth, as_numbered=True).dice)


def test_a_stored_model_that_adapts_still_applies():
    model = segfcm.Model.load(FIXTURES / "model-v4-together.json")
    image, truth = well(12, seed=7, gain=3)
    assert dice(model.predict(image).labels, truth) > 93
    assert model.predict(well(0)[0]).counts[1] == 0


def test_a_label_map_of_version_3_still_resumes_its_batch(cli):
    Path("labels").mkdir()
    Path("in").mkdir()
    shutil.copy(FIXTURES / "labels-v3-input.png", "in/a.png")
    shutil.copy(FIXTURES / "labels-v3.png", "labels/a.png")
    iio.imwrite("in/b.png", well(0)[0])
    iio.imwrite("in/a2.png", specimens.page()[0])
    old, _, new = cli("segment in -k 2 --skip-existing --json").records
    assert (old["skipped"], new["counts"][1]) == (True, 0)


def column(name, table="objects", kind=float):
    with open(f"tables/{table}.csv", newline="", encoding="utf-8") as file:
        return [kind(row[name]) for row in csv.DictReader(file)]


def lattice(side=120, step=20, radius=6):
    y, x = np.indices((side, side)) % step - step // 2
    return np.hypot(y, x) < radius


def test_earlier_reports_and_models_are_replaced(cli):
    np.save("a.npy", noisy()[0])
    for name in ("report-v1.csv", "model-v1.json"):
        shutil.copy(FIXTURES / name, ".")
    cli("segment a.npy -k 3 --report report-v1.csv --save-model model-v1.json")
    assert "a.npy" in Path("report-v1.csv").read_text()


@pytest.mark.parametrize("version", [1, 2])
def test_the_tables_of_every_version_keep_their_columns_and_values(cli, version):
    shutil.copytree(FIXTURES / f"tables-v{version}", "tables")
    iio.imwrite("a.png", lattice(40) + np.uint8(1))
    cli("measure a.png --image a.png --objects 2")
    for path in (FIXTURES / f"tables-v{version}").iterdir():
        with open(path, newline="") as file:
            earlier = list(csv.DictReader(file))
        for name in earlier[0]:
            stored = [_as_expected(row[name]) for row in earlier]
            assert column(name, path.stem, _as_number) == stored


def _as_number(cell):
    try:
        return float(cell)
    except ValueError:
        return cell


def _as_expected(cell):
    value = _as_number(cell)
    return value if isinstance(value, str) else pytest.approx(value, rel=1e-6)


def test_a_version_2_label_map_is_still_reported(cli):
    Path("labels").mkdir()
    shutil.copy(FIXTURES / "released/page.png", "a.png")
    shutil.copy(FIXTURES / "labels-v2.png", "labels/a.png")
    record = cli("segment a.png -k 2 --names ink,paper --skip-existing --json").record
    assert (record["skipped"], record["version"], record["names"]) == (True, 1, ["ink", "paper"])
    assert "made_from" not in record


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_label_map_of_every_version_is_measured_and_known_as_ours(cli, version):
    shutil.copy(FIXTURES / f"labels-v{version}.png", "a.png")
    stamp = json.loads(iio.immeta("a.png")["segfcm output"])
    rows = cli("measure a.png --json").record["classes"]
    assert (stamp["version"], [row["pixels"] for row in rows]) == (version, stamp["counts"])
    shutil.copy(OWN / "page.png", "b.png")
    assert len(cli("segment . -k 2 --model mfcm --json").records) == 1
