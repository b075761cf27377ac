"""Run jobs in order: small images side by side, and large ones alone on all threads."""

import math
import os
import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import replace
from functools import partial
from types import ModuleType

from segfcm._io.formats import require_large_extra
from segfcm._io.reading import machine_memory
from segfcm._io.source import FileProblem
from segfcm._run import executor, in_memory, records
from segfcm._run.jobs import OTHER_DISK, Job, Request
from segfcm._run.loading import memory_needed, opened_input
from segfcm._run.ownership import check_replaceable, place_of, stale_warnings
from segfcm._run.records import Record
from segfcm._run.stamps import is_done, stamped
from segfcm._threads import Progress, thread_limit, usable_cores

_SMALL = 1 << 22  # pixels; above it the threads of one run keep the cores busy


def run_all(jobs: Sequence[Job], request: Request, progress: Progress = None) -> Iterator[Record]:
    """Raises ClusterLost after the records of the jobs that a cluster has finished."""
    if request.scheduler and not any(job.blockwise for job in jobs):
        yield from _on_cluster(jobs, request, request.scheduler)
        return
    count = min(request.settings.threads or usable_cores(), len(jobs) - 1)
    todo = deque(jobs)
    # Work here until one job has loaded the compiled code, which forked workers then inherit.
    while todo:
        record = run(todo.popleft(), request, progress)
        yield record
        if count > 1 and "error" not in record and not record.get("skipped"):
            break
    share = (request.max_memory or machine_memory()) // max(count, 1)
    while todo:
        try:
            yield from _in_processes(todo, request, count, share)
        except BrokenExecutor:  # run the first alone, to see whether it was the cause
            suspect = deque([todo.popleft()])
            try:
                yield from _in_processes(suspect, request, 1, share)
            except BrokenExecutor:
                problem = "its process was killed; check the file, and the memory that is free"
                yield _started(suspect[0]) | {"error": problem}


def _in_processes(todo: deque[Job], request: Request, count: int, share: int) -> Iterator[Record]:
    """A job leaves `todo` only once it has a record."""
    work = partial(_run_if_small, request=_on_one_thread(request), share=share)
    with executor.processes(count) as workers:
        for future in workers.finished(work, list(todo)):
            record = future.result() or run(todo[0], request)
            todo.popleft()
            yield record


def _run_if_small(job: Job, request: Request, share: int) -> Record | None:
    if job.problem or job.blockwise:
        return run(job, request) if job.problem else None
    try:
        with opened_input(job, request) as source:
            pixels, need = math.prod(source.extent), memory_needed(job, request, source)
    except FileProblem:
        pixels = need = 0
    return run(job, request) if pixels <= _SMALL and need <= share else None


def _on_cluster(jobs: Sequence[Job], request: Request, address: str) -> Iterator[Record]:
    """The records have the paths as the user gave them."""
    work = partial(run, request=_on_one_thread(request))
    with executor.cluster(address) as workers:
        futures = workers.finished(work, map(Job.absolute, jobs))
        for job, future in zip(jobs, futures, strict=True):
            if future.exception():
                problem = "each worker that took it died; check the file, and their memory"
                yield _started(job) | {"error": problem}
            elif "error" in (record := future.result()):
                yield record | _started(job)
            elif os.path.exists(job.output):
                yield record | _started(job) | {"output": str(job.output)}
            else:
                raise FileProblem(OTHER_DISK)


def _on_one_thread(request: Request) -> Request:
    return replace(request, scheduler=None, settings=replace(request.settings, threads=1))


def _started(job: Job) -> Record:
    return records.started(job.input.path, job.input.page)


def run(job: Job, request: Request, progress: Progress = None) -> Record:
    """Never raises for a bad input: the record then has an `error`."""
    record, began = _started(job), time.perf_counter()
    with records.failure_noted(record), thread_limit(request.settings.threads):
        if job.problem:
            raise FileProblem(job.problem)
        record["output"] = str(job.output)
        way = _blockwise(request) if job.blockwise else in_memory
        origin = stamped(job, request)
        origin.update(place=place_of(job), is_named=job.is_named)
        if request.skip_existing and is_done(job, request, origin["made_from"]):
            record |= way.recall(job, request) | {"skipped": True}
        else:
            before = check_replaceable(job, request, origin["made_from"]["input"])
            record |= way.segment(job, request, origin, progress)
            now = origin | record | {"labels": record.pop("_labels", None)}
            record["warnings"] = record["warnings"] + stale_warnings(job, request, before, now)
        if request.view_side and "_view" not in record:
            from segfcm._run.in_memory import view_from_files

            record["_view"] = view_from_files(job, request, record)
        record["seconds"] = round(time.perf_counter() - began, 3)
    return record


def _blockwise(request: Request) -> ModuleType:
    require_large_extra("zarr")
    from segfcm._run import blocks

    blocks.refuse_unfit(request)
    return blocks
