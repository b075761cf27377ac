"""Fit the weights with which `auto` chooses a preset, and score them with each kind left out.

python benchmarks/fit_chooser.py SHARED_FOLDER [--write]

Every candidate runs on every image. A ridge regression then predicts its Dice from the measures of
its trial, each less its mean over the image's candidates. A preset's precondition is not fitted.
"""

import argparse
import json
import os
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

from segfcm._auto import preset_choice

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(_name, "1")  # each core runs an image of its own

import numpy as np
from generated import Case, generated_kinds
from labelled import GROUPS, KINDS, Sets, other_sets, real_kinds
from tables import table

import segfcm
from segfcm._auto.preconditions import Measures
from segfcm._auto.preset_choice import WEIGHTS_FILE, try_presets

RIDGE = 0.01
MARGIN = 0.5  # points of Dice by which another preset has to be ahead of `plain`
WORST_LOSS = 25  # points of Dice below the best candidate; it does not matter how bad a bad one is


@dataclass(frozen=True)
class Candidates:
    """For one image: each candidate's measures, and the Dice of its whole run."""

    measures: dict[str, Measures]
    dice: dict[str, float]

    def chosen(self, weights: dict[str, float]) -> str:
        def score(name: str) -> float:
            return sum(weight * self.measures[name][term] for term, weight in weights.items())

        return max(self.measures, key=score, default="plain")


Trials = dict[str, list[Candidates]]


def candidates(case: Case) -> Candidates:
    measures = {}

    def recorded(*arguments: object) -> dict:
        measures.update({p.name: each.measures for p, each in try_presets(*arguments).items()})
        return {}  # so that this run is that of `plain`

    def dice(**settings: str) -> float:
        found = segfcm.segment(case.image, case.classes, **case.keywords, **settings)
        return case.dice(found.labels)

    with mock.patch.object(preset_choice, "try_presets", recorded):
        scores = {"plain": dice()}
    scores |= {name: dice(preset=name) for name in measures if name != "plain"}
    return Candidates(measures, scores)


def fitted(trials: Trials) -> dict[str, float]:
    """Each real kind counts alike, and any other set half as much."""
    rows, gains, masses = [], [], []
    for kind, images in trials.items():
        for image in (image for image in images if image.measures):
            terms = [term for term in image.measures["plain"] if term != "precondition"]
            measures = np.array(
                [[each[term] for term in terms] for each in image.measures.values()]
            )
            dice = np.array([image.dice[name] for name in image.measures])
            dice = np.maximum(dice, dice.max() - WORST_LOSS)
            rows.append(measures - measures.mean(axis=0))
            gains.append(dice - dice.mean())
            masses.append(np.full(len(dice), (1 if kind in KINDS else 0.5) / len(images)))

    x, y, mass = np.concatenate(rows), np.concatenate(gains), np.concatenate(masses)
    deviations = x.std(axis=0)
    x, mass = x / deviations, mass / mass.sum()
    weights = np.linalg.solve((x.T * mass) @ x + RIDGE * np.eye(len(terms)), (x.T * mass) @ y)
    weights = weights / deviations + MARGIN * np.equal(terms, "is plain")
    return dict(zip(terms, np.round(weights, 2).tolist(), strict=True)) | {"precondition": 1}


def left_out(trials: Trials) -> dict[str, dict[str, float]]:
    """For each kind, the weights that are fitted without it."""
    return {kind: fitted({k: v for k, v in trials.items() if k != kind}) for kind in trials}


def report(trials: Trials) -> None:
    weights, without = fitted(trials), left_out(trials)
    choices = {
        "`plain`": lambda kind, image: "plain",
        "fitted on all": lambda kind, image: image.chosen(weights),
        "each kind left out": lambda kind, image: image.chosen(without[kind]),
        "the best candidate": lambda kind, image: max(image.dice, key=image.dice.get),
    }
    others = [kind for kind in trials if kind not in KINDS]
    for title, kinds in (*GROUPS.items(), ("other sets", others)):
        rows = []
        for name, choose in choices.items():
            means = [np.mean([i.dice[choose(kind, i)] for i in trials[kind]]) for kind in kinds]
            rows.append([name, *(f"{mean:.1f}" for mean in (*means, np.mean(means)))])
        table(f"Mean Dice with k alone: {title}", ["", *kinds, "mean"], rows)


def all_sets(shared: Path) -> Sets:
    return real_kinds(shared / "data") | other_sets(shared / "data") | generated_kinds()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds data/")
    parser.add_argument("--write", action="store_true", help="replace the package's weights")
    arguments = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        sets = all_sets(arguments.shared)
        trials = {kind: list(pool.map(candidates, cases)) for kind, cases in sets.items()}
    report(trials)
    if arguments.write:
        WEIGHTS_FILE.write_text(json.dumps(fitted(trials), indent=2) + "\n")


if __name__ == "__main__":
    main()
