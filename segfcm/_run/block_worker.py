"""One block: read it with its halo, predict its labels, and write its core."""

import json
import threading
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from segfcm._classify.solving import Totals
from segfcm._image.image import Box
from segfcm._image.tiles import Tile
from segfcm._io.atomic import atomic_write
from segfcm._io.stores.writer import write_box
from segfcm._measure import scoring
from segfcm._model import FittedModel
from segfcm._predict.result import adapt, label
from segfcm._run.jobs import Job, Request
from segfcm._run.loading import OpenInput

_opening = threading.Lock()
_open_inputs: dict[str, OpenInput] = {}


@dataclass(frozen=True)
class BlockRun:
    """What every block needs. Paths are absolute; `token` tells one run from another."""

    job: Job
    request: Request
    model: FittedModel
    halo: tuple[int, ...]
    folder: Path
    token: str

    def receipt(self, box: Box) -> Path:
        """The file that is written once a block is, with its counts."""
        return self.folder / "done" / f"{'-'.join(str(part.start) for part in box)}.json"


def solve(block: Tile, run: BlockRun) -> None:
    """Running it twice does no harm, so a lost worker's blocks can be run again."""
    files, box = _files(run), block.box
    receipt: dict[str, Any] = {"totals": asdict(Totals([0] * len(run.model.classes))), "pairs": []}
    image = files.part(block.outer) if files.is_wanted(box) else None
    if image and image.has_pixels:
        model, prepared = adapt(run.model, image)
        found = label(model, prepared).uncropped(prepared.crop).within(block.inner)
        labels = model.classes.numbered(found.ranks)
        write_box(run.folder / "labels", labels, box)
        receipt["totals"] = asdict(found.totals)
        if run.request.wants_memberships:
            memberships = found.memberships()
            receipt["sums"] = memberships.sum((1, 2, 3, 4), float).tolist()
            if files.source.is_map:
                memberships[:, labels == 0] = float("nan")
            write_box(run.folder / "memberships", memberships, box)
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
