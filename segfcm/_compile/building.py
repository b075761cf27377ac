"""Making machine code on all cores: for a wheel, or for the cache."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from segfcm._compile import machine_code
from segfcm._compile.loop import Loop
from segfcm._plugins import load_module
from segfcm._threads import usable_cores

SWEEPS = ("_solver.loops.sweeps", "_solver.loops.lean_sweeps")
_FOR_SCRIBBLES = (
    "_steps.features.multiscale._differentiate",
    "_classify.nearness._scan",
    "_classify.learned._add_terms",
)
# Every `compiled` function, roughly the slowest to compile first.
ENTRY_POINTS = (
    *SWEEPS,
    "_steps.filters.tv._descend",
    "_solver.kmeans._lloyd",
    "_classify.reach._guide_plane",
    "_image.local._convolve_lines",
    "_image.local._extremes_along",
    "_image.local._extremes_across",
    "_image.reduction._average",
    "_steps.filters.impulse._clean",
    *_FOR_SCRIBBLES,
    "_solver.kmeans._assign",
    "_solver.loops.move_centers",
)
_RARELY_NEEDED = (SWEEPS[:1], _FOR_SCRIBBLES)
_MOST_WORKERS = 6  # each takes a second to start, and 200 MB


def loop_named(name: str) -> Loop:
    module, _, function = name.rpartition(".")
    return getattr(load_module(module), function)


def compile_missing(wanted: Loop) -> None:
    """With all others that are missing, but for the groups that most runs do not need."""
    loops = {name: loop_named(name) for name in ENTRY_POINTS}
    waiting = [group for group in _RARELY_NEEDED if wanted not in map(loops.get, group)]
    names = [name for name in loops if not any(name in group for group in waiting)]
    missing = [name for name in names if not machine_code.find(loops[name].symbol)]
    for name, data in compiled_files(missing, machine_code.levels()[:1]).items():
        machine_code.keep(name, data)


def compiled_files(names: Sequence[str], levels: Sequence[str]) -> dict[str, bytes]:
    """By their names. Levels after the first are made for the sweeps alone.

    The user's settings for Numba do not reach the workers.
    """
    settings = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA_")}
    settings |= {"NUMBA_OPT": "0", "OPENBLAS_NUM_THREADS": "1"}
    settings["PYTHONPATH"] = os.pathsep.join(
        [str(Path(__file__).parents[2]), *filter(None, sys.path)]
    )
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        words = [
            sys.executable,
            "-Pm",
            "segfcm._compile.compiler",
            folder,
            ",".join(levels),
            *names,
        ]
        workers, nowhere = [], subprocess.DEVNULL
        for _ in range(min(usable_cores(), _MOST_WORKERS, len(names))):
            worker = subprocess.Popen(
                words, env=settings, stdin=nowhere, stdout=nowhere, stderr=nowhere
            )
            workers.append(stack.enter_context(worker))
            stack.callback(worker.kill)
        for worker in workers:
            worker.wait()
        return {path.name: path.read_bytes() for path in Path(folder).glob("*.o")}
