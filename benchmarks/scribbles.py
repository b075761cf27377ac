"""Learning from scribbles, compared with a random forest, and the use of priors.

python benchmarks/scribbles.py SHARED_FOLDER [--only accuracy,speed,priors] [--no-peers]
"""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from generated import Case
from labelled import FIRST_GROUP, companion, other_sets, read_set
from scipy import ndimage
from skimage.color import gray2rgb
from skimage.feature import multiscale_basic_features
from sklearn.ensemble import RandomForestClassifier
from tables import table
from timing import side_by_side

import segfcm

Array = np.ndarray
Marked = tuple[Case, Array]
SCORED, TRAINING = 8, 3


def forest_features(case: Case) -> Array:
    return multiscale_basic_features(case.image, channel_axis=-1 if case.color else None)


def forest(training: Sequence[Marked], scored: Sequence[Case]) -> list[Array]:
    """What ilastik and Weka do: 100 trees on multiscale features."""
    features = {id(case): forest_features(case) for case, _ in training}
    trees = RandomForestClassifier(100, n_jobs=-1, random_state=0).fit(
        np.vstack([features[id(case)][marks > 0] for case, marks in training]),
        np.hstack([marks[marks > 0] for _, marks in training]),
    )
    each = (features[id(c)] if id(c) in features else forest_features(c) for c in scored)
    return [trees.predict(f.reshape(-1, f.shape[-1])).reshape(f.shape[:-1]) for f in each]


def ours(training: Sequence[Marked], scored: Sequence[Case]) -> list[Array]:
    cases, marks = zip(*training, strict=True)
    axis = -1 if cases[0].color else None
    if scored[0] is cases[0]:
        return [segfcm.segment(cases[0].image, scribbles=marks[0], channel_axis=axis).labels]
    model = segfcm.fit([case.image for case in cases], scribbles=marks, channel_axis=axis)
    return [model.predict(case.image, channel_axis=axis).labels for case in scored]


def dice(labels: Array, truth: Array) -> float:
    """The mean over the true classes, as they are numbered."""
    pairs = ((labels == label, truth == label) for label in np.unique(truth))
    return float(np.mean([200 * (a & b).sum() / (a.sum() + b.sum()) for a, b in pairs]))


def marked_set(folder: Path) -> list[Marked]:
    """Where gray and color images are mixed, all get three channels, as the forest needs."""
    paths, cases = sorted((folder / "images").iterdir()), read_set(folder)
    if any(case.color for case in cases):
        cases = [c if c.color else replace(c, image=gray2rgb(c.image), color=True) for c in cases]
    return list(zip(cases, (companion(path, "scribbles") for path in paths), strict=True))


def own(method: Callable, marked: list[Marked]) -> float:
    return np.mean([dice(method([(c, m)], [c])[0], c.truth) for c, m in marked[:SCORED]])


def trained(method: Callable, marked: list[Marked]) -> float:
    scored = [case for case, _ in marked[TRAINING:][:SCORED]]
    found = method(marked[:TRAINING], scored)
    return np.mean([dice(labels, c.truth) for labels, c in zip(found, scored, strict=True)])


def accuracy(data: Path, with_peers: bool) -> None:
    sets, rows = [marked_set(data / "real" / kind) for kind in FIRST_GROUP], []
    for title, protocol in (("own scribbles", own), ("trained on three", trained)):
        for name, method in (("**segfcm**", ours), ("forest", forest))[: 1 + with_peers]:
            means = [protocol(method, marked) for marked in sets]
            rows.append([f"{title}: {name}", *(f"{x:.1f}" for x in (*means, np.mean(means)))])
    table("Mean Dice", ["", *FIRST_GROUP, "mean"], rows)


def speed(data: Path, with_peers: bool) -> None:
    """A `tissue` image mirrored out to 1024², with its own scribbles in one corner."""
    case, marks = marked_set(data / "real/tissue")[0]
    margins = [(0, 1024 - size) for size in marks.shape]
    case = Case("", np.pad(case.image, [*margins, (0, 0)], "symmetric"), case.truth, 2, None, True)
    marked = [(case, np.pad(marks, margins))]
    times = side_by_side(
        lambda: ours(marked, [case]), lambda: forest(marked, [case]), lambda: forest_features(case)
    )
    names = "segfcm", "the forest with its features", "those features alone"
    rows = ([n, f"{t:.3g}", f"{t / times[0]:.1f}"] for n, t in zip(names, times, strict=True))
    table("From a 1024² color image to its labels", ["", "seconds", "ratio"], rows)


def rough_atlas(case: Case) -> Array:
    """The true classes, blurred by 6 pixels and shifted by 3."""
    maps = [(case.truth == label) & case.mask for label in np.unique(case.truth[case.mask])]
    return np.array([np.roll(ndimage.gaussian_filter(m.astype("f4"), 6), 3, 0) for m in maps])


def priors(data: Path, with_peers: bool) -> None:
    def scores(case: Case) -> list[float]:
        atlas = rough_atlas(case)
        found = [
            segfcm.segment(case.image, mask=case.mask, priors=atlas).labels,
            segfcm.segment(case.image, len(atlas), mask=case.mask).labels,
            atlas.argmax(axis=0),
        ]
        return [segfcm.score(labels, case.truth, case.mask).sa for labels in found]

    sets = other_sets(data)
    rows = (
        [name, *(f"{x:.1f}" for x in np.mean([scores(case) for case in sets[name]], axis=0))]
        for name in ("ibsr", "mni152, spoiled", "brainweb")
    )
    table("Mean SA", ["", "with the priors", "without", "the priors alone"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds data/")
    parser.add_argument("--only", default="accuracy,speed,priors")
    parser.add_argument("--no-peers", action="store_true", help="leave out the forest's accuracy")
    arguments = parser.parse_args()
    for report in (accuracy, speed, priors):
        if report.__name__ in arguments.only.split(","):
            report(arguments.shared / "data", not arguments.no_peers)


if __name__ == "__main__":
    main()
