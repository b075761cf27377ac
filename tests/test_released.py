"""Named models, printed settings and saved models keep the labels that the first release gave."""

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
