"""Hand the blocks to Dask: its local threads, or a running cluster."""

import logging
from collections.abc import Callable
from functools import partial
from itertools import count

import dask
from dask.callbacks import Callback

from segfcm._image.tiles import Tile
from segfcm._io.source import FileProblem
from segfcm._run import block_worker
from segfcm._run.block_worker import BlockRun
from segfcm._threads import Progress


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


def _on_cluster(todo: list[Tile], run: BlockRun, advance: Callable[[], None]) -> None:
    from distributed import Client, as_completed

    address = run.request.scheduler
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
        raise FileProblem("the workers wrote to another disk; give them the same files and paths")
