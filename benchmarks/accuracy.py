"""Score segfcm and its peers on the labelled sets, and measure what each automatic step adds.

python benchmarks/accuracy.py SHARED_FOLDER [--no-peers]
"""

import argparse
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import imageio.v3 as iio
import nibabel
import numpy as np
from generated import Case, generated, spoiled_volume
from tables import table

import segfcm
from segfcm._synth import synthesize

NOISES = ("gaussian:5", "gaussian:10", "salt-pepper:5", "salt-pepper:10")
STEPS = {
    "plain FCM": {"model": "mfcm"},
    "+ the start, scale and kernel of `auto`": {"filter": "none", "bias": "none", "gamma": 0},
    "+ the penalty": {"filter": "none", "bias": "none"},
    "+ the filters": {"bias": "none"},
    "+ the correction: all of `auto`": {},
}


def labelled(data: Path) -> dict[str, list[Case]]:
    sets: dict[str, list[Case]] = {}
    for name, k in {
        "phantoms": 0,
        "brainweb": 3,
        "wbc": 3,
        "pages": 2,
        "nuclei": 2,
        "photos": 2,
    }.items():
        for path in sorted((data / name / "images").iterdir()):
            image = iio.imread(path)
            truth = iio.imread(next((data / name / "truth").glob(f"{path.stem}.*")))
            mask = image > 0 if name == "brainweb" else None
            case = Case(path.stem, image, truth, k or int(path.stem[-1]), mask, image.ndim == 3)
            sets.setdefault(name, []).append(case)
    volume, truth = (
        np.asarray(nibabel.load(data / f"mni152/{n}.nii.gz").dataobj) for n in ("t1", "truth")
    )
    sets["mni152"] = [Case("mni152", volume, truth, 3, volume > 0)]
    sets["mni152, spoiled"] = [Case("spoiled", spoiled_volume(volume, truth), truth, 3, volume > 0)]
    return sets | {"generated": list(generated(seed=1))}


def segmented(case: Case, **settings: object) -> segfcm.Result:
    settings = {"classes": case.classes, "threads": 1} | settings
    return segfcm.segment(
        case.image, mask=case.mask, channel_axis=-1 if case.color else None, **settings
    )


def ours(case: Case, **settings: object) -> tuple[float, float]:
    score = segfcm.score(segmented(case, **settings).labels, case.truth, case.mask)
    return score.sa, np.mean(score.dice)


def theirs(case: Case, name: str) -> tuple[float, float]:
    from peers import PEERS

    image = (case.image if case.color else case.image[..., None]).astype(float)
    mask = np.ones(case.truth.shape, bool) if case.mask is None else case.mask
    with warnings.catch_warnings(action="ignore"):
        try:
            labels = PEERS[name]((image - image.min()) / np.ptp(image), case.classes, mask)
        except Exception:  # a peer that gives up scores as if it had found one class
            labels = np.zeros(np.count_nonzero(mask))
    score = segfcm.score(labels, case.truth[mask])
    return score.sa, np.mean(score.dice)


def finds_k(case: Case) -> bool:
    return len(segmented(case, classes="auto").centers) == case.classes


def report(sets: dict[str, list[Case]], each: Callable, with_peers: bool) -> None:
    def scores(measure: Callable) -> dict[str, np.ndarray]:
        return {name: np.array(list(each(measure, cases))) for name, cases in sets.items()}

    def both(found: np.ndarray) -> str:
        return "{:.1f} / {:.1f}".format(*found.mean(axis=0))

    def peer_rows() -> Iterable[list[str]]:
        from peers import PEERS

        for peer in PEERS:
            cells = [
                both(np.array(list(each(partial(theirs, name=peer), cases))))
                if peer != "Sauvola" or name == "pages"
                else ""
                for name, cases in sets.items()
            ]
            yield [peer, *cells]

    steps = {name: scores(partial(ours, **settings)) for name, settings in STEPS.items()}
    plain, *_, auto = steps.values()
    table(
        "Mean SA / mean Dice",
        ["", *sets],
        [["**segfcm**", *map(both, auto.values())], *(peer_rows() if with_peers else ())],
    )
    table(
        "Mean SA, step by step",
        ["", *sets],
        (
            [name, *(f"{s[:, 0].mean():.2f}" for s in found.values())]
            for name, found in steps.items()
        ),
    )
    seeded = [auto, *(scores(partial(ours, seed=seed)) for seed in (1, 2))]
    checks = {
        "the worst image, in SA above plain FCM": lambda n: (
            f"{(auto[n] - plain[n])[:, 0].min():+.1f}"
        ),
        "the range of the mean SA over three seeds": lambda n: (
            f"{np.ptp([s[n][:, 0].mean() for s in seeded]):.2f}"
        ),
        "images where `-k auto` finds k": lambda n: (
            f"{sum(each(finds_k, sets[n]))} of {len(sets[n])}"
        ),
    }
    table("Checks", ["", *sets], ([name, *map(check, sets)] for name, check in checks.items()))
    clean = [
        sa
        for case, (sa, _) in zip(sets["brainweb"], auto["brainweb"], strict=True)
        if "-n0-" in case.name
    ]
    print(f"\nMean SA on the clean brainweb slices: {np.mean(clean):.2f}")
    halves = [
        [Case(n, *synthesize("halves", (64, 64), 2, n, seed), 2) for seed in range(20)]
        for n in NOISES
    ]
    table(
        "`halves`, mean SA of 20 seeds",
        NOISES,
        [[f"{np.mean([ours(c)[0] for c in cases]):.3f}" for cases in halves]],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds data/")
    parser.add_argument("--no-peers", action="store_true", help="score segfcm alone")
    arguments = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        report(labelled(arguments.shared / "data"), pool.map, not arguments.no_peers)


if __name__ == "__main__":
    main()
