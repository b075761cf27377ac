"""Run one job, in memory or block by block, and return its record."""

import time
from types import ModuleType

from segfcm._io.format_table import require_large_extra
from segfcm._io.source import FileProblem
from segfcm._run import in_memory, provenance, records
from segfcm._run.jobs import Job, Request
from segfcm._run.records import Record
from segfcm._threads import Progress, thread_limit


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
        if request.view_side and "_view" not in record:
            from segfcm._run.stored_views import view_from_files

            record["_view"] = view_from_files(job, request, record)
        record["seconds"] = round(time.perf_counter() - began, 3)
    return record


def _blockwise(request: Request) -> ModuleType:
    require_large_extra("zarr", "dask")
    from segfcm._run import blocks

    blocks.refuse_unfit(request)
    return blocks
