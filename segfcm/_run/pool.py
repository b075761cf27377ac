"""Run jobs in order: small images side by side, and large ones alone on all threads."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from segfcm._io.reading import machine_memory
from segfcm._io.source import FileProblem
from segfcm._run import executor, records
from segfcm._run.jobs import OTHER_DISK, Job, Request
from segfcm._run.loading import memory_needed, opened_input
from segfcm._run.records import Record
from segfcm._threads import Progress, thread_limit, usable_cores

_SMALL = 1 << 22  # pixels; above it the threads of one run keep the cores busy


class Task(NamedTuple):
    """What a command does with one job, and how many bytes a pixel that needs beyond labelling."""

    work: Callable[[Job, Request, Progress], Record]
    pixel_bytes: int = 0

    def run(self, job: Job, request: Request, progress: Progress = None) -> Record:
        """Never raises for a bad input: the record then has an `error`."""
        record = _started(job)
        with records.failure_noted(record), thread_limit(request.settings.threads):
            if job.problem:
                raise FileProblem(job.problem)
            record |= self.work(job, request, progress)
        return record


def run_all(
    jobs: Sequence[Job], request: Request, task: Task, progress: Progress = None
) -> Iterator[Record]:
    """Raises ClusterLost after the records of the jobs that a cluster has finished."""
    if request.scheduler and not any(job.blockwise for job in jobs):
        yield from _on_cluster(jobs, request, task, request.scheduler)
        return
    count = min(request.settings.threads or usable_cores(), len(jobs) - 1)
    todo = deque(jobs)
    # Work here until one job has loaded the compiled code, which forked workers then inherit.
    while todo:
        record = task.run(todo.popleft(), request, progress)
        yield record
        if count > 1 and "error" not in record and not record.get("skipped"):
            break
    share = (request.max_memory or machine_memory()) // max(count, 1)
    while todo:
        try:
            yield from _in_processes(todo, request, task, count, share)
        except BrokenExecutor:  # run the first alone, to see whether it was the cause
            suspect = deque([todo.popleft()])
            try:
                yield from _in_processes(suspect, request, task, 1, share)
            except BrokenExecutor:
                problem = "its process was killed; check the file, and the memory that is free"
                yield _started(suspect[0]) | {"error": problem}


def _in_processes(
    todo: deque[Job], request: Request, task: Task, count: int, share: int
) -> Iterator[Record]:
    """A job leaves `todo` only once it has a record."""
    work = partial(_run_if_small, request=_on_one_thread(request), task=task, share=share)
    with executor.processes(count) as workers:
        for future in workers.finished(work, list(todo)):
            record = future.result() or task.run(todo[0], request)
            todo.popleft()
            yield record


def _run_if_small(job: Job, request: Request, task: Task, share: int) -> Record | None:
    if job.problem or job.blockwise:
        return task.run(job, request) if job.problem else None
    try:
        with opened_input(job, request) as source:
            pixels = math.prod(source.extent)
            need = memory_needed(job, request, source) + pixels * task.pixel_bytes
    except FileProblem:
        pixels = need = 0
    return task.run(job, request) if pixels <= _SMALL and need <= share else None


def _on_cluster(
    jobs: Sequence[Job], request: Request, task: Task, address: str
) -> Iterator[Record]:
    """The records have the paths as the user gave them."""
    work = partial(task.run, request=_on_one_thread(request))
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
