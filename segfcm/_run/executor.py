"""Where work runs side by side: in threads, in processes or on a Dask cluster."""

import logging
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from segfcm._io.formats import require_large_extra
from segfcm._threads import parallel_map, thread_limit

T = TypeVar("T")
R = TypeVar("R")

_AHEAD = 4  # items in waiting, for each worker
_MOST_ON_WINDOWS = 61  # processes for which it can wait at once
_PARTS_FOR_EACH = 16  # forked process, into which its items are divided
_inherited: Callable[[Any], Any] | None = None
_FIRST_WORKER_SECONDS, _NEW_WORKER_SECONDS = 60, 15


class ClusterLost(ValueError):
    """A cluster's scheduler, or its last worker, is gone."""


@dataclass(frozen=True)
class Workers:
    """`check` raises if the work can no longer finish."""

    executor: Executor
    count: int
    check: Callable[[], None] = lambda: None

    def finished(self, work: Callable[[T], R], items: Iterable[T]) -> Iterator[Future[R]]:
        """A future for each item, in their order, once it is done."""
        todo = iter(items)
        waiting = deque[Future[R]]()
        while True:
            self.check()
            with _interrupt_deferred():
                for item in islice(todo, _AHEAD * self.count - len(waiting)):
                    waiting.append(self.executor.submit(partial(work, item)))
                if not waiting:
                    return
                is_done = bool(wait([waiting[0]], timeout=0.5).done)
            if is_done:
                if waiting[0].cancelled() or waiting[0].exception():
                    self.check()
                yield waiting.popleft()


@contextmanager
def threads(count: int) -> Iterator[Workers]:
    pool = ThreadPoolExecutor(count)
    try:
        yield Workers(pool, count)
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def processes(count: int) -> Iterator[Workers]:
    """On Linux they are forked, and inherit the compiled code that is loaded."""
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    count = min(count, _MOST_ON_WINDOWS) if sys.platform == "win32" else count
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    pool = ProcessPoolExecutor(count, context, _follow_parent)
    try:
        yield Workers(pool, count)
    finally:
        pool.shutdown(cancel_futures=True)


def in_forks(work: Callable[[T], R], items: Sequence[T], count: int) -> Iterator[R]:
    """`work` on each item in forked processes, which inherit it.

    A server's thread does not fork, since its siblings may hold locks. If a process dies, the rest
    of the work is done here.
    """
    global _inherited
    done = 0
    if sys.platform == "linux" and threading.current_thread() is threading.main_thread():
        _inherited = work
        size = 1 + len(items) // (_PARTS_FOR_EACH * count)
        parts = [items[at : at + size] for at in range(0, len(items), size)]
        try:
            with suppress(BrokenExecutor), processes(count) as workers:
                for future in workers.finished(_inherited_work, parts):
                    results = future.result()
                    done += len(results)
                    yield from results
        finally:
            _inherited = None
    yield from parallel_map(work, items[done:])


def _inherited_work(items: Sequence[Any]) -> list[Any]:
    assert _inherited
    with thread_limit(1):
        return [_inherited(item) for item in items]


@contextmanager
def cluster(address: str) -> Iterator[Workers]:
    require_large_extra("dask", "distributed", needed_by="--scheduler")
    from distributed import Client

    for name in ("distributed", "tornado", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, KeyError, TypeError):
        raise ValueError(
            f"no Dask scheduler answers at {address}; start one, or leave --scheduler out"
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
        except TimeoutError:
            raise ValueError(f"the cluster at {address} has no worker; start one") from None
        count = sum(client.nthreads().values())
        yield Workers(client.get_executor(pure=False), count, _Watch(client, address))


class _Watch:
    """Raises ClusterLost once the scheduler is gone, or has had no worker for a while."""

    def __init__(self, client: Any, address: str) -> None:
        self._client = client
        self._address = address
        self._last_seen = time.monotonic()

    def __call__(self) -> None:
        lost = None
        try:
            if self._client.status != "running":
                lost = "its scheduler"
            elif self._client.nthreads():
                self._last_seen = time.monotonic()
            elif time.monotonic() - self._last_seen > _NEW_WORKER_SECONDS:
                lost = "its last worker"
        except Exception:  # a broken connection has many names
            lost = "its scheduler"
        if lost:
            raise ClusterLost(
                f"the cluster at {self._address} has lost {lost}; what is done is kept, so start "
                "it again, and run this again with --skip-existing"
            )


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
