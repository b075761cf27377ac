"""One block: read it with its overlap, solve it with the fitted classes, and write its core."""

import json
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from segfcm import _pipeline
from segfcm._io import stores
from segfcm._io.atomic import atomic_write
from segfcm._io.source import from_canonical
from segfcm._large.reader import Reader, native_index
from segfcm._measure import scoring
from segfcm._prepare.bias import Correction
from segfcm._prepare.grid import Box, widen
from segfcm._prepare.lift import NothingInside
from segfcm._run.planning import Job, Task
from segfcm._settings import Settings


@dataclass(frozen=True)
class Work:
    """What every block needs. Paths are absolute; `token` tells one run's inputs from another's."""

    job: Job
    task: Task
    token: str
    folder: Path
    settings: Settings
    correction: Correction | None
    halo: tuple[int, ...]

    def receipt(self, box: Box) -> Path:
        """The file that is written once a block is, with its counts."""
        return self.folder / "done" / f"{'-'.join(str(part.start) for part in box)}.json"


@lru_cache(maxsize=1)
def reader(job: Job, task: Task, token: str) -> Reader:
    return Reader(job, task)


def solve(box: Box, work: Work) -> None:
    """Running it twice does no harm, so a lost worker's blocks can be run again."""
    images = reader(work.job, work.task, work.token)
    source, classes = images.source, work.settings.classes
    outer, core = widen(box, (0, *work.halo), source.extent)
    scene = images.scene(outer)
    receipt = {
        "counts": [0] * classes,
        "iterations": 0,
        "converged": True,
        "objective": 0.0,
        "pairs": [],
    }
    try:
        prepared = _pipeline.prepare(scene, work.settings, known=work.correction)
    except NothingInside:
        pass
    else:
        result = _pipeline.finish(prepared, scene.values.shape[1:])
        del prepared, scene
        labels, axes = result.labels[core], source.label_axes
        index = native_index(source, box, axes)
        shape = tuple(part.stop - part.start for part in index)
        stores.writable(work.folder / "labels")[index] = from_canonical(labels, axes, shape)
        if "memberships" in work.task.extras:
            values = from_canonical(result.memberships[:, *core], "c" + axes, (classes, *shape))
            stores.writable(work.folder / "memberships")[:, *index] = values
        counts = sum(np.bincount(plane.ravel(), minlength=classes + 1) for plane in labels[0])
        receipt = {
            "counts": np.asarray(counts)[1:].tolist(),
            "iterations": result.iterations,
            "converged": result.converged,
            # The overlap's part of the objective is taken to be in proportion to its pixels.
            "objective": result.objective * np.count_nonzero(labels) / sum(result.counts),
            "pairs": [],
        }
        if (truth := images.plane("truth", box)) is not None:
            receipt["pairs"] = list(scoring.tally(labels, truth, labels).items())
    with atomic_write(work.receipt(box)) as file:
        file.write(json.dumps(receipt).encode())
