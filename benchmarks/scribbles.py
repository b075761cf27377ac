"""Learning from scribbles, compared with a forest, a random walker and Convpaint; and priors.

python benchmarks/scribbles.py SHARED_FOLDER [--only accuracy,correcting,...] [--methods basic,...]
"""

import argparse
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from copy import deepcopy
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
from generated import Case
from labelled import FIRST_GROUP, KINDS, SECOND_GROUP, companion, other_sets, read_set
from scipy import ndimage
from scipy.optimize import linear_sum_assignment
from skimage.color import gray2rgb
from skimage.feature import multiscale_basic_features
from skimage.segmentation import random_walker
from sklearn.ensemble import RandomForestClassifier
from tables import table
from timing import side_by_side

import segfcm

Array = np.ndarray
Marked = tuple[Case, Array]
Method = Callable[[Sequence[Marked], Sequence[Case]], list[Array]]
GROUPS = {"first group": [*FIRST_GROUP], "second group": [*SECOND_GROUP, "grabcut", "tiles"]}
SCORED, TRAINING, CORRECTED, DABS, DAB_RADIUS = 8, 3, 2, 10, 5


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


def walker(training: Sequence[Marked], scored: Sequence[Case]) -> list[Array]:
    """Grady's random walker, at scikit-image's default β, solved exactly."""
    ((case, marks),) = training
    labels, image = np.unique(np.r_[0, marks.ravel()]), case.image / case.image.max()
    axis = -1 if case.color else None
    found = random_walker(image, np.searchsorted(labels, marks), mode="bf", channel_axis=axis)
    return [labels[found]]


def convpaint(training: Sequence[Marked], scored: Sequence[Case]) -> list[Array]:
    """At its defaults. It runs only when named, after `pip install napari-convpaint pyqt6 timm`."""
    from napari_convpaint.convpaint_model import ConvpaintModel

    def pixels(case: Case) -> Array:
        return np.moveaxis(case.image, -1, 0) if case.color else case.image

    _take_vgg16_from_the_hub()
    model = ConvpaintModel()
    model.set_params(channel_mode="rgb" if scored[0].color else "single")
    model.train([pixels(case) for case, _ in training], [marks for _, marks in training])
    return [model.segment(pixels(case)) for case in scored]


@cache
def _take_vgg16_from_the_hub() -> None:
    """They are torchvision's weights, and Convpaint uses only the convolutions."""
    import timm
    import torchvision
    from napari_convpaint.feature_extractors.nnlayers import Hookmodel

    network = torchvision.models.vgg16().eval()
    stored = timm.create_model("vgg16.tv_in1k", pretrained=True)
    network.features.load_state_dict(stored.features.state_dict())
    del network.classifier[1:]
    network.classifier[0] = network.avgpool
    Hookmodel.create_model = staticmethod(lambda _: deepcopy(network))


def ours(training: Sequence[Marked], scored: Sequence[Case], **settings: str) -> list[Array]:
    cases, marks = zip(*training, strict=True)
    first, axis = cases[0], -1 if cases[0].color else None
    if scored[0] is first:
        result = segfcm.segment(first.image, None, first.mask, axis, scribbles=marks[0], **settings)
        return [result.labels]
    images, masks = [case.image for case in cases], [case.mask for case in cases]
    model = segfcm.fit(images, None, masks, marks, axis, **settings)
    return [model.predict(case.image, case.mask, axis).labels for case in scored]


METHODS: dict[str, Method] = {
    "basic": ours,
    "deep": partial(ours, features="deep"),
    "forest": forest,
    "walker": walker,
    "convpaint": convpaint,
}


def dice(labels: Array, case: Case) -> float:
    """The mean over the true classes, as they are numbered."""
    labels, truth = labels[case.counted], case.truth[case.counted]
    pairs = ((labels == label, truth == label) for label in np.unique(truth))
    return float(np.mean([200 * (a & b).sum() / (a.sum() + b.sum()) for a, b in pairs]))


def marked_set(folder: Path) -> list[Marked]:
    """The images with marks of two classes or more.

    Where gray and color images are mixed, all get three channels, as the forest needs.
    """
    paths, cases = sorted((folder / "images").iterdir()), read_set(folder)
    if any(case.color for case in cases):
        cases = [c if c.color else replace(c, image=gray2rgb(c.image), color=True) for c in cases]
    marked = zip(cases, (companion(path, "scribbles") for path in paths), strict=True)
    return [(case, marks) for case, marks in marked if len(np.unique(marks[marks > 0])) > 1]


def own(method: Method, marked: list[Marked]) -> float:
    return np.mean([dice(method([(c, m)], [c])[0], c) for c, m in marked[:SCORED]])


def trained(method: Method, marked: list[Marked]) -> float:
    scored = [case for case, _ in marked[TRAINING:][:SCORED]]
    found = method(marked[:TRAINING], scored)
    return np.mean([dice(labels, c) for labels, c in zip(found, scored, strict=True)])


def corrected(method: Method, marked: list[Marked]) -> float:
    """One stroke for each class, and then dabs where the errors are deepest."""
    scores = []
    for case, drawn in marked[:CORRECTED]:
        marks = longest_strokes(drawn)
        for _ in range(DABS):
            marks = with_dab(marks, method([(case, marks)], [case])[0], case.truth * case.counted)
        scores.append(dice(method([(case, marks)], [case])[0], case))
    return np.mean(scores)


def few(method: Method, marked: list[Marked]) -> float:
    """Two short strokes for each class, in the middle of clear areas."""
    cases = [case for case, _ in marked[:CORRECTED]]
    return np.mean([dice(method([(c, clear_strokes(c))], [c])[0], c) for c in cases])


def clear_strokes(case: Case) -> Array:
    truth = case.truth * case.counted
    marks, (rows, columns) = np.zeros_like(truth), np.indices(truth.shape)
    for label in np.unique(truth[truth > 0]):
        depth = ndimage.distance_transform_edt(np.pad(truth == label, 1))[1:-1, 1:-1]
        for _ in range(2):
            y, x = np.unravel_index(depth.argmax(), depth.shape)
            is_deep = depth > depth[y, x] / 2
            marks[(abs(rows - y) <= 1) & (abs(columns - x) <= 10) & is_deep] = label
            depth[np.hypot(rows - y, columns - x) < 60] = 0
    return marks


def longest_strokes(marks: Array) -> Array:
    kept = np.zeros_like(marks)
    for label in np.unique(marks[marks > 0]):
        strokes = ndimage.label(marks == label, np.ones((3, 3)))[0]
        kept[strokes == 1 + np.bincount(strokes.ravel())[1:].argmax()] = label
    return kept


def with_dab(marks: Array, labels: Array, truth: Array) -> Array:
    missed = [(truth == label) & (labels != label) for label in np.unique(truth[truth > 0])]
    depth = sum(ndimage.distance_transform_edt(np.pad(each, 1))[1:-1, 1:-1] for each in missed)
    y, x = np.unravel_index(depth.argmax(), depth.shape)
    rows, columns = np.indices(depth.shape)
    distance = np.hypot(rows - y, columns - x)
    return np.where((distance <= DAB_RADIUS) & (distance < depth[y, x]), truth[y, x], marks)


TRIALS = {
    "own scribbles": own,
    "trained on three": trained,
    "ten corrections": corrected,
    "few strokes": few,
}
UNTRAINED = ("outex", "ovary")  # each mosaic has other textures; there are only three ovaries


def scores_of(folder: Path, rows: Sequence[tuple[str, str]]) -> list[float]:
    marked = marked_set(folder)
    return [
        np.nan
        if TRIALS[trial] is trained and folder.name in UNTRAINED
        else TRIALS[trial](METHODS[method], marked)
        for trial, method in rows
    ]


def accuracy(data: Path, methods: Sequence[str]) -> None:
    left_out = {("trained on three", "walker")}
    left_out |= {("ten corrections", "walker"), ("ten corrections", "convpaint")}
    rows = [(trial, m) for trial in TRIALS for m in methods if (trial, m) not in left_out]
    for group, kinds in GROUPS.items():
        with ProcessPoolExecutor() as pool:
            folders = [data / "real" / kind for kind in kinds]
            scores = np.transpose([*pool.map(partial(scores_of, rows=rows), folders)])
        cells = (
            [": ".join(row), *(f"{x:.1f}".replace("nan", "") for x in (*each, np.nanmean(each)))]
            for row, each in zip(rows, scores, strict=True)
        )
        table(f"Mean Dice, {group}", ["", *kinds, "mean"], cells)


def correction_gains(folder: Path) -> Array:
    """The gain in Dice from ten dabs on a preset's result, and the most that one of them spoils."""
    found = []
    for case in read_set(folder)[:CORRECTED]:
        truth, marks = case.truth * case.counted, np.zeros_like(case.truth)
        settings = segfcm.segment(
            case.image, case.classes, preset=KINDS[folder.name], **case.keywords
        ).settings
        repeat = partial(segfcm.segment, case.image, **case.keywords, **settings)
        labels = repeat().labels
        overlaps = np.zeros((case.classes + 1,) * 2)
        np.add.at(overlaps, (truth, labels), 1)
        as_label = np.r_[0, 1 + linear_sum_assignment(overlaps[1:, 1:], maximize=True)[1]]
        case, truth, spoiled = replace(case, truth=as_label[case.truth]), as_label[truth], 0
        before = dice(labels, case)
        for _ in range(DABS):
            marks = with_dab(marks, labels, truth)
            was_right, labels = labels == truth, repeat(scribbles=marks).labels
            spoiled = max(spoiled, 100 * np.mean(was_right & (labels != truth) & case.counted))
        found.append((dice(labels, case) - before, spoiled))
    return np.mean(found, axis=0)


def correcting(data: Path, methods: Sequence[str]) -> None:
    for group, kinds in (("first group", FIRST_GROUP), ("second group", SECOND_GROUP)):
        with ProcessPoolExecutor() as pool:
            scores = np.transpose([*pool.map(correction_gains, [data / "real" / k for k in kinds])])
        names = "gain in Dice", "% spoiled by the worst dab"
        rows = (
            [name, *(f"{x:.2f}" for x in (*each, each.mean()))]
            for name, each in zip(names, scores, strict=True)
        )
        table(f"Ten dabs on a preset's result, {group}", ["", *kinds, "mean"], rows)


def speed(data: Path, methods: Sequence[str]) -> None:
    """A `tissue` image mirrored out to 1024², with its own scribbles in one corner."""
    case, marks = marked_set(data / "real/tissue")[0]
    margins = [(0, 1024 - size) for size in marks.shape]
    case = Case("", np.pad(case.image, [*margins, (0, 0)], "symmetric"), case.truth, 2, None, True)
    marked = [(case, np.pad(marks, margins))]
    names = [name for name in methods if name != "walker"]
    times = side_by_side(*(partial(METHODS[name], marked, [case]) for name in names))
    rows = ([n, f"{t:.3g}", f"{t / times[0]:.1f}"] for n, t in zip(names, times, strict=True))
    table("From a 1024² color image to its labels", ["", "seconds", "ratio"], rows)


def rough_atlas(case: Case) -> Array:
    """The true classes, blurred by 6 pixels and shifted by 3."""
    maps = [(case.truth == label) & case.mask for label in np.unique(case.truth[case.mask])]
    return np.array([np.roll(ndimage.gaussian_filter(m.astype("f4"), 6), 3, 0) for m in maps])


def priors(data: Path, methods: Sequence[str]) -> None:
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
    parser.add_argument("--only", default="accuracy,correcting,speed,priors")
    parser.add_argument("--methods", default="basic,deep,forest,walker")
    arguments = parser.parse_args()
    for report in (accuracy, correcting, speed, priors):
        if report.__name__ in arguments.only.split(","):
            report(arguments.shared / "data", arguments.methods.split(","))


if __name__ == "__main__":
    main()
