"""Fit the weights of a result's reliability, and count its warnings with each kind left out.

python benchmarks/fit_reliability.py SHARED_FOLDER

A real image runs with k alone, and for the fit also with `plain` and with its kind's preset.
"""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from unittest import mock

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(_name, "1")  # each core runs an image of its own

import numpy as np
from fit_chooser import all_sets
from generated import Case
from labelled import KINDS
from tables import table

import segfcm
from segfcm._auto import reliability

# For each kind and image, a row for each run, k alone first: its Dice and its measures.
Runs = dict[str, list[np.ndarray]]


def runs_of(case: Case, kind: str) -> np.ndarray:
    rows = {}
    for preset in ("auto", "plain", KINDS[kind]) if kind in KINDS else ("auto",):
        if preset not in rows:
            with mock.patch.object(reliability, "measures", wraps=reliability.measures) as spy:
                found = segfcm.segment(case.image, case.classes, **case.keywords, preset=preset)
            calls = [call.args for call in spy.call_args_list]  # a rival preset may be among them
            own = next(args for args in calls if args[0].messages.preset == found.preset)
            measures = reliability.measures(*own)
            rows[found.preset] = [case.dice(found.labels), *measures.values()]
    return np.array(list(rows.values()))


def fitted(runs: Runs) -> np.ndarray:
    """Each real kind counts alike, and any other set half as much."""
    rows = np.concatenate([image for images in runs.values() for image in images])
    masses = [
        (1 if kind in KINDS else 0.5) / len(images) / len(image)
        for kind, images in runs.items()
        for image in images
        for _ in image
    ]
    roots, wanted = np.sqrt(masses), 2 * (rows[:, 0] - 50).clip(0)
    return np.linalg.lstsq(rows[:, 1:] * roots[:, None], wanted * roots)[0]


def report(runs: Runs) -> None:
    results = {"real": [], "others": []}
    for kind, images in runs.items():
        weights = fitted({name: each for name, each in runs.items() if name != kind})
        results["real" if kind in KINDS else "others"] += [
            (image[0, 0], image[0, 1:] @ weights < reliability.LOW) for image in images
        ]
    rows = []
    for name, found in results.items():
        dice, is_low = np.array(found).T
        bands = (is_low[band] for band in (dice < 65, (dice >= 65) & (dice <= 85), dice > 85))
        rows.append([name, *(f"{band.sum():.0f} of {len(band)}" for band in bands)])
    heads = ["sets", "Dice below 65", "65 to 85", "above 85"]
    table("Results of k alone with a low reliability, each kind left out", heads, rows)
    print(dict(zip(reliability.WEIGHTS, fitted(runs).round(1).tolist(), strict=True)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds data/")
    sets = all_sets(parser.parse_args().shared)
    with ProcessPoolExecutor() as pool:
        report({k: list(pool.map(partial(runs_of, kind=k), cases)) for k, cases in sets.items()})


if __name__ == "__main__":
    main()
