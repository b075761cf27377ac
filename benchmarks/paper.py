"""Rebuild the experiments of Liu and Xu (2012), and set our figures compared with theirs.

python benchmarks/paper.py [SHARED_FOLDER] [--quick | --full] [-o FOLDER]

Without the folder, only the synthetic image is run. The exit status is 1 if plain FCM or the best
model strays from the paper's figures on it.
"""

import argparse
import itertools
import json
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import paper_tables
from accuracy import NOISES
from paper_tables import MODELS, WEIGHTS
from tables import table

import segfcm
from segfcm._measure.synthetic import synthesize

# SA of MFCM and of the best model, for each noise, without and with a filter.
PUBLISHED = {
    False: ((98.54, 99.95), (94.24, 99.63), (97.53, 99.63), (95.65, 99.12)),
    True: ((99.90, 99.93), (99.46, 99.63), (99.90, 99.93), (99.78, 99.80)),
}


def on_halves(job: tuple[str, int, dict, int]) -> tuple[float, float]:
    """SA of the best run by accuracy, as in the paper, and of the best by the objective."""
    noise, draw, settings, runs = job
    image, truth = synthesize("halves", (64, 64), 2, noise, draw)
    results = [
        segfcm.segment(
            image, 2, init="random", seed=seed, max_iter=20, tol=1e-5, threads=1, **settings
        )
        for seed in range(runs)
    ]
    scores = [segfcm.score(result.labels, truth).sa for result in results]
    return max(scores), scores[np.argmin([result.objective for result in results])]


def synthetic(each: Callable, quick: bool) -> bool:
    """Means over several draws of the noise, where the paper has one."""
    grid = {
        f"{name} {weight}" + f", {neighbors} neighbors" * bool(neighbors): model
        | {"weight": weight}
        | ({"neighbors": neighbors, "gamma": 3.8} if neighbors else {})
        for name, model in MODELS.items()
        for weight in (WEIGHTS[:1] if quick else WEIGHTS)
        for neighbors in ((0,) if model["penalty"] == "none" else (4, 8))
    }
    draws, runs, rows, close = 10, 1 if quick else 10, [], True
    for filtered, (number, noise) in itertools.product((False, True), enumerate(NOISES)):
        extra = {"filter": "mean" if "gaussian" in noise else "median"} if filtered else {}
        jobs = [
            (noise, draw, settings | extra, runs)
            for settings in grid.values()
            for draw in range(draws)
        ]
        found = np.reshape(
            list(each(on_halves, jobs, chunksize=draws)), (len(grid), draws, 2)
        ).mean(axis=1)
        best, (their_plain, their_best) = found[:, 0].argmax(), PUBLISHED[filtered][number]
        close &= abs(found[0, 0] - their_plain) <= 0.8 and found[best, 0] >= their_best - 0.2
        figures = (their_plain, found[0, 0], their_best, *found[best])
        rows.append(
            [noise, extra.get("filter", "none"), *(f"{x:.2f}" for x in figures), list(grid)[best]]
        )
    columns = [
        "noise",
        "filter",
        "M1, paper",
        "M1, ours",
        "best, paper",
        "best, ours",
        "by the objective",
        "our best model",
    ]
    table("`halves`", columns, rows)
    return close


def pictures(data: Path, output: Path, quick: bool) -> None:
    """Contact sheets and tables of the twelve models at the paper's γ = 0.1."""
    weights = "l2,geman-mcclure" if quick else ",".join(WEIGHTS)
    for image, truth, flags in (
        ("brainweb/images/z093-n3-rf00.png", "brainweb/truth", "-k 3 --mask nonzero"),
        ("photos/images/3096.jpg", "photos/truth", "-k 2 --gray"),
    ):
        words = ["compare", data / image, "--truth", data / truth, *flags.split(), "-o", output]
        words += ["--model", "mfcm,pmfcm,kmfcm,pkmfcm", "--kernel", "all", "--penalty", "all"]
        words += ["--weight", weights, "--gamma", "0.1", "--json", "--quiet"]
        lines = subprocess.check_output([sys.executable, "-m", "segfcm", *words]).splitlines()
        found = {(r["kernel"], r["penalty"], r["weight"]): r["sa"] for r in map(json.loads, lines)}
        rows = [
            [weight, *(f"{found[m['kernel'], m['penalty'], weight]:.1f}" for m in MODELS.values())]
            for weight in weights.split(",")
        ]
        table(f"SA on {image}; the contact sheet is in {output}", ["weight", *MODELS], rows)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", nargs="?", type=Path, help="the folder that holds data/")
    parser.add_argument("--quick", action="store_true", help="a small part of each grid")
    parser.add_argument("--full", action="store_true", help="the whole UCI grid; half an hour")
    parser.add_argument("-o", "--output", type=Path, default=Path("compare"), help="for the sheets")
    arguments = parser.parse_args()
    size = "quick" if arguments.quick else "full" if arguments.full else "usual"
    with ProcessPoolExecutor() as pool:
        close = synthetic(pool.map, arguments.quick)
        if arguments.shared:
            paper_tables.report(arguments.shared / "data/uci", pool.map, size)
            if not arguments.quick:
                paper_tables.report_gap(arguments.shared / "data/uci", pool.map)
            pictures(arguments.shared / "data", arguments.output, arguments.quick)
    return 0 if close else 1


if __name__ == "__main__":
    sys.exit(main())
