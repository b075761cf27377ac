"""Score segfcm and its peers on the labelled sets, and measure what each automatic step adds.

python benchmarks/accuracy.py SHARED_FOLDER [--only real,others] [--no-peers]
"""

import argparse
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"):
    os.environ.setdefault(_name, "1")  # each core runs an image of its own

import numpy as np
from generated import Case
from labelled import KINDS, Sets, is_held_out, other_sets, real_kinds, resized
from tables import table

import segfcm
from segfcm._synth import synthesize

NOISES = ("gaussian:5", "gaussian:10", "salt-pepper:5", "salt-pepper:10")
LEFT_OUT = {
    "nothing": {},
    "the choice of a preset": {"preset": "plain"},
    "the filters": {"filter": "none"},
    "the correction": {"bias": "none"},
    "the penalty": {"gamma": 0},
    "the kernel": {"kernel": "linear"},
    "everything: plain FCM": {"model": "mfcm"},
}
SA, DICE, DOUBTED = range(3)
Scores = dict[str, np.ndarray]  # for each set, a row (SA, Dice, whether doubted) for each image


def segmented(case: Case, **settings: object) -> segfcm.Result:
    settings = {"classes": case.classes, "threads": 1} | settings
    return segfcm.segment(
        case.image, mask=case.mask, channel_axis=-1 if case.color else None, **settings
    )


def ours(case: Case, **settings: object) -> tuple[float, float, bool]:
    result = segmented(case, **settings)
    score = segfcm.score(result.labels, case.truth, case.mask)
    return score.sa, np.mean(score.dice), bool(result.warnings)


def theirs(case: Case, name: str) -> tuple[float, float, bool]:
    """NaN where the peer does not apply. One that gives up scores as if it had found one class."""
    import peers

    if not peers.applies(name, case.classes, case.color):
        return np.nan, np.nan, False
    truth = case.truth.ravel() if case.mask is None else case.truth[case.mask]
    with warnings.catch_warnings(action="ignore"):
        try:
            labels = peers.run(name, case.image, case.classes, case.mask, case.color)
        except Exception:
            labels = np.zeros(truth.shape)
    score = segfcm.score(labels, truth)
    return score.sa, np.mean(score.dice), False


def finds_k(case: Case) -> bool:
    return len(segmented(case, classes="auto").centers) == case.classes


def scores(sets: Sets, each: Callable, measure: Callable) -> Scores:
    return {name: np.array(list(each(measure, cases))) for name, cases in sets.items()}


def peer_scores(sets: Sets, each: Callable) -> dict[str, Scores]:
    from peers import PEERS

    return {name: scores(sets, each, partial(theirs, name=name)) for name in PEERS}


def report_real(sets: Sets, each: Callable, with_peers: bool) -> Scores:
    def named(cases: Sets) -> Scores:
        return {
            n: scores({n: c}, each, partial(ours, preset=KINDS[n]))[n] for n, c in cases.items()
        }

    def means(found: Scores, held_out: bool = False) -> np.ndarray:
        kept = [
            [r for i, r in enumerate(s) if is_held_out(i) or not held_out] for s in found.values()
        ]
        return np.array([np.mean(rows, axis=0)[DICE] for rows in kept])

    def row(name: str, values: np.ndarray) -> list[str]:
        return [name, *("" if np.isnan(x) else f"{x:.1f}" for x in (*values, values.mean()))]

    auto = scores(sets, each, ours)
    found = {"**segfcm, with its preset**": named(sets), "**segfcm, k alone**": auto}
    found["segfcm, `--preset plain`"] = scores(sets, each, partial(ours, preset="plain"))
    peers = peer_scores(sets, each) if with_peers else {}
    for held_out, title in ((False, "all images"), (True, "the held-out third")):
        rows = [row(name, means(values, held_out)) for name, values in found.items()]
        if peers:
            theirs_means = {name: means(values, held_out) for name, values in peers.items()}
            rows.append(
                row("the best peer for each", np.nanmax(list(theirs_means.values()), axis=0))
            )
            rows += [row(*pair) for pair in theirs_means.items() if not held_out]
        table(f"Mean Dice on {title}", ["", *sets, "mean"], rows)
    scaled = {f: {n: [resized(c, f) for c in cases] for n, cases in sets.items()} for f in (0.5, 2)}
    rows = [row(f"{factor}×", means(named(cases))) for factor, cases in scaled.items()]
    table("Mean Dice with the preset, at another resolution", ["", *sets, "mean"], rows)
    return auto


def report_others(sets: Sets, each: Callable, with_peers: bool) -> Scores:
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
    return auto


def report_doubts(results: dict[str, Scores]) -> None:
    rows = []
    for name, found in results.items():
        every = np.concatenate(list(found.values()))
        dice = every[:, DICE]
        bands = (
            every[band, DOUBTED] for band in (dice > 90, (dice >= 60) & (dice <= 90), dice < 60)
        )
        rows.append([name, *(f"{int(band.sum())} of {len(band)}" for band in bands)])
    table("Results with a warning", ["", "Dice above 90", "60 to 90", "below 60"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds data/")
    parser.add_argument("--only", default="real,others", help="real, others, or both")
    parser.add_argument("--no-peers", action="store_true", help="score segfcm alone")
    arguments = parser.parse_args()
    groups = {"real": (real_kinds, report_real), "others": (other_sets, report_others)}
    with ProcessPoolExecutor() as pool:
        results = {
            name: report(load(arguments.shared / "data"), pool.map, not arguments.no_peers)
            for name, (load, report) in groups.items()
            if name in arguments.only.split(",")
        }
    report_doubts(results)


if __name__ == "__main__":
    main()
