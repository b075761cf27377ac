"""The one way in which this package compiles a function.

A compiled function takes arrays, numbers and named tuples of numbers, and returns a number or
nothing. It allocates nothing, cannot raise, and calls only other compiled functions. Its code
comes from the wheel, or the cache, or is made in other processes; failing all that, Numba runs it.
"""

import ctypes
import os
import struct
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

from segfcm._jit import machine_code
from segfcm._jit.loop import HOTTEST, SWEEPS, Loop, loop_named
from segfcm._threads import usable_cores

F = TypeVar("F", bound=Callable[..., Any])
_listeners: list[Callable[[], None]] = []
# A fork waits for this, since a child would find the locks of LLVM and Numba held for ever.
_preparing = threading.RLock()


_FOR_SCRIBBLES = (
    "_scribbles.features._differentiate",
    "_scribbles.geodesics._scan",
    "_scribbles.classifier._add_terms",
)
_FOR_OBJECTS = (
    "_count.features._add_up",
    "_measure.splitting._flood",
    "_measure.outlines._measure_hulls",
    "_measure.distances._lower_envelopes",
    "_measure.distances._along_first_axis",
    "_count.features._count_in_ellipses",
    "_measure.outlines._add_exits",
    "_count.selection._take",
)
# Every `compiled` function, roughly the slowest to compile first.
ENTRY_POINTS = (
    *HOTTEST,
    "_fcm.kmeans._lloyd",
    "_image.local._convolve_lines",
    "_image.local._extremes_along",
    "_image.local._extremes_across",
    "_image.thumbnail._average",
    "_steps.outliers._clean",
    *_FOR_SCRIBBLES,
    *_FOR_OBJECTS,
    "_steps.borders._move",
    "_auto.preconditions._squared_lengths",
    "_fcm.kmeans._assign",
    "_fcm.sweep.update_centers",
)
_RARELY_NEEDED = (SWEEPS[:1], _FOR_SCRIBBLES, _FOR_OBJECTS)
_MOST_WORKERS = 6  # each takes a second to start, and 200 MB


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_preparing.acquire,
        after_in_parent=_preparing.release,
        after_in_child=_preparing.release,
    )


def compiled(function: F) -> F:
    """For a function that Python calls. It needs the annotations of `loop`, and a row in
    `ENTRY_POINTS`.
    """
    return cast(F, _Callable(function))


def helper(function: F) -> F:
    """For a function that only other compiled functions call."""
    return cast(F, Loop(function, {"forceinline": True}))


def formula(function: F) -> F:
    """Like `helper`, for scalar arithmetic whose order of operations must be kept."""
    return cast(F, Loop(function, {"forceinline": True, "fastmath": {"contract"}}))


def with_constants(function: F, **constants: object) -> F:
    """A `compiled` function with other values for some of its file's constants."""
    return cast(F, _Callable(cast(Loop, function).function, {}, constants))


@contextmanager
def on_first_compilation(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once if anything is compiled, and not just loaded, in this context."""
    _listeners.append(announce)
    try:
        yield
    finally:
        _listeners[:] = [other for other in _listeners if other is not announce]


def _announce() -> None:
    while _listeners:
        _listeners.pop()()


class _Callable(Loop):
    _run: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        if not self._run:
            with _preparing:
                self._run = self._run or self._machine_code() or self._dispatcher()
        return self._run(*arguments)

    def _machine_code(self) -> Callable[..., Any] | None:
        with suppress(Exception):  # whatever llvmlite or the system refuses
            address = machine_code.address_of(self.symbol)
            if not address and machine_code.CAN_COMPILE:
                _announce()
                compile_missing(self)
                address = machine_code.address_of(self.symbol)
            if address:
                self._layout = struct.Struct(self.unpacking[1])
                result: Any = {int: ctypes.c_int64, float: ctypes.c_double}.get(self.result)
                self._entry = ctypes.CFUNCTYPE(result, *[ctypes.c_char_p] * 3)(address)
                return self._call_entry
        return None

    def _dispatcher(self) -> Callable[..., Any]:
        from segfcm._jit.compiler import dispatcher

        return dispatcher(self, machine_code.cache_folder(), _announce)

    def _call_entry(self, *arguments: Any) -> Any:
        words = list[Any]()
        for value, kind in zip(arguments, self.kinds, strict=True):
            if type(kind) is not tuple:
                words += value if isinstance(value, tuple) else (value,)
            elif kind == (value.dtype, value.ndim) and value.flags.c_contiguous:
                words += value.ctypes.data, *value.shape
            else:
                raise TypeError(f"{self.function.__name__} needs a contiguous array of {kind}")
        packed = self._layout.pack(*words)
        return self._entry(packed, packed, packed)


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
            "segfcm._jit.compiler",
            folder,
            ",".join(levels),
            *names,
        ]
        workers = []
        nowhere = subprocess.DEVNULL
        for _ in range(min(usable_cores(), _MOST_WORKERS, len(names))):
            worker = subprocess.Popen(
                words, env=settings, stdin=nowhere, stdout=nowhere, stderr=nowhere
            )
            workers.append(stack.enter_context(worker))
            stack.callback(worker.kill)
        for worker in workers:
            worker.wait()
        return {path.name: path.read_bytes() for path in Path(folder).glob("*.o")}
