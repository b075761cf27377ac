"""Named models, printed settings and saved models keep the labels that the first release gave."""

import csv
import json
import shutil
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest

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
