"""How far the classes' shares are off in folders: experiments, and the tiles of one image.

python benchmarks/shares.py SHARED_FOLDER [--only series,generated,tiles] [--no-peers]
"""

import argparse
import os
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each core runs a folder of its own

import experiments
import imageio.v3 as iio
import numpy as np
from experiments import Folder
from generated import Case
from labelled import GROUPS, companion, real_kinds
from scipy.optimize import linear_sum_assignment
from tables import table

import segfcm

WAYS = {"**segfcm**": "together", "`--batch fixed`": "fixed", "`--batch separate`": "separate"}
WAYS["k-means on the pooled pixels"] = "pooled"


def labels_of(images: list[np.ndarray], k: int, way: str) -> list[np.ndarray]:
    if way != "pooled":
        axis = -1 if images[0].ndim == 3 else None
        results = segfcm.segment_batch(images, k, None, axis, batch=way, threads=1)
        return [result.labels for result in results]
    from sklearn.cluster import KMeans

    rows = [image.reshape(image.shape[0] * image.shape[1], -1).astype(float) for image in images]
    seen = np.random.default_rng(0).permutation(np.vstack(rows))[:30_000]
    means = KMeans(k, n_init=4, random_state=0).fit(seen)
    return [1 + means.predict(r).reshape(i.shape[:2]) for r, i in zip(rows, images, strict=True)]


def errors(task: tuple[Folder, int], way: str = "together") -> np.ndarray:
    """For each image, the largest error of a class's share, with one matching for the folder."""
    folder, k = task
    counts = []
    for labels, (_, truth) in zip(labels_of([i for i, _ in folder], k, way), folder, strict=True):
        pairs = (truth[truth > 0].astype(int) - 1) * k + labels[truth > 0] - 1
        counts.append(np.bincount(pairs, minlength=k * k).reshape(k, k) / len(pairs))
    both = np.array(counts)
    order = linear_sum_assignment(both.sum(axis=0), maximize=True)[1]
    return 100 * np.abs(both.sum(axis=2) - both.sum(axis=1)[:, order]).max(axis=1)


def with_k(folder: Folder) -> tuple[Folder, int]:
    return folder, int(max(truth.max() for _, truth in folder))


def series(data: Path) -> dict[str, list]:
    found = {}
    for folder in sorted((data / "series").iterdir()):
        paths = sorted((folder / "images").iterdir())
        found[folder.name] = [with_k([(iio.imread(p), companion(p, "truth")) for p in paths])]
    return found


def generated(data: Path) -> dict[str, list]:
    found = defaultdict(list)
    for scene, exposure, folder in experiments.every():
        found[f"{scene}, {exposure}"].append(with_k(folder))
    return found


def tiles_of(case: Case) -> tuple[Folder, int]:
    """Four by four. Those that are under 70% scored, or cross the mask, are left out."""
    height, width = np.array(case.truth.shape) // 4
    boxes = [np.s_[y * height :, x * width :] for y, x in np.ndindex(4, 4)]
    folder = [
        (case.image[box][:height, :width], case.truth[box][:height, :width])
        for box in boxes
        if case.mask is None or case.mask[box][:height, :width].all()
    ]
    return [tile for tile in folder if np.mean(tile[1] > 0) >= 0.7], case.classes


def tiles(data: Path) -> dict[str, list]:
    tasks = {kind: [*map(tiles_of, cases[:2])] for kind, cases in real_kinds(data).items()}
    return {kind: [task for task in own if len(task[0]) > 1] for kind, own in tasks.items()}


def report(title: str, sets: dict, each: Callable, summed: Callable, ways: dict) -> None:
    sets = {name: tasks for name, tasks in sets.items() if tasks}
    columns = []
    for way in ways.values():
        runs = [each(partial(errors, way=way), tasks) for tasks in sets.values()]
        found = [summed(np.concatenate(list(run))) for run in runs]
        columns.append([f"{error:.1f}" for error in (*found, np.mean(found))])
    table(title, ["", *ways], zip([*sets, "mean"], *columns, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds data/")
    parser.add_argument("--only", default="series,generated,tiles", help="some of these")
    parser.add_argument("--no-peers", action="store_true", help="score the default alone")
    arguments = parser.parse_args()
    data, ways = (
        arguments.shared / "data",
        dict([*WAYS.items()][:1]) if arguments.no_peers else WAYS,
    )
    with ProcessPoolExecutor() as pool:
        for name, load in (("series", series), ("generated", generated)):
            if name in arguments.only:
                report(f"The largest error of a share: {name}", load(data), pool.map, np.max, ways)
        if "tiles" in arguments.only:
            every = tiles(data)
            for title, kinds in GROUPS.items():
                own = {kind: every[kind] for kind in kinds}
                report(f"The mean error in tiles: {title}", own, pool.map, np.mean, ways)


if __name__ == "__main__":
    main()
