"""Run one job, in memory or block by block, and return its record."""

import time
from dataclasses import replace
from types import ModuleType

from segfcm._io.format_table import require_large_extra
from segfcm._io.source import FileProblem
from segfcm._run import in_memory, provenance, records
from segfcm._run.jobs import Job, Request
from segfcm._run.loading import OpenInput
from segfcm._run.records import Record
from segfcm._threads import Progress, thread_limit

_SIDE_SHOWN = 2048


def run(job: Job, request: Request, progress: Progress = None) -> Record:
    """Never raises for a bad input: the record then has an `error`."""
    record, began = records.started(job.input.path, job.input.page), time.perf_counter()
    with records.failure_noted(record), thread_limit(request.settings.threads):
        if job.problem:
            raise FileProblem(job.problem)
        record["output"] = str(job.output)
        way = _blockwise(request) if job.blockwise else in_memory
        origin = provenance.stamped(job, request)
        if request.skip_existing and provenance.is_done(job, request, origin["made_from"]):
            record |= way.recall(job, request) | {"skipped": True}
        else:
            record |= way.segment(job, request, origin, progress)
        if request.outlines and "_outlines" not in record:
            record["_outlines"] = _outlines_from_files(job, request)
        record["seconds"] = round(time.perf_counter() - began, 3)
    return record


def _outlines_from_files(job: Job, request: Request) -> bytes:
    """Of the middle slice; in an image of any size, of the middle of that."""
    from segfcm._draw import preview

    with OpenInput(job, request) as files:
        extent = files.source.extent
        sides = (1, 1, _SIDE_SHOWN, _SIDE_SHOWN) if job.blockwise else extent
        starts = [max(n - side, 0) // 2 for n, side in zip(extent, sides, strict=True)]
        box = tuple(
            slice(at, min(at + s, n)) for at, s, n in zip(starts, sides, extent, strict=True)
        )
        shown = box if job.blockwise else None
        values, labels = (
            files.source.read(shown)[0],
            files.open(job.output, "label map").read(shown),
        )
    return preview.outlines(values, labels, replace(files.source, shape=labels.shape, axes="tzyx"))


def _blockwise(request: Request) -> ModuleType:
    require_large_extra("zarr", "dask")
    from segfcm._run import blocks

    blocks.refuse_unfit(request)
    return blocks
