"""A thread pool for compiled functions that survives forks and concurrent callers."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import chain
from pathlib import Path
from threading import Lock
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")
Progress = Callable[[int, int], None] | None  # hears how much of how much is done

Mapper = Callable[[Callable[[Any], Any], Sequence[Any], int], Iterator[Any]]

_FEWEST_FOR_PROCESSES = 6  # items; for fewer, starting those costs more than it saves
_AT_ONCE = 16  # items between two signs of progress
_mapper = ContextVar[Mapper | None]("mapper", default=None)
_threads = ContextVar("threads", default=1)
_limiting_blas = Lock()  # a second caller would take the limit for the user's own, and restore it


@cache
def usable_cores() -> int:
    """The cores that this process may use, within its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return max(1, min(cores or 1, math.ceil(int(quota) / int(period))))
    except (OSError, ValueError):
        return cores or 1


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="segfcm")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


@cache
def _keep_freed_tiles() -> None:
    """Once glibc has seen a large block freed, it reuses smaller ones and does not map them anew.

    Fresh pages for each tile's temporary arrays would cost as much as the work on them.
    """
    bytes(31 << 20)  # it heeds none above 32 MiB


@contextmanager
def thread_limit(threads: int | None) -> Iterator[None]:
    """Let `parallel_map` use this many threads, or all usable cores, within the context."""
    _keep_freed_tiles()
    token = _threads.set(threads or usable_cores())
    try:
        yield
    finally:
        _threads.reset(token)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS's threads go on spinning after a small product, on the cores that ours need next."""
    with ExitStack() as stack:
        if _limiting_blas.acquire(blocking=False):
            stack.callback(_limiting_blas.release)
            stack.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        yield


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def thread_count() -> int:
    """The threads that `parallel_map` may use here: 1 outside `thread_limit`, and in a worker."""
    return _threads.get()


def parallel_map(work: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """`work` on each item, with the results in order."""
    if thread_count() == 1 or len(items) < 2:
        return [work(item) for item in items]
    futures = list[Future[R]]()
    try:
        futures += (_pool(thread_count()).submit(work, item) for item in items)
        wait(futures, return_when=FIRST_EXCEPTION)  # waking for each would take the workers' GIL
        return [future.result() for future in futures]
    finally:
        for future in futures:
            future.cancel()


@contextmanager
def with_processes(mapper: Mapper) -> Iterator[None]:
    """Let `python_map` use this, which runs work in so many processes, within the context."""
    token = _mapper.set(mapper)
    try:
        yield
    finally:
        _mapper.reset(token)


def python_map(work: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """`parallel_map` for work on small arrays, where threads would wait for the interpreter.

    Where processes may be used, the results have to be picklable, and `work` can change nothing.
    """
    if (mapper := _mapper.get()) and thread_count() > 1 and len(items) >= _FEWEST_FOR_PROCESSES:
        return mapper(work, items, thread_count())
    parts = (items[at : at + _AT_ONCE] for at in range(0, len(items), _AT_ONCE))
    return chain.from_iterable(parallel_map(work, part) for part in parts)
