"""Segment one input and write its outputs."""

import io
import sys
import time

import numpy as np

from segfcm import _pipeline
from segfcm._draw import palette
from segfcm._io import formats, reading
from segfcm._io.reading import Input, opened
from segfcm._io.source import FileProblem
from segfcm._io.writing import write
from segfcm._measure import scoring
from segfcm._result import Result
from segfcm._run import records
from segfcm._run.loading import Loaded, load
from segfcm._run.planning import STDOUT, Job, Task
from segfcm._run.records import Record
from segfcm._threads import Tick

Array = np.ndarray


def run(job: Job, task: Task, tick: Tick = None) -> Record:
    """Never raises for a bad input: the record then has an `error`."""
    record, began = records.started(job.input.path), time.perf_counter()
    with records.failure_noted(record):
        if job.problem:
            raise FileProblem(job.problem)
        record["output"] = str(job.output)
        if job.blockwise:
            record |= formats.zarr_module("_large.run").run(job, task, tick)
        elif task.skip_existing and job.is_done(task.extras):
            record |= _recalled(job, task)
        else:
            record |= _segmented(job, task, tick)
        record["seconds"] = round(time.perf_counter() - began, 3)
    return record


def _segmented(job: Job, task: Task, tick: Tick) -> Record:
    with opened(job.input, task.axes) as source:
        loaded = load(job, task, source)
    prepared = _pipeline.prepare(loaded.scene, task.settings, "field" in task.extras)
    result = _pipeline.finish(prepared, source.extent, tick)
    record = records.of_result(result, source.pixel_size)
    record["warnings"] = loaded.warnings + result.warnings
    text, labels = records.stored(record), result.labels
    if loaded.truth is not None:
        record |= records.of_score(scoring.score(labels, loaded.truth, labels))
    painted, colors = _painted(result, task.labels_as, loaded.scene.values.dtype)
    # The label map comes last: once it stands, the job is done.
    for extra in task.extras:
        _write_extra(job, extra, loaded, prepared, result)
    if job.output == STDOUT:
        write(encoded := io.BytesIO(), painted, source, text, colors)
        sys.stdout.buffer.write(encoded.getbuffer())
        sys.stdout.buffer.flush()
    else:
        write(job.output, painted, source, text, colors)
    if task.thumbnail:
        from segfcm._draw import preview

        record["_thumbnail"] = preview.thumbnail(labels, source)
    return record


def _painted(result: Result, style: str, dtype: np.dtype) -> tuple[Array, Array | None]:
    """The label map as (c, t, z, y, x), and its palette if it has one."""
    labels, count = result.labels, len(result.centers)
    if style == "gray":
        # Black is kept for unlabelled pixels only if there are some.
        first = int(sum(result.counts) == labels.size and count > 1)
        levels = np.linspace(0, np.iinfo(labels.dtype).max, count + 1 - first).round()
        return np.r_[[0] * first, levels].astype(labels.dtype)[labels][None], None
    if style == "centers":
        table = np.vstack([np.zeros_like(result.centers[0]), result.centers]).T
        if dtype.kind == "b":
            table, dtype = table * 255, np.dtype(np.uint8)
        if dtype.kind != "f":
            table = table.round().clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
        return table.astype(np.result_type(dtype, np.float32) if dtype.kind == "f" else dtype.name)[
            :, labels
        ], None
    return labels[None], palette.colors(count) if style == "palette" else None


def _write_extra(
    job: Job, extra: str, loaded: Loaded, prepared: _pipeline.Prepared, result: Result
) -> None:
    path, grid, crop = job.beside(extra), prepared.grid, prepared.crop
    if extra == "preview":
        from segfcm._draw import preview

        preview.save(
            path, preview.draw(loaded.scene.values, result.labels, loaded.truth, loaded.source)
        )
    elif extra == "memberships":
        write(path, result.memberships, loaded.source, leading=True)
    else:
        if extra == "corrected":
            values = grid.values * np.float32(grid.unit) + grid.origin.astype(np.float32).reshape(
                -1, 1, 1, 1, 1
            )
        else:
            values = np.broadcast_to(
                np.float32(1) if prepared.field is None else prepared.field, (1, *grid.shape)
            )
        values = values if grid.inside is None else values * grid.inside
        write(path, crop.undone(values), loaded.source)


def _recalled(job: Job, task: Task) -> Record:
    """The record of a job that an earlier run finished, scored against today's truth."""
    with reading.blamed_on("label map", job.output), opened(Input(job.output)) as saved:
        record = records.restored(saved.record)
    if record is not None and not job.truth:
        return record | {"skipped": True}
    with opened(job.input, task.axes) as source:
        labels = reading.companion(job.output, "label map", source, task.max_memory, [])
        inside = labels != 0 if task.labels_as == "ids" else load(job, task, source).scene.mask
    if record is None:  # the format has no room for one
        counts = np.unique(labels if inside is None else labels[inside], return_counts=True)[1]
        record = dict.fromkeys(("centers", "iterations", "converged", "objective", "settings"))
        record |= {"classes": len(counts), "counts": counts.tolist(), "warnings": []}
    if job.truth:
        truth = reading.companion(job.truth, "truth", source, task.max_memory, [])
        record |= records.of_score(scoring.score(labels, truth, inside))
    return record | {"skipped": True}
