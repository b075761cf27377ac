"""An image of any size: fit once, label the blocks, then publish the store.

Until then the store lies in a hidden folder beside its final place, where a later run resumes it.
"""

import hashlib
import json
import math
import shutil
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from segfcm import __version__
from segfcm._auto.sample import sample_of
from segfcm._batch.modes import Shared
from segfcm._fcm.labelling import Totals
from segfcm._image.image import Box, Image, Placement
from segfcm._image.reader import Reader
from segfcm._image.tiles import Tile, boxes, tiles
from segfcm._io import models
from segfcm._io.formats.stores import (
    create_array,
    create_labels,
    finish_store,
    is_ome,
    read_store,
    register_labels,
    write_box,
)
from segfcm._io.reading import machine_memory, spoken_size
from segfcm._io.source import STAMP_VERSION, FileProblem, Source
from segfcm._io.writing import atomic_write, writing_to
from segfcm._measure import scoring
from segfcm._model import FittedModel
from segfcm._pipeline import label_box
from segfcm._run import executor, records
from segfcm._run.jobs import OTHER_DISK, Job, Request
from segfcm._run.loading import OpenInput, memory_needed
from segfcm._run.outputs import SIDE_OUTPUTS
from segfcm._run.ownership import LabelSums, sums_of
from segfcm._run.records import Record
from segfcm._run.stamps import of_file
from segfcm._scribbles.correcting import correction_halo, with_strokes_near
from segfcm._threads import Progress, thread_count, thread_limit

_BLOCK_PIXELS = 1 << 22


_opening = threading.Lock()
_open_inputs: dict[str, OpenInput] = {}


_LOCK, _TOKEN = "lock", "token"


@dataclass(frozen=True)
class BlockRun:
    """What every block needs. Paths are absolute; `token` tells one run from another."""

    job: Job
    request: Request
    model: FittedModel
    halo: tuple[int, ...]
    correction_halo: list[int]
    folder: Path
    token: str
    is_by_slices: bool = False  # whether a model for pictures labels a volume

    def receipt(self, box: Box) -> Path:
        """The file that is written once a block is, with its counts."""
        return self.folder / "done" / f"{'-'.join(str(part.start) for part in box)}.json"


def segment(job: Job, request: Request, origin: Record, progress: Progress) -> Record:
    names = ("labels", *request.side_outputs)
    targets = dict(zip(names, job.outputs(request.side_outputs), strict=True))
    output = job.output
    job = job.absolute()
    with claimed(output) as folder, OpenInput(job, request) as files:
        run, record = _fitted(files, job, request, folder, origin)
        source = files.source
        sides = _sides(files.source, request, run.halo, run.is_by_slices)
        with unless_resumed(folder, run.token) as is_new:
            if is_new:
                _create_stores(run, source, sides)
        # The blocks are the output's chunks, so no two of them write to one file.
        every = tiles(source.extent, sides, run.halo, on_grid=True)
        todo = [block for block in every if not run.receipt(block.box).exists()]
        share_files(run.token, files)
        try:
            address = request.scheduler
            count = _threads(source, sides, run)
            with executor.cluster(address) if address else executor.threads(count) as workers:
                futures = workers.finished(partial(label_block, run=run), todo)
                for done, future in enumerate(futures, len(every) - len(todo) + 1):
                    future.result()
                    if progress:
                        progress(done, len(every))
        finally:
            share_files(run.token, None)
        if not all(run.receipt(block.box).exists() for block in todo):
            raise FileProblem(OTHER_DISK)
        record, pairs = _summed(every, run, record, source)
        publish(
            folder, targets, records.stored(record, origin | {"labels": record["_labels"]}, source)
        )
    return (
        records.scored(record, pairs, request.as_numbered) if "truth" in job.companions else record
    )


def refuse_unfit(request: Request) -> None:
    unfit = [SIDE_OUTPUTS[name].flag for name in request.side_outputs if name != "memberships"]
    if request.labels_as != "ids":
        unfit.append("--labels-as")
    if request.settings.noise:
        unfit.append("--noise")
    if unfit:
        raise FileProblem(
            f"{unfit[0]} does not work block by block; leave it out, or write -o NAME.tif"
        )


def recall(job: Job, request: Request) -> Record:
    """The record of a finished store, scored against today's truth."""
    record = records.reported(read_store(job.output).stamp)
    if "truth" not in job.companions:
        return record
    pairs = Counter[tuple[float, float]]()
    with OpenInput(job, request) as files:
        label_map = files.open(job.output, "label map")
        for box in boxes(files.source.extent, _sides(files.source, request)):
            labels = label_map.read(box)
            pairs.update(scoring.tally(labels, np.asarray(files.companion("truth", box)), labels))
    return records.scored(record, pairs, request.as_numbered)


def _fitted(
    files: OpenInput, job: Job, request: Request, folder: Path, origin: Record
) -> tuple[BlockRun, Record]:
    """Fit the model, with its field, on a survey. A resumed run fits the same one again."""
    survey = files.image().without_layer("corrections")
    is_by_slices = survey.ndim == 3 and request.shared.is_for_pictures
    model, result = request.label(survey)
    model.check_has_classes()
    record = records.of_result(result, files.source, files.warnings)
    record["settings"] = model.as_settings().as_dict()
    if model.classes.channels == 1:  # a block may have some color that the survey did not meet
        model = replace(model, preprocessing=replace(model.preprocessing, gray=True))
    halo = (0, *model.halo(_as_picture(survey))[1:]) if is_by_slices else tuple(model.halo(survey))
    # The receipts hold scores, so another truth starts afresh too.
    truth = job.companions.get("truth")
    asked = origin, request.block_size, request.as_numbered, truth and of_file(truth)
    token = hashlib.sha256(
        ascii((__version__, STAMP_VERSION, asked, models.as_stored(Shared(model)))).encode()
    )
    digest = token.hexdigest()
    run = BlockRun(job, request, model, halo, correction_halo(survey), folder, digest, is_by_slices)
    return run, record


def _as_picture(image: Image) -> Image:
    """A volume's first slice."""
    box = (slice(0, 1), slice(0, 1), *(slice(0, size) for size in image.shape[2:]))
    picture = replace(image.crop(box), ndim=2)
    if not picture.placement:
        return picture
    corners = picture.placement.corners * (0, 1, 1)
    extent = (1, *picture.extent[1:])
    return replace(picture, placement=Placement(corners, extent))


def _model_for_slice(run: BlockRun, files: OpenInput, box: Box) -> FittedModel:
    """As in memory, a slice has a shading and an exposure of its own."""
    shared = run.request.shared
    if run.model.is_local and not shared.reference:
        return run.model
    whole = files.source.extent[2:]
    region = (*box[:2], *(slice(0, size) for size in whole))
    reader = Reader(lambda part: _as_picture(files.part(part)), region, 2)
    sample = sample_of(reader, shared.settings_for(run.request.settings))
    return run.request.label(sample.without_layer("corrections"))[0]


def _create_stores(run: BlockRun, source: Source, sides: tuple[int, ...]) -> None:
    classes = run.model.classes
    dtype = np.min_scalar_type(max(classes.labels))
    if is_ome(run.job.output, source):
        create_labels(run.folder / "labels", run.job.output, source, sides, dtype)
    else:
        create_array(run.folder / "labels", source, sides, dtype)
    for name in run.request.side_outputs:
        create_array(run.folder / name, source, sides, np.float32, len(classes))


def _sides(
    source: Source, request: Request, halo: Sequence[int] = (0, 0, 0), is_by_slices: bool = False
) -> tuple[int, ...]:
    """A block spans each axis that its halo would span, and is then thinner along the others."""
    if request.block_size:
        wanted = (1 if is_by_slices else request.block_size, *[request.block_size] * 2)
    else:
        depth = 1 if is_by_slices else min(source.size("z"), 128)
        height = 2 ** int(math.log2(_BLOCK_PIXELS / depth) / 2)
        wanted = (depth, height, 2 ** int(math.log2(_BLOCK_PIXELS / depth / height)))
    extent = np.array(source.extent[1:])
    sides = np.minimum(wanted, extent)
    spanned = np.greater_equal(halo, extent)
    growth = np.prod(extent[spanned] / sides[spanned])
    sides[spanned] = extent[spanned]
    if not request.block_size and (free := np.flatnonzero(~spanned)).size:
        sides[free] = np.ceil(sides[free] / growth ** (1 / free.size))
    return (1, *sides.tolist())


def _threads(source: Source, sides: tuple[int, ...], run: BlockRun) -> int:
    """As many blocks at once as there are cores and memory for."""
    along = zip(sides[1:], run.halo, source.extent[1:], strict=True)
    extent = (1, *(min(side + 2 * halo, size) for side, halo, size in along))
    with thread_limit(1):
        need = memory_needed(
            run.job, replace(run.request, shared=Shared(run.model)), source, extent
        )
    limit = run.request.max_memory or machine_memory()
    if need > limit and max(run.halo) > min(sides[1:]) // 2:
        raise FileProblem(
            f"a block with all that it depends on needs {spoken_size(need)} of memory, and the "
            f"limit is {spoken_size(limit)}; raise --max-memory, or narrow --reach or the filters"
        )
    return max(1, min(thread_count(), limit // need))


def _summed(
    every: list[Tile], run: BlockRun, record: Record, source: Source
) -> tuple[Record, scoring.Tally]:
    classes = len(run.model.classes)
    totals = Totals([0] * classes)
    sums = np.zeros(classes)
    pairs = Counter[tuple[float, float]]()
    written = LabelSums(source.extent)
    for block in every:
        receipt = json.loads(run.receipt(block.box).read_text())
        totals += Totals(**receipt["totals"])
        sums += receipt.get("sums", 0)
        written.add(receipt.get("labels", ()), block.box)
        pairs.update({tuple(pair): count for pair, count in receipt["pairs"]})
    record = record | asdict(totals) | records.of_counts(totals.counts, source)
    record["_labels"] = written.digest
    if run.request.wants_memberships:
        record |= records.of_memberships(sums.tolist(), source)
    return record, pairs


def label_block(block: Tile, run: BlockRun) -> None:
    """Running it twice does no harm, so a lost worker's blocks can be run again."""
    files = _files(run)
    box = block.box
    receipt: dict[str, Any] = {"totals": asdict(Totals([0] * len(run.model.classes))), "pairs": []}
    if run.request.scribbles_correct and files.scribbles:
        halo = [0, *run.correction_halo[1:]] if run.is_by_slices else run.correction_halo
        block = with_strokes_near(block, files.scribbles.read, files.source.extent, halo)
    image = files.part(block.outer) if files.is_wanted(box) else None
    if image and image.has_pixels:
        if run.is_by_slices:
            found = label_box(_model_for_slice(run, files, box), _as_picture(image), block.inner)
        else:
            found = label_box(run.model, image, block.inner)
        labels = run.model.classes.numbered(found.ranks)
        write_box(run.folder / "labels", labels, box)
        receipt["totals"] = asdict(found.totals)
        receipt["labels"] = [sums.tolist() for sums in sums_of(labels)]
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


@contextmanager
def claimed(target: Path) -> Iterator[Path]:
    """The folder for a store. The system lifts its lock when the process ends, however it ends."""
    folder = target.absolute().with_name(f".{target.name}.partial")
    lock = FileLock(folder / _LOCK, blocking=False)
    with writing_to(target):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except Timeout:
            raise FileProblem(
                f"another run is writing {target}; wait until it ends, or choose another -o"
            ) from None
    try:
        yield folder
    finally:
        lock.release()
        if not (folder / _TOKEN).exists():  # there is nothing to resume
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def unless_resumed(folder: Path, token: str) -> Iterator[bool]:
    """False if an interrupted run with this token left its stores; else an empty folder to fill."""
    mark = folder / _TOKEN
    if mark.is_file() and mark.read_text() == token and (folder / "labels").exists():
        yield False
        return
    mark.unlink(missing_ok=True)
    for path in folder.iterdir():
        shutil.rmtree(path, ignore_errors=True)
    with atomic_write(mark) as file:
        yield True
        file.write(token.encode())


def publish(folder: Path, targets: dict[str, Path], record: str) -> None:
    """Move the finished stores to their places, the label map last."""
    with writing_to(targets["labels"]):
        for name, path in reversed(targets.items()):
            if (folder / name).exists():
                finish_store(folder / name, record)
                if path.exists():
                    shutil.rmtree(folder / "replaced", ignore_errors=True)
                    path.rename(folder / "replaced")
                (folder / name).rename(path)
        register_labels(targets["labels"])
    with suppress(OSError):
        (folder / _TOKEN).unlink()
