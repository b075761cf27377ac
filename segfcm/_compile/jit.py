"""The one way in which this package compiles a function.

A compiled function takes arrays, numbers and named tuples of numbers, and returns a number or
nothing. It allocates nothing, cannot raise, and calls only functions of its own file. Its code
comes from the wheel, or the cache, or is made in other processes; failing all that, Numba runs it.
"""

import ctypes
import os
import struct
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast

from segfcm._compile import machine_code
from segfcm._compile.loop import Loop

F = TypeVar("F", bound=Callable[..., Any])
_listeners: list[Callable[[], None]] = []
# A fork waits for this, since a child would find the locks of LLVM and Numba held for ever.
_preparing = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_preparing.acquire,
        after_in_parent=_preparing.release,
        after_in_child=_preparing.release,
    )


def compiled(function: F) -> F:
    """For a function that Python calls. It needs the annotations of `arrays`, and a row in
    `building.ENTRY_POINTS`.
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
                from segfcm._compile.building import compile_missing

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
        from segfcm._compile.compiler import dispatcher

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
