"""Whether a result depends on its route, on the image's exact size, or on how little it holds.

python benchmarks/routes.py SHARED_FOLDER
"""

import argparse
import io
import json
import os
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each core runs an image of its own

import numpy as np
import tifffile
from generated import Case
from labelled import KINDS, Sets, cropped, real_kinds
from scipy import ndimage
from tables import table

import segfcm
from segfcm._cli.app import run

WITH_OBJECTS = ("u2os", "nih3t3", "tracking", "particles", "tissue", "manuscripts", "plants")
CUTS_OF_A_KIND = 30
# Pairs of shapes that differ by one row. A picture is sampled from the second of the last pair on.
NEAR_SHAPES = {"2,047 and 2,048 rows": (2047, 2048), "1,024 and 1,025 rows": (1024, 1025)}


def mirrored(image: np.ndarray, height: int, width: int) -> np.ndarray:
    image = image[:height, :width]
    more = [(0, height - image.shape[0]), (0, width - image.shape[1]), (0, 0)]
    return np.pad(image, more[: image.ndim], "symmetric")


def by_command(image: np.ndarray, classes: int, output: str) -> tuple[str, np.ndarray]:
    """The preset and the shares that `segfcm segment` reports."""
    with tempfile.TemporaryDirectory() as folder:
        tifffile.imwrite(f"{folder}/a.tif", image)
        words = ["segment", f"{folder}/a.tif", "-k", str(classes), "-o", f"{folder}/{output}"]
        with redirect_stdout(printed := io.StringIO()), redirect_stderr(io.StringIO()):
            run([*words, "--json", "--threads", "1"])
    record = json.loads(printed.getvalue())
    return record["preset"], 100 * np.array(record["counts"]) / sum(record["counts"])


def differences(case: Case) -> list[float]:
    """The largest change of a share, in points: between the routes, and between near shapes."""
    image = mirrored(case.image, 2300, 2500)
    (first, in_memory), (second, in_store) = (
        by_command(image, case.classes, output) for output in ("x.tif", "x.zarr")
    )
    found = [np.abs(in_memory - in_store).max() if first == second else 100]
    axis = -1 if case.color else None
    for heights in NEAR_SHAPES.values():
        images = (mirrored(case.image, height, 2048) for height in heights)
        shares = [segfcm.segment(i, case.classes, None, axis, threads=1).shares for i in images]
        found.append(np.abs(np.subtract(*shares)).max())
    return found


def cuts(sets: Sets) -> Iterator[tuple[str, Case]]:
    """Squares of 64 to 220 pixels that hold one object, or a part of one."""
    random = np.random.default_rng(0)
    for kind in WITH_OBJECTS:
        found = 0
        for attempt in range(20_000):
            case = sets[kind][attempt % len(sets[kind])]
            side = int(random.integers(64, 220))
            corner = [random.integers(max(size - side, 1)) for size in case.truth.shape]
            cut = cropped(case, tuple(slice(at, at + side) for at in corner))
            objects = cut.truth == objects_label(kind)
            is_one = ndimage.label(objects, np.ones((3, 3)))[1] == 1 and objects.sum() >= 40
            if is_one and objects.mean() < 0.6 and cut.counted.mean() > 0.9:
                found += 1
                yield kind, cut
            if found == CUTS_OF_A_KIND:
                break


def objects_label(kind: str) -> int:
    return 1 if KINDS[kind] in ("stain", "page") else 2


def excess(task: tuple[str, Case]) -> float:
    """By how many points the objects' share is too large."""
    kind, case = task
    labels = segfcm.segment(case.image, 2, **case.keywords, preset=KINDS[kind]).labels
    truth = case.truth == objects_label(kind)
    found = labels == objects_label(kind)
    if KINDS[kind] == "color" and found[truth].mean() < found[~truth].mean():
        found = ~found  # either color may be the darker
    return 100 * (found.mean() - truth.mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds data/")
    sets = real_kinds(parser.parse_args().shared / "data")
    with ProcessPoolExecutor() as pool:
        too_full = np.array(list(pool.map(excess, cuts(sets)))) > 5
        found = np.array(list(pool.map(differences, [cases[0] for cases in sets.values()])))
    rows = [
        ["cuts with one object: over 5 points too full", f"{too_full.sum()} of {len(too_full)}"]
    ]
    names = ["TIFF and Zarr", *NEAR_SHAPES]
    for name, limit, moved in zip(names, (1, 3, 3), found.T, strict=True):
        rows.append(
            [f"{name}: a share moves by over {limit}", f"{np.sum(moved > limit)} of {len(moved)}"]
        )
    table("Routes and sizes", ["", "cases"], rows)


if __name__ == "__main__":
    main()
