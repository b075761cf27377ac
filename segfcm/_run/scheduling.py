"""Hand blocks or files to Dask: its local threads, or a running cluster."""

import logging
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

import dask
from dask.callbacks import Callback

from segfcm._image.tiles import Tile
from segfcm._io.source import FileProblem
from segfcm._run import block_worker, records
from segfcm._run.block_worker import BlockRun
from segfcm._run.jobs import Job, Request
from segfcm._run.records import Record
from segfcm._threads import Progress

_AHEAD = 8  # files in waiting, for each thread of the cluster
_OTHER_DISK = "the workers wrote to another disk; give them the same files and paths"


def run_blocks(
    todo: list[Tile], run: BlockRun, threads: int, total: int, progress: Progress
) -> None:
    done = count(total - len(todo) + 1)

    def advance(*_: object) -> None:
        if progress:
            progress(next(done), total)

    if run.request.scheduler:
        _on_cluster(todo, run, advance)
    else:
        tasks = [
            dask.delayed(partial(block_worker.solve, block, run), pure=False)() for block in todo
        ]
        with Callback(posttask=advance):
            dask.compute(*tasks, scheduler="threads", num_workers=threads)


def run_jobs(
    run: Callable[[Job, Request], Record], jobs: Sequence[Job], request: Request
) -> Iterator[Record]:
    """Whole files on a cluster's workers, with their records in order."""
    alone = replace(request, scheduler=None, settings=replace(request.settings, threads=1))
    with _client(request.scheduler) as client:
        waiting: deque[Any] = deque()
        for at, job in enumerate(jobs):
            ahead = _AHEAD * max(sum(client.nthreads().values()), 1)
            for later in jobs[at + len(waiting) : at + ahead]:
                waiting.append(client.submit(partial(run, later.absolute(), alone), pure=False))
            yield _record_of(job, waiting.popleft())


def _record_of(job: Job, future: Any) -> Record:
    """With the paths as the user gave them."""
    from distributed import KilledWorker

    record = records.started(job.input.path, job.input.page)
    try:
        found: Record = future.result()
    except KilledWorker:
        return record | {"error": "each worker that took it died; check the file, and their memory"}
    if "error" in found:
        return found | record
    if not os.path.exists(job.output):
        raise FileProblem(_OTHER_DISK)
    return found | record | {"output": str(job.output)}


def _on_cluster(todo: list[Tile], run: BlockRun, advance: Callable[[], None]) -> None:
    from distributed import as_completed

    with _client(run.request.scheduler) as client:
        futures = [
            client.submit(partial(block_worker.solve, block, run), pure=False, retries=1)
            for block in todo
        ]
        for future in as_completed(futures, loop=client.loop):
            if future.status == "error" or future.cancelled():
                future.result()
            future.release()
            advance()
    if not all(run.receipt(block.box).exists() for block in todo):
        raise FileProblem(_OTHER_DISK)


@contextmanager
def _client(address: str | None) -> Iterator[Any]:
    from distributed import Client

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, KeyError, TypeError):
        raise FileProblem(
            f"no Dask scheduler answers at {address}; start one, or leave --scheduler out"
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise FileProblem(f"the cluster at {address} has no worker; start one") from None
        yield client
