"""Score segfcm and its peers on the labelled sets, and measure what each automatic step adds.

python benchmarks/accuracy.py SHARED_FOLDER [--only real,folders,others] [--no-peers]
"""

import argparse
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"):
    os.environ.setdefault(_name, "1")  # each core runs an image of its own

import numpy as np
from generated import Case
from labelled import GROUPS, KINDS, Sets, other_sets, real_kinds, resized
from scipy.optimize import linear_sum_assignment
from tables import table

import segfcm
from segfcm._measure.synthetic import synthesize

NOISES = ("gaussian:5", "gaussian:10", "salt-pepper:5", "salt-pepper:10")
LEFT_OUT = {
    "nothing": {},
    "the choice of a preset": {"preset": "plain"},
    "the filters": {"filter": "none"},
    "the correction": {"bias": "none"},
    "the reach": {"reach": 0},
    "the penalty and the reach": {"gamma": 0},
    "the kernel": {"kernel": "linear"},
    "everything: plain FCM": {"model": "mfcm"},
}
SA, DICE = range(2)
Scores = dict[str, np.ndarray]  # for each set, a row (SA, Dice) for each image


def segmented(case: Case, **settings: object) -> segfcm.Result:
    return segfcm.segment(case.image, **case.keywords, **{"classes": case.classes} | settings)


def scored(labels: np.ndarray, case: Case) -> tuple[float, float]:
    score = segfcm.score(labels, case.truth, case.counted)
    return score.sa, np.mean(score.dice)


def ours(case: Case, **settings: object) -> tuple[float, float]:
    return scored(segmented(case, **settings).labels, case)


def theirs(case: Case, name: str) -> tuple[float, float]:
    """NaN where the peer does not apply. One that gives up scores as if it had found one class."""
    import peers

    if not peers.applies(name, case.classes, case.color):
        return np.nan, np.nan
    labels = np.zeros(case.truth.shape, int)
    inside = np.ones(labels.shape, bool) if case.mask is None else case.mask
    with warnings.catch_warnings(action="ignore"), suppress(Exception):
        labels[inside] = peers.run(name, case.image, case.classes, case.mask, case.color)
    return scored(labels, case)


def finds_k(case: Case) -> bool:
    return len(segmented(case, classes="auto").centers) == case.classes


def scores(sets: Sets, each: Callable, measure: Callable) -> Scores:
    return {name: np.array(list(each(measure, cases))) for name, cases in sets.items()}


def peer_scores(sets: Sets, each: Callable) -> dict[str, Scores]:
    from peers import PEERS

    return {name: scores(sets, each, partial(theirs, name=name)) for name in PEERS}


def report_real(sets: Sets, each: Callable, with_peers: bool) -> None:
    for title, kinds in GROUPS.items():
        report_group(title, {kind: sets[kind] for kind in kinds}, each, with_peers)


def report_group(title: str, sets: Sets, each: Callable, with_peers: bool) -> None:
    def named(cases: Sets) -> Scores:
        return {
            n: scores({n: c}, each, partial(ours, preset=KINDS[n]))[n] for n, c in cases.items()
        }

    def means(found: Scores) -> np.ndarray:
        return np.array([rows[:, DICE].mean() for rows in found.values()])

    def row(name: str, values: np.ndarray) -> list[str]:
        return [name, *("" if np.isnan(x) else f"{x:.1f}" for x in (*values, values.mean()))]

    found = {"**segfcm, with its preset**": named(sets)}
    found["**segfcm, k alone**"] = scores(sets, each, ours)
    found["segfcm, `--preset plain`"] = scores(sets, each, partial(ours, preset="plain"))
    for factor in (0.5, 2):
        scaled = {name: [resized(case, factor) for case in cases] for name, cases in sets.items()}
        found[f"with its preset, resized to {factor}×"] = named(scaled)
    rows = [row(name, means(values)) for name, values in found.items()]
    if with_peers:
        peers = {name: means(values) for name, values in peer_scores(sets, each).items()}
        rows.append(row("the best peer for each", np.nanmax(list(peers.values()), axis=0)))
        rows += [row(*pair) for pair in peers.items()]
    table(f"Mean Dice: {title}", ["", *sets, "mean"], rows)


def folder_dice(cases: list[Case], batch: str) -> float:
    """With k alone, and one matching of labels to true classes for all the images."""
    k, colors = cases[0].classes, {case.color for case in cases}
    images, masks = [case.image for case in cases], [case.mask for case in cases]
    gray = {"gray": True} if batch == "fixed" and len(colors) > 1 else {}  # or it would refuse
    results = segfcm.segment_batch(
        images, k, masks, -1 if any(colors) else None, batch=batch, **gray
    )
    gains = np.zeros((k, k))  # what pairing a true class with a label adds to the mean Dice
    for case, result in zip(cases, results, strict=True):
        truth, labels = (each[case.counted].astype(int) - 1 for each in (case.truth, result.labels))
        both = np.bincount(truth * k + labels, minlength=k * k).reshape(k, k)
        dice = 200 * both / np.maximum(both.sum(axis=1)[:, None] + both.sum(axis=0), 1)
        gains += dice / np.count_nonzero(both.sum(axis=1)) / len(cases)
    return gains[linear_sum_assignment(gains, maximize=True)].sum()


def report_folders(sets: Sets, each: Callable, with_peers: bool) -> None:
    for title, kinds in GROUPS.items():
        folders = {kind: sets[kind] for kind in kinds if kind != "outex"}  # no two are alike
        rows = []
        for batch in ("together", "separate", "fixed"):
            found = list(each(partial(folder_dice, batch=batch), folders.values()))
            rows.append([f"`{batch}`", *(f"{x:.1f}" for x in (*found, np.mean(found)))])
        table(f"Mean Dice of folders: {title}", ["", *folders, "mean"], rows)


def report_others(sets: Sets, each: Callable, with_peers: bool) -> None:
    def both(found: np.ndarray) -> str:
        return "" if np.isnan(found).any() else "{:.1f} / {:.1f}".format(*found.mean(axis=0))

    steps = {name: scores(sets, each, partial(ours, **given)) for name, given in LEFT_OUT.items()}
    auto, *_, plain = steps.values()
    found = {"**segfcm**": auto} | (peer_scores(sets, each) if with_peers else {})
    rows = ([name, *map(both, values.values())] for name, values in found.items())
    table("Mean SA / mean Dice", ["", *sets], rows)
    rows = ([name, *(f"{s[:, SA].mean():.2f}" for s in v.values())] for name, v in steps.items())
    table("Mean SA with one step left out", ["left out", *sets], rows)
    worst = (f"{(auto[n] - plain[n])[:, SA].min():+.1f}" for n in sets)
    right = (f"{sum(each(finds_k, cases))} of {len(cases)}" for cases in sets.values())
    rows = [["the worst image, in SA above plain FCM", *worst], ["`-k auto` finds k", *right]]
    table("Checks", ["", *sets], rows)
    halves = {
        n: [Case(n, *synthesize("halves", (64, 64), 2, n, s), 2) for s in range(20)] for n in NOISES
    }
    means = [f"{found[:, SA].mean():.3f}" for found in scores(halves, each, ours).values()]
    table("`halves`, mean SA of 20 seeds", NOISES, [means])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds data/")
    parser.add_argument("--only", default="real,folders,others", help="some of these")
    parser.add_argument("--no-peers", action="store_true", help="score segfcm alone")
    arguments = parser.parse_args()
    groups = {
        "real": (real_kinds, report_real),
        "folders": (real_kinds, report_folders),
        "others": (other_sets, report_others),
    }
    with ProcessPoolExecutor() as pool:
        for name in arguments.only.split(","):
            load, report = groups[name]
            report(load(arguments.shared / "data"), pool.map, not arguments.no_peers)


if __name__ == "__main__":
    main()
