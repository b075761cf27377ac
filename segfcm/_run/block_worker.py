"""One block: read it with its halo, predict its labels, and write its core."""

import json
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from segfcm._image.image import Box
from segfcm._image.tiles import with_halo
from segfcm._io.atomic import atomic_write
from segfcm._io.stores.writer import write_box
from segfcm._measure import scoring
from segfcm._model import Model
from segfcm._pipeline import core
from segfcm._pipeline.labelling import class_counts
from segfcm._run.jobs import Job, Request
from segfcm._run.loading import OpenInput
from segfcm._run.outputs import SIDE_OUTPUTS

_opening = threading.Lock()
_open_inputs: dict[str, OpenInput] = {}


@dataclass(frozen=True)
class BlockRun:
    """What every block needs. Paths are absolute; `token` tells one run from another."""

    job: Job
    request: Request
    model: Model
    halo: tuple[int, ...]
    folder: Path
    token: str

    def receipt(self, box: Box) -> Path:
        """The file that is written once a block is, with its counts."""
        return self.folder / "done" / f"{'-'.join(str(part.start) for part in box)}.json"


def solve(box: Box, run: BlockRun) -> None:
    """Running it twice does no harm, so a lost worker's blocks can be run again."""
    files, classes = _files(run), len(run.model.classes)
    outer, inner = with_halo(box, (0, *run.halo), files.source.extent)
    receipt: dict[str, Any] = {"counts": [0] * classes, "iterations": 0, "converged": True}
    receipt |= {"objective": 0.0, "pairs": []}
    if files.is_wanted(box) and (image := files.part(outer)).has_pixels:
        prediction = core.predict(run.model, image)
        result, labels = prediction.result, prediction.result.labels[inner]
        write_box(run.folder / "labels", labels, box)
        for name in run.request.side_outputs:
            if maps := SIDE_OUTPUTS[name].blockwise:
                write_box(run.folder / name, maps(prediction)[:, *inner], box)
        if run.request.wants_memberships:
            receipt["sums"] = result.memberships[:, *inner].sum((1, 2, 3, 4), float).tolist()
        receipt |= {
            "counts": class_counts(prediction.ranks[inner][0], classes).tolist(),
            "iterations": result.iterations,
            "converged": result.converged,
            # The halo's part of the objective is taken to be in proportion to its pixels.
            "objective": result.objective * np.count_nonzero(labels) / sum(result.counts),
        }
        if (truth := files.companion("truth", box)) is not None:
            receipt["pairs"] = list(scoring.tally(labels, truth, labels).items())
    with atomic_write(run.receipt(box)) as file:
        file.write(json.dumps(receipt).encode())


def share_files(token: str, files: OpenInput | None) -> None:
    """Let this process's blocks read from files that are open already, or, with None, no longer."""
    _open_inputs.clear()
    if files:
        _open_inputs[token] = files


def _files(run: BlockRun) -> OpenInput:
    """A worker keeps the files of its latest run open."""
    with _opening:
        if run.token not in _open_inputs:
            share_files(run.token, OpenInput(run.job, run.request))
            _open_inputs[run.token].part((slice(0, 1),) * 4)  # so that no two threads decode it
        return _open_inputs[run.token]
