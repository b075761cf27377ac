import csv
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from images import color, noisy
from PIL import Image

from segfcm._run.compare import combinations
from segfcm._text import SettingsError


def rows(path="compare/square_compare.csv"):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def test_the_default_grid_is_ranked_by_sa_and_each_row_repeats(cli):
    cli("synth square -o square.png")
    out = cli("compare square.png -k 2 --truth square_truth.png --noise gaussian:10 --seed 4").out
    scores = [float(row["sa"]) for row in rows()]
    assert len(scores) == len({row["command"] for row in rows()}) == 13
    assert scores == sorted(scores, reverse=True)
    assert scores[0] > scores[-1] + 5
    for row in rows():
        assert row["command"] in out
        assert cli("", *shlex.split(row["command"])[1:], "--json").record["sa"] == float(row["sa"])
    assert Image.open("compare/square_compare.png").width > 1000


def test_without_a_truth_it_says_what_the_ranks_are_worth(cli):
    cli("synth square -o square.png --noise gaussian:5")
    assert "no measure of accuracy" in cli("compare square.png --model mfcm,pmfcm -m 1.5,2").err
    indices = [-float(row["score"]) for row in rows()]
    assert len(indices) == 4
    assert indices == sorted(indices)
    assert all(0.5 < float(row["partition_coefficient"]) <= 1 for row in rows())


def test_repeats_average_over_seeds(cli):
    cli("synth square -o square.png")
    common = "square.png -k 2 --truth square_truth.png --noise gaussian:10 --model mfcm --json"
    each = [cli(f"segment {common} --seed {seed}").record["sa"] for seed in range(3)]
    assert cli(f"compare {common} --repeats 3").record["sa"] == pytest.approx(sum(each) / 3)


def test_a_combination_that_cannot_work_does_not_stop_the_others(cli):
    cli("synth square -o square.png")
    cli("compare square.png -k 2 --model kmfcm --kernel rbf,tanh --kernel-beta 5", status=1)
    assert [bool(row["error"]) for row in rows()] == [False, True]
    assert "gone.png" in cli("compare gone.png", status=1).errors[0]


@pytest.mark.parametrize(
    ("given", "count"),
    [
        ({"weight": "all"}, 13 * 8),
        ({"model": "mfcm,pkmfcm", "gamma": "1,2,cv", "neighbors": "all"}, 1 + 6),
        ({"model": "mfcm,kmfcm", "kernel": "rbf,poly"}, 3),
        ({"kernel": "rbf"}, 1 + 1 + 2),
        ({"model": "pmfcm", "init": "10,90", "filter": "none,mean"}, 2),
    ],
)
def test_combinations(given, count):
    assert len(combinations(given, 2)) == count


@pytest.mark.parametrize(
    "given",
    [{"model": "mfcm", "kernel": "rbf"}, {"model": "mfcm,kmfcm", "gamma": "2"}, {"tol": "all"}],
)
def test_contradictions(given):
    with pytest.raises(SettingsError):
        combinations(given, 2)


def test_without_a_truth_the_corrected_image_is_what_is_measured(cli):
    image, truth = noisy((100, 120), noise=0.05)
    np.save("a.npy", image * np.linspace(0.65, 1.35, 120))
    np.save("truth.npy", truth)
    line = "compare a.npy -k 3 --model mfcm --bias none,gain --json"
    best, worst = cli(f"{line} --truth truth.npy").records
    assert (best["sa"] > 99.9, worst["sa"] < 80) == (True, True)
    first, second = cli(line).records
    assert first["settings"] == best["settings"]
    assert first["xie_beni"] < 0.1 * second["xie_beni"]


def test_gray_is_measured_as_the_solver_saw_it(cli):
    np.save("color.npy", color())
    np.save("luma.npy", color() @ np.float32([0.299, 0.587, 0.114]))
    found, expected = (
        cli(f"compare {words} -k 3 --model mfcm --json").record["xie_beni"]
        for words in ("color.npy --gray", "luma.npy")
    )
    assert found == pytest.approx(expected, rel=1e-3)


RANDOM = np.random.default_rng


def test_compare_ranks_a_plain_bright_object_by_the_score_of_auto(cli):
    y, x = np.indices((160, 160))
    np.save("a.npy", RANDOM(0).normal(60 + 100 * (np.hypot(y - 80, x - 70) < 45), 8))
    rows = cli("compare a.npy -k 2 --preset lines,page,plain,texture --json").records
    assert rows[0]["preset"] == "plain"
    assert [row["score"] for row in rows] == sorted((row["score"] for row in rows), reverse=True)
    assert rows[0]["xie_beni"] > 0


def test_a_preset_that_finds_nothing_ranks_last(cli):
    shutil.copy(Path(__file__).parent.parent / "sample_images/retina.png", ".")
    rows = cli("compare retina.png -k 2 --preset spots,plain,lines --json").records
    assert [row["preset"] for row in rows] == ["lines", "plain", "spots"]
