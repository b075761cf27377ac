"""Switch off each special case of `auto` in turn, and see what it earns.

python benchmarks/ablation.py SHARED_FOLDER [--only WORD,...]
"""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from unittest import mock

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each core runs an image of its own

import imageio.v3 as iio
import numpy as np
from generated import Case
from labelled import GROUPS, KINDS, other_sets, real_kinds
from tables import table

import segfcm
from segfcm._auto import objective


def never(*_: object) -> bool:
    return False


def always(*_: object) -> bool:
    return True


def unchanged(working: object) -> object:
    return working


def without_need(flaw: str, *arguments: object, needs: object = objective.penalty_needs) -> dict:
    return {name: need for name, need in needs(*arguments).items() if name != flaw}


NEEDS = ("smoothed noise", "texture", "wide borders", "impulses stuck to edges")
# Each rule, with what stands in for it when it is off.
RULES = {
    "salt and pepper": ("_auto.filters._without_salt_and_pepper", unchanged),
    "hot pixels": ("_auto.filters._without_hot_pixels", unchanged),
    "captions": ("_auto.filters._without_captions", unchanged),
    "specks": ("_auto.filters._without_specks", unchanged),
    "coarse grain": ("_auto.filters.grain_sigma", never),
    "a blur in heavy noise": ("_auto.filters._HEAVY", np.inf),
    "no blur on thin lines": ("_auto.filters._LINE_SHARE", 1),
    "no field that erases outlines": ("_auto.corrections._erases_outlines", never),
    "no hollow field": ("_auto.corrections._is_dark_in_the_middle", never),
    "no very strong gain": ("_auto.corrections._MOST_GAIN_RATIO", np.inf),
    "no field that narrows the gap": ("_auto.corrections._LEAST_GAP_KEPT", 0),
    "a field that reveals classes": ("_auto.corrections._reveals_classes", never),
    "a gain on overlapping grays": ("_auto.corrections._NATURAL_OVERLAP", np.inf),
    "a lower bar for the usual gain": ("_auto.corrections._USUAL_GAIN_BAR", 0.7),
    "a start from the flattened image": ("_steps.shading.ShadingFitter._flattened", None),
    "small classes at the start": ("_fcm.starts._LEAST_SAVING", np.inf),
    "centers behind wide borders": ("_auto.centers._WIDE_OVERLAP", np.inf),
    "centers that would merge": ("_auto.centers.would_merge", never),
    "rare ink": ("_auto.centers.is_unimodal", never),
    "plain where it is flawless": ("_auto.preset_choice._is_flawless", never),
    "plain where it is only shaded": ("_auto.preset_choice._is_only_shaded", never),
    **{
        f"γ for {flaw}": ("_auto.objective.penalty_needs", partial(without_need, flaw))
        for flaw in NEEDS
    },
    "little γ on thin lines": ("_auto.objective._THIN_LINES", np.inf),
    "no reach for noise alone": ("_auto.objective._needs_reach", always),
    "the reach": ("_auto.objective._needs_reach", never),
}


def faults(data: Path) -> list[Case]:
    cases = []
    for path in sorted((data / "faults/results").glob("*_truth.png")):
        stem = path.name.removesuffix("_truth.png")
        image, truth = iio.imread(next(path.parent.glob(f"{stem}.*"))), iio.imread(path)
        if image.shape[:2] == truth.shape:
            cases.append(Case(stem, image, truth, len(np.unique(truth)), None, image.ndim == 3))
    return cases


def dice(rule: str | None, task: tuple[Case, str | None]) -> float:
    case, preset = task
    off = mock.patch(f"segfcm.{RULES[rule][0]}", RULES[rule][1]) if rule else nullcontext()
    with off:
        found = segfcm.segment(case.image, case.classes, preset=preset, **case.keywords)
    return case.dice(found.labels)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds data/")
    parser.add_argument("--only", default="", help="the rules that have one of these words")
    arguments = parser.parse_args()
    data = arguments.shared / "data"
    kinds = real_kinds(data)
    cases = {title: [c for kind in group for c in kinds[kind]] for title, group in GROUPS.items()}
    cases |= other_sets(data) | {"faults": faults(data)}
    sets: dict[str, list] = {name: [(case, None) for case in own] for name, own in cases.items()}
    sets["both groups, with presets"] = [(c, KINDS[kind]) for kind in kinds for c in kinds[kind]]
    rules = [rule for rule in RULES if any(word in rule for word in arguments.only.split(","))]
    with ProcessPoolExecutor() as pool:

        def scores(rule: str | None) -> list[np.ndarray]:
            runs = [pool.map(partial(dice, rule), cases) for cases in sets.values()]
            return [np.array(list(run)) for run in runs]

        usual, rows = scores(None), []
        for rule in rules:
            losses = [before - after for before, after in zip(usual, scores(rule), strict=True)]
            cells = (f"{loss.mean():.2f}" if loss.any() else "" for loss in losses)
            rows.append([rule, *cells, f"{max(loss.max() for loss in losses):.1f}"])
    table("The mean Dice that is lost without a rule", ["", *sets, "the worst image"], rows)


if __name__ == "__main__":
    main()
