"""The paper's ten UCI tables, for paper.py.

Its starts go straight to the solver, since the paper's protocol needs the labels of each of them.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment
from tables import table

from segfcm._api import as_table
from segfcm._fcm.kernels import Extent, complete
from segfcm._fcm.labelling import extent_of
from segfcm._fcm.objective import Stopping, model_name
from segfcm._fcm.solve import Points, Solution, Solver, search_gamma
from segfcm._fcm.starts import at_random
from segfcm._image.working import fit_intervals, scale_in_place, working_copy
from segfcm._io.table import read_table
from segfcm._io.table_layout import recognize

_KERNELS = ("poly", "rbf", "tanh")
_PAIRS = [("linear", penalty) for penalty in ("none", "s1", "s2")]
_PAIRS += [(kernel, penalty) for penalty in ("none", "s1", "s2") for kernel in _KERNELS]
MODELS = {
    f"M{number}": {"model": model_name(kernel, penalty), "kernel": kernel, "penalty": penalty}
    for number, (kernel, penalty) in enumerate(_PAIRS, 1)
}
WEIGHTS = ("l2", "l1-l2", "huber", "geman-mcclure", "welsch", "cauchy", "fair")
TABLES = (
    "iris",
    "wine",
    "ionosphere",
    "breast-w",
    "wdbc",
    "sonar",
    "glass",
    "haberman",
    "ecoli",
    "pima",
)
GAP_TABLES = ("ionosphere", "sonar", "glass")  # where the paper's bests are far above ours
SCALES = ("n01", "none", "u01")
# The paper's figures: M1's best on each table, each model's mean of those bests, and the means
# at the best single setting with the L2 weight.
M1_BESTS = (92.67, 97.19, 71.79, 96.57, 93.85, 65.87, 60.75, 59.15, 73.81, 72.27)
MEAN_BESTS = (78.39, 83.79, 83.11, 83.99, 83.26, 83.26, 88.48, 85.42, 87.47, 87.84, 85.43, 86.15)
SINGLE_BESTS = {
    "M1": (74.77, 69.56, 73.80),
    "M2": (77.59, 71.94, 74.14),
    "M3": (77.80, 71.06, 74.77),
    "M4": (76.75, 70.33, 75.17),
    "M5": (76.03, 72.52, 74.47),
    "M6": (76.66, 71.17, 74.29),
}
EFFORT = Stopping(max_iter=20, tol=1e-5)
# A setting: scale, m, weight, its multiple of σ, kernel, c, θ and d.
Setting = tuple[str, float, str, int, str, int, float | None, int | None]


def grid(size: str) -> Iterator[Setting]:
    """`full` is the paper's. `usual` keeps β, c, θ and d at their defaults, and thins out m."""
    full = size == "full"
    for scale, weight, kernel in itertools.product(SCALES, WEIGHTS, ("linear", *_KERNELS)):
        ms = np.arange(12, 31, 2) / 10 if full or weight == "l2" else (1.2, 2.0, 2.8)
        if size == "quick":
            ms = [2.0] * (weight == "l2")
        multiples = (1, 2, 3) if full and weight in ("huber", "welsch", "cauchy", "fair") else (1,)
        cs = (1, 2, 3) if full and kernel != "linear" else (1,)
        thetas = (0.1, 1) if full and kernel in ("poly", "tanh") else (None,)
        degrees = (2, 4) if full and kernel == "poly" else (None,)
        for m, multiple, c, theta, degree in itertools.product(ms, multiples, cs, thetas, degrees):
            yield scale, float(m), weight, multiple, kernel, c, theta, degree


@cache
def working(path: Path, scale: str) -> tuple[np.ndarray, np.ndarray, Extent, list[np.ndarray]]:
    """Scaled values (features, rows), the classes from 0, their extent, and 20 random starts."""
    table = read_table(recognize(path.read_bytes(), False), None, "-1", None)
    truth = np.unique(table.truth, return_inverse=True)[1]
    working = working_copy(as_table(table.features)[0])
    scaled = scale_in_place(working, fit_intervals(working, scale, ()))
    draw = partial(at_random, scaled.flat, np.ones(len(truth)), truth.max() + 1)
    starts = [draw(np.random.default_rng(seed)) for seed in range(20)]
    return scaled.flat, truth, extent_of(scaled, with_radius=True), starts


def best_two(runs: list[Solution], truth: np.ndarray) -> tuple[float, float]:
    """The best SA of some runs, and that of the one with the least objective."""
    k, scores = len(runs[0].centers), []
    for run in runs:
        pairs = np.bincount(run.memberships.argmax(axis=0) * k + truth, None, k * k).reshape(k, k)
        scores.append(100 * pairs[linear_sum_assignment(pairs, maximize=True)].sum() / len(truth))
    return max(scores), scores[np.argmin([run.cost for run in runs])]


def accuracies(job: tuple[Path, Setting]) -> dict[tuple[str, bool], tuple[float, float]]:
    """For each model with this kernel, and order of rows: the best SA by accuracy and objective."""
    path, (scale, m, weight, multiple, kernel, c, theta, degree) = job
    values, truth, extent, draws = working(path, scale)
    given = {"fuzziness": m, "weight": weight, "kernel": kernel, "neighbors": 2}
    given |= {name: x for name, x in (("kernel_theta", theta), ("kernel_degree", degree)) if x}
    plain, k = complete(given, extent)[0], len(draws[0])
    plain = replace(
        plain, weight_beta=plain.weight_beta * multiple, kernel_beta=plain.kernel_beta / c
    )
    first = sorted(map(Solver(Points(values), plain, k, EFFORT), draws), key=lambda run: run.cost)
    # Starts that ended in the same classes would only repeat each other.
    starts = {tuple(sorted(np.bincount(r.memberships.argmax(axis=0)))): r.centers for r in first}
    found = {}
    for name, model in MODELS.items():
        if model["kernel"] == kernel and model["penalty"] == "none":
            found[name, False] = best_two(first, truth)
        elif model["kernel"] == kernel:
            for shuffled in (False, True):
                order = np.random.default_rng(0).permutation(len(truth)) if shuffled else ...
                points = Points(np.ascontiguousarray(values[:, order]), (1, 1, len(truth)))
                objective = replace(plain, penalty=model["penalty"])
                curve = search_gamma(points, objective, first[0].centers, EFFORT, 0)
                gamma = min(curve, key=lambda pair: pair[1])[0] if curve else 0.0
                solver = Solver(points, replace(objective, gamma=gamma), k, EFFORT)
                found[name, shuffled] = best_two(list(map(solver, starts.values())), truth[order])
    return found


def unbounded(job: tuple[Path, str, bool]) -> float:
    """A penalized model's best SA when it starts at random, and the truth picks γ as well."""
    path, name, shuffled = job
    values, truth, extent, draws = working(path, "n01")
    order = np.random.default_rng(0).permutation(len(truth)) if shuffled else ...
    points, best = Points(np.ascontiguousarray(values[:, order]), (1, 1, len(truth))), 0.0
    for m, weight in itertools.product((1.2, 1.6, 2.0, 2.4, 2.8), WEIGHTS):
        given = {"fuzziness": m, "weight": weight, "kernel": MODELS[name]["kernel"], "neighbors": 2}
        plain = complete(given, extent)[0]
        for gamma in np.geomspace(0.01, 1000, 21):
            objective = replace(plain, penalty=MODELS[name]["penalty"], gamma=gamma)
            runs = list(map(Solver(points, objective, len(draws[0]), EFFORT), draws))
            best = max(best, best_two(runs, truth[order])[0])
    return best


def report_gap(folder: Path, each: Callable) -> None:
    cases = list(itertools.product(("M2", "M7"), (False, True)))
    jobs = [(folder / f"{name}.csv", *case) for case in cases for name in GAP_TABLES]
    found = np.reshape(list(each(unbounded, jobs)), (len(cases), -1))
    rows = [
        [model + ", shuffled" * shuffled, *(f"{value:.1f}" for value in values)]
        for (model, shuffled), values in zip(cases, found, strict=True)
    ]
    table("From random starts, with γ picked by accuracy too", ["", *GAP_TABLES], rows)


def report(folder: Path, each: Callable, size: str) -> None:
    settings = list(grid(size))
    jobs = [(folder / f"{name}.csv", setting) for setting in settings for name in TABLES]
    # For each model and order: setting -> (table, protocol).
    results: dict[tuple[str, bool], dict[Setting, list]] = {}
    for (_, setting), found in zip(jobs, each(accuracies, jobs, chunksize=10), strict=True):
        for key, pair in found.items():
            results.setdefault(key, {}).setdefault(setting, []).append(pair)

    def stack(model: str, shuffled: bool = False, keep: Callable = lambda s: True) -> np.ndarray:
        found = results.get((model, shuffled), results[model, False])
        return np.array([pairs for setting, pairs in found.items() if keep(setting)])

    def cells(values: np.ndarray) -> list[str]:
        return [f"{value:.1f}" for value in (*values, np.mean(values))]

    plain = stack("M1", keep=lambda s: s[:3] == ("n01", 2, "l2"))[0]
    rows = [["by accuracy", *cells(plain[:, 0])], ["by the objective", *cells(plain[:, 1])]]
    table("Plain FCM, N01, m = 2, best of 20", ["", *TABLES, "mean"], rows)
    rows = []
    for model, published in SINGLE_BESTS.items():
        means = (
            stack(model, keep=lambda s, c=scale: s[0] == c and s[2] == "l2")
            .mean(axis=1)
            .max(axis=0)
            for scale in SCALES
        )
        rows.append(
            [
                model,
                *(
                    f"{theirs:.1f} / {a:.1f} / {b:.1f}"
                    for theirs, (a, b) in zip(published, means, strict=True)
                ),
            ]
        )
    table(
        "Mean of the ten at the best single setting, L2: paper / by accuracy / by the objective",
        ["", *SCALES],
        rows,
    )
    rows = [["M1, paper", *cells(M1_BESTS), "", ""]]
    for model, published in zip(MODELS, MEAN_BESTS, strict=True):
        for shuffled in (False, True)[: 1 + ((model, True) in results)]:
            best = stack(model, shuffled).max(axis=0)
            name = model + ", shuffled" * shuffled
            rows.append(
                [
                    name,
                    *cells(best[:, 0]),
                    "" if shuffled else f"{published:.1f}",
                    f"{best[:, 1].mean():.1f}",
                ]
            )
    table(
        "Each table's best over all settings",
        ["", *TABLES, "mean", "paper", "by the objective"],
        rows,
    )
