"""Fit the weights with which `auto` chooses a preset, and score them on each kind left out in turn.

python benchmarks/fit_chooser.py SHARED_FOLDER [--write]

The held-out third of each real kind takes no part. With --write, the weights replace the package's.
"""

import argparse
import itertools
import json
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from generated import Case, etched, glowing, two_hues, two_levels, vessels
from labelled import Sets, is_held_out, other_sets, real_kinds, resized
from scipy.optimize import minimize
from scipy.special import softmax
from tables import table

import segfcm
from segfcm._arguments import as_image
from segfcm._choose import presets
from segfcm._choose.filters import with_smoothing, without_outliers
from segfcm._prepared import Intake

# The terms of the score: those for all presets, and each preset's own. see `Evidence`.
# They were picked among a few sets of terms by the figures that this script prints.
TERMS = {
    "all": "edge_contrast gain, separation gain, leveled separation, bright_share gain, absorption",
    "color": "bias, plain bright_share, color_contrast gain, color_contrast, plain thinness, "
    "plain separation",
    "fluorescence": "bias, tail, plain bright_spread, bright_spread, edge_contrast",
    "lines": "bias, leveled separation, elongation, thinness, rarity, separation, plain separation",
    "page": "bias, color_contrast gain, skew, tail",
    "stain": "bias, thinness, absorption, bright_spread gain, rarity gain, plain separation",
}
COLUMNS = [(group, term) for group, terms in TERMS.items() for term in terms.split(", ")]
CHOICES = ["plain", *(group for group in TERMS if group != "all")]
# Each kind counts once, unless it is very small, or stands for what must not get worse.
KIND_WEIGHTS = {
    "two levels": 4,
    "pages": 2,
    "nuclei": 0.5,
    "photos": 0.5,
    "wbc": 0.5,
}
SWITCHING_COST, LOSS_AVERSION = 0.5, 2  # points of Dice for leaving plain; a loss counts twice
RIDGE = 0.0005


@dataclass(frozen=True)
class Example:
    """An image's evidence for each preset that can work on it, and the Dice that each reaches."""

    kind: str
    evidence: dict[str, dict[str, float]]
    dice: dict[str, float]


def training_sets(data: Path) -> Sets:
    """Every set that has two classes, or can be read as two, at three resolutions and in parts."""
    others = other_sets(data)
    sets = real_kinds(data) | {name: others[name] for name in ("pages", "nuclei", "photos", "wbc")}
    sets = {
        name: [c for i, c in enumerate(cases) if not is_held_out(i)] for name, cases in sets.items()
    }
    del sets["sandstone"]  # it has four classes
    sets["wbc"] = [replace(c, truth=_darkest_class(c), classes=2) for c in sets["wbc"][::2]]
    sets["vessels"] = [vessels(seed, bright=seed % 3 == 0) for seed in range(9)]
    parts = {
        name: [part for case in cases for part in _parts(case)] for name, cases in sets.items()
    }
    sets = {n: [resized(c, f) for c in cases for f in (1, 0.5, 1.6)] for n, cases in sets.items()}
    for name in ("cracks", "manuscripts"):  # their kind must not be told by their color
        sets[name] += [_gray(case, False) for case in sets[name][::3]]
    for name in ("cracks", "alloy", "myelin"):  # nor by which class is the darker
        sets[name] += [_gray(case, True) for case in sets[name][::3][:11]]
    sets = {name: cases + parts[name] for name, cases in sets.items()}
    drawn = {"two levels": (two_levels, 400), "two hues": (two_hues, 40), "glowing": (glowing, 40)}
    sets["tinted"] = list(map(_tinted, (sets["u2os"] + sets["nih3t3"])[::5], range(999)))
    drawn["etched"] = etched, 80
    sets["highlighted"] = list(map(_highlighted, sets["manuscripts"][:33], range(33)))
    return sets | {name: list(map(draw, range(count))) for name, (draw, count) in drawn.items()}


def _parts(case: Case) -> list[Case]:
    """The quarters that have both classes, each under another cast of color."""
    random, (height, width) = np.random.default_rng(case.truth.shape), case.truth.shape
    found = []
    for y, x in itertools.product((0, height // 2), (0, width // 2)):
        box = np.s_[y : y + height // 2, x : x + width // 2]
        shares = np.unique(case.truth[box], return_counts=True)[1] / case.truth[box].size
        if len(shares) == 2 and shares.min() > 0.005 and min(height, width) > 200:
            cast = random.uniform(0.8, 1, 3) if case.color else 1
            found.append(replace(case, image=case.image[box] * cast, truth=case.truth[box]))
    return found


def _highlighted(case: Case, seed: int) -> Case:
    """A page with a band of highlighter across it."""
    random, image = np.random.default_rng(seed), np.atleast_3d(case.image) * np.ones(3)
    first, height = (random.uniform((0, 0.15), (0.6, 0.4)) * len(image)).astype(int)
    image[first : first + height] *= random.choice([(1, 0.95, 0.1), (0.7, 1, 0.4), (1, 0.75, 0.3)])
    return replace(case, image=image, color=True)


def _tinted(case: Case, seed: int) -> Case:
    """Fluorescence as a color camera records it."""
    random = np.random.default_rng(seed)
    dye = random.choice([(0.05, 0.2, 1), (0.1, 1, 0.1), (1, 0.1, 0.05), (0, 0, 1)])
    image = case.image[..., None] * dye + random.normal(4, 1, (*case.truth.shape, 3))
    return replace(case, image=image.clip(0, 255).astype(np.uint8), color=True)


def _gray(case: Case, inverted: bool) -> Case:
    gray = case.image.mean(axis=-1) if case.color else case.image.astype(float)
    return replace(case, image=gray.max() + gray.min() - gray if inverted else gray, color=False)


def _darkest_class(case: Case) -> np.ndarray:
    darkest = min(np.unique(case.truth), key=lambda k: case.image[case.truth == k].mean())
    return (case.truth != darkest).astype(np.uint8)


def evidence(case: Case) -> dict[str, dict[str, float]]:
    read = as_image(case.image, None, -1 if case.color else None, None)[0]
    cleaned = without_outliers(Intake().apply(read))
    image = cleaned, with_smoothing(cleaned)
    trials = presets.try_presets(image, presets.specimen_of(image, 2))
    return {name: {term: found[term] for _, term in COLUMNS} for name, found in trials.items()}


def example(job: tuple[str, Case]) -> Example:
    kind, case = job
    axis = -1 if case.color else None
    trials = evidence(case)
    dice = {}
    for name in {"plain", *trials}:
        labels = segfcm.segment(case.image, 2, channel_axis=axis, preset=name, threads=1).labels
        dice[name] = float(np.mean(segfcm.score(labels, case.truth).dice))
    return Example(kind, trials, dice)


class Problem:
    """The examples as arrays: terms (n, choices, columns), and each choice's gain over `plain`."""

    def __init__(self, examples: list[Example]) -> None:
        self.kinds = np.array([each.kind for each in examples])
        self.plain = np.array([each.dice["plain"] for each in examples])
        self.possible = np.array([[name in e.dice for name in CHOICES] for e in examples])
        self.gains = np.array(
            [[e.dice.get(n, 0) - e.dice["plain"] for n in CHOICES] for e in examples]
        )
        self.terms = np.zeros((*self.gains.shape, len(COLUMNS)))
        for row, each in zip(self.terms, examples, strict=True):
            for name, evidence in each.evidence.items():
                row[CHOICES.index(name)] = [evidence[t] * (g in ("all", name)) for g, t in COLUMNS]
        self.weights = np.array(
            [KIND_WEIGHTS.get(k, 1) / np.sum(self.kinds == k) for k in self.kinds]
        )

    def fit(self, among: np.ndarray) -> np.ndarray:
        """The weights of the most expected gain, from the start that a convex bound on it gives."""
        spreads = np.array([c[c != 0].std() or 0.3 for c in self.terms.reshape(-1, len(COLUMNS)).T])
        terms, possible = self.terms[among] / spreads, self.possible[among]
        mass = self.weights[among] / self.weights[among].sum()
        gains = self.gains[among] - SWITCHING_COST * (np.arange(len(CHOICES)) > 0)
        gains = np.where(possible, np.where(gains < 0, LOSS_AVERSION * gains, gains), -99)
        regrets = np.minimum(gains.max(axis=1, keepdims=True) - gains, 25) / 3 * possible
        behind = terms - terms[np.arange(len(terms)), gains.argmax(axis=1), None]

        def bound(b: np.ndarray) -> tuple[float, np.ndarray]:
            odds = regrets * np.exp(np.clip(behind @ b, -50, 50))
            total = 1 + odds.sum(axis=1)
            slope = np.einsum("nc,nct->t", odds * (mass / total)[:, None], behind)
            return mass @ np.log(total) + RIDGE * b @ b, slope + 2 * RIDGE * b

        def expected(b: np.ndarray) -> tuple[float, np.ndarray]:
            chances = softmax(np.where(possible, terms @ b, -99), axis=1)
            regret = (chances * regrets).sum(axis=1)
            slope = np.einsum(
                "nc,nct->t", chances * (regrets - regret[:, None]) * mass[:, None], terms
            )
            return mass @ regret + RIDGE * b @ b, slope + 2 * RIDGE * b

        start = minimize(bound, np.zeros(len(COLUMNS)), jac=True).x
        return minimize(expected, start, jac=True).x / spreads

    def dice(self, weights: np.ndarray) -> np.ndarray:
        """What each example reaches with the preset that `auto` would choose."""
        scores = np.where(self.possible, self.terms @ weights, -np.inf)
        scores[:, 0] = presets.CLEAR_LEAD
        return self.plain + self.gains[np.arange(len(scores)), scores.argmax(axis=1)]


def report(problem: Problem, write: bool) -> None:
    weights, rows = problem.fit(problem.kinds != ""), {}
    best = problem.plain + problem.gains.max(axis=1)
    for kind in dict.fromkeys(problem.kinds):
        own = problem.kinds == kind
        columns = problem.plain, problem.dice(weights), problem.dice(problem.fit(~own)), best
        rows[kind] = [column[own].mean() for column in columns]
    rows["mean"] = np.mean(list(rows.values()), axis=0)
    heads = ["", "plain", "fitted with it", "fitted without it", "the best preset for each image"]
    table("Mean Dice", heads, ([kind, *(f"{x:.1f}" for x in row)] for kind, row in rows.items()))
    if write:
        found = dict(zip(COLUMNS, weights.round(2).tolist(), strict=True))
        stored = {group: {t: w for (g, t), w in found.items() if g == group} for group in TERMS}
        presets.WEIGHTS_FILE.write_text(json.dumps(stored, indent=2) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds data/")
    parser.add_argument("--write", action="store_true", help="replace the package's weights")
    arguments = parser.parse_args()
    sets = training_sets(arguments.shared / "data")
    with ProcessPoolExecutor() as pool:
        jobs = [(kind, case) for kind, cases in sets.items() for case in cases]
        report(Problem(list(pool.map(example, jobs, chunksize=4))), arguments.write)


if __name__ == "__main__":
    main()
