"""Counts and outlines of objects, compared with CellProfiler's IdentifyPrimaryObjects.

python benchmarks/counts.py SHARED_FOLDER [--cellprofiler PYTHON]

CellProfiler needs an older NumPy, so install `cellprofiler-library-nightly` into an environment of
its own, and name its Python. `fit_counter.py` scores each kind with weights that never saw it.
"""

import argparse
import csv
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from countable import COUNTS, NUCLEI, Array, Countable, read_kind
from tables import table

import segfcm

Method = Callable[[Sequence[Countable]], list[Array]]
# Otsu's threshold, and objects told apart by shape. They may be from half to twice the diameter.
CELLPROFILER = """
import sys, numpy as np
from cellprofiler_library.modules import identifyprimaryobjects
given = np.load(sys.argv[1])
np.savez(sys.argv[2], *(
    identifyprimaryobjects(
        given[f"arr_{at}"], threshold_method="Otsu", threshold_smoothing=1.3488,
        min_size=round(size / 2), max_size=round(2 * size), exclude_border_objects=False,
        unclump_method="Shape", watershed_method="Shape",
    )
    for at, size in enumerate(given["diameters"])
))
"""


def ours(cases: Sequence[Countable], is_told: bool) -> list[Array]:
    def labels(case: Countable) -> Array:
        how = {"channel_axis": case.channel_axis, "preset": case.preset}
        return segfcm.count(
            case.image, case.diameter if is_told else None, case.objects, **how
        ).labels

    return [labels(case) for case in cases]


def cellprofiler(cases: Sequence[Countable], python: str) -> list[Array]:
    def gray(case: Countable) -> Array:
        values = case.image[..., :3].mean(axis=-1) if case.channel_axis else 1.0 * case.image
        values = (values - values.min()) / np.ptp(values)
        return np.float32(values if case.objects == "bright" else 1 - values)

    with tempfile.TemporaryDirectory() as folder:
        given, found = f"{folder}/given.npz", f"{folder}/found.npz"
        np.savez(given, *map(gray, cases), diameters=[case.diameter for case in cases])
        subprocess.run([python, "-c", CELLPROFILER, given, found], check=True)
        return [each.astype(np.int32) for each in np.load(found).values()]


def accuracy(data: Path, methods: dict[str, Method]) -> None:
    for title, group in (("counts/", COUNTS), ("nuclei of real/", NUCLEI)):
        kinds = [read_kind(data, kind) for kind in group]
        rows = []
        for name, method in methods.items():
            each = (zip(cases, method(cases), strict=True) for cases in kinds)
            scores = [np.mean([(c.error(own), c.f1(own)) for c, own in pairs], 0) for pairs in each]
            rows.append(
                [name, *("{:.1f}; {:.1f}".format(*s) for s in (*scores, np.mean(scores, 0)))]
            )
        table(f"The count's error in percent, and F1: {title}", ["", *group, "mean"], rows)


def plates(data: Path) -> None:
    with open(data / "plates/counts.csv", newline="") as file:
        true = [int(row["count"]) for row in csv.DictReader(file)]
    with tempfile.TemporaryDirectory() as folder:
        words = ["count", data / "plates/images", "--mask", "auto", "--json", "-q", "-o", folder]
        lines = subprocess.check_output([sys.executable, "-m", "segfcm", *words]).splitlines()
    found = [json.loads(line)["count"] for line in lines]
    error = np.median(100 * np.abs(np.divide(found, true) - 1))
    rows = [["the lab", *map(str, true), ""], ["segfcm", *map(str, found), f"{error:.1f}"]]
    table("Colonies on four plates", ["", *"1234", "median error in percent"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds data/")
    parser.add_argument("--cellprofiler", metavar="PYTHON", help="one that can import it")
    asked = parser.parse_args()
    methods: dict[str, Method] = {
        "segfcm": partial(ours, is_told=False),
        "segfcm, told the diameter": partial(ours, is_told=True),
    }
    if asked.cellprofiler:
        methods["CellProfiler, told the diameter"] = partial(
            cellprofiler, python=asked.cellprofiler
        )
    accuracy(asked.shared / "data", methods)
    plates(asked.shared / "data")


if __name__ == "__main__":
    main()
