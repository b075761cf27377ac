"""Run jobs in order: small images side by side in processes, large ones alone on all threads."""

import math
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, wait
from contextlib import contextmanager
from dataclasses import replace

from segfcm._io import memory
from segfcm._io.format_table import require_large_extra
from segfcm._io.source import FileProblem
from segfcm._run import records, single
from segfcm._run.jobs import Job, Request
from segfcm._run.loading import memory_needed, opened_input
from segfcm._run.records import Record
from segfcm._threads import Progress, usable_cores

_SMALL = 1 << 22  # pixels; above it the threads of one run keep the cores busy
_MOST_ON_WINDOWS = 61  # processes for which it can wait at once
_AHEAD = 4  # jobs in waiting, for each worker


def run_all(jobs: Sequence[Job], request: Request, progress: Progress = None) -> Iterator[Record]:
    if request.scheduler and not any(job.blockwise for job in jobs):
        require_large_extra("dask", "distributed", needed_by="--scheduler")
        from segfcm._run import scheduling

        yield from scheduling.run_jobs(single.run, jobs, request)
        return
    workers = min(request.settings.threads or usable_cores(), len(jobs) - 1)
    workers = min(workers, _MOST_ON_WINDOWS) if sys.platform == "win32" else workers
    todo = deque(jobs)
    # Work here until one job has loaded the compiled code, which forked workers then inherit.
    while todo:
        record = single.run(todo.popleft(), request, progress)
        yield record
        if workers > 1 and "error" not in record and not record.get("skipped"):
            break
    share = (request.max_memory or memory.machine_memory()) // max(workers, 1)
    while todo:
        try:
            yield from _pooled(todo, request, workers, share, progress)
        except BrokenExecutor:  # run the first alone, to see whether it was the cause
            suspect = deque([todo.popleft()])
            try:
                yield from _pooled(suspect, request, 1, share, progress)
            except BrokenExecutor:
                given = suspect[0].input
                problem = "its process was killed; check the file, and the memory that is free"
                yield records.started(given.path, given.page) | {"error": problem}


def _pooled(
    todo: deque[Job], request: Request, workers: int, share: int, progress: Progress
) -> Iterator[Record]:
    """A job leaves `todo` only once it has a record."""
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    alone = replace(request, settings=replace(request.settings, threads=1))
    pool = ProcessPoolExecutor(workers, context, _follow_parent)
    waiting: deque[Future[Record | None]] = deque()
    try:
        while todo:
            with _interrupt_deferred():
                while len(waiting) < min(_AHEAD * workers, len(todo)):
                    waiting.append(pool.submit(_run_if_small, todo[len(waiting)], alone, share))
                if (record := waiting.popleft().result()) is None:
                    wait(waiting)
            if record is None:
                record = single.run(todo[0], request, progress)
            todo.popleft()
            yield record
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _interrupt_deferred() -> Iterator[None]:
    """One that comes inside the pool's own code can leave a lock held. A second is not deferred."""
    is_main = threading.current_thread() is threading.main_thread()
    usual = {each: signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM) if is_main}
    heard: list[int] = []

    def note(number: int, _: object) -> None:
        heard.append(number)
        signal.signal(number, usual[signal.Signals(number)])

    for each in usual:
        signal.signal(each, note)
    try:
        yield
    finally:
        for each, handler in usual.items():
            signal.signal(each, handler)
        if heard:
            signal.raise_signal(heard[0])


def _run_if_small(job: Job, request: Request, share: int) -> Record | None:
    if job.problem or job.blockwise:
        return single.run(job, request) if job.problem else None
    try:
        with opened_input(job, request) as source:
            pixels, need = math.prod(source.extent), memory_needed(job, request, source)
    except FileProblem:
        pixels = need = 0
    return single.run(job, request) if pixels <= _SMALL and need <= share else None


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end when it does."""

    import multiprocessing

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=watch, daemon=True).start()
