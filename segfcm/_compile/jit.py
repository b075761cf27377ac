"""The one way in which this package compiles a function. Numba is imported only to compile.

A compiled function takes arrays, numbers and named tuples of numbers, and returns a number or
nothing. It allocates nothing, cannot raise, and calls only functions of its own file.
"""

import ctypes
import hashlib
import os
import struct
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numpy as np

from segfcm._compile import machine_code

F = TypeVar("F", bound=Callable[..., Any])
Kinds = tuple[Any, ...]  # for each argument: its type; for an array, its dtype and rank

# Sums vectorize only with `reassoc`, and divisions only with NumPy's error model. Without the
# runtime (`_nrt`), slices cost no atomic reference counts.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "_nrt": False,
}
_NO_WRAPPERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_KEEPS_CODE = sys.platform == "linux"  # elsewhere, Numba's own cache serves
_compiling = threading.Lock()
_listeners: list[Callable[[], None]] = []


def compiled(function: F) -> F:
    """Compile, on its first call, a function that Python calls."""
    return cast(F, _Loop(function, {}))


def helper(function: F) -> F:
    """Compile a function that only other compiled functions call."""
    return cast(F, _Loop(function, {"forceinline": True}))


def formula(function: F) -> F:
    """Like `helper`, for scalar arithmetic whose order of operations must be kept."""
    return cast(F, _Loop(function, {"forceinline": True, "fastmath": {"contract"}}))


def with_constants(function: F, **constants: object) -> F:
    """A `compiled` function with other values for some of its file's constants."""
    return cast(F, _Loop(cast(_Loop, function).function, {}, constants))


def prefetch(address: int | np.intp) -> None:
    """In compiled code, ask the processor to fetch an address. No address can make it fail."""


@contextmanager
def on_first_compilation(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once if anything is compiled, and not just loaded, in this context."""
    _listeners.append(announce)
    try:
        yield
    finally:
        _listeners[:] = [other for other in _listeners if other is not announce]


class _Loop:
    """A function, and its machine code for each kind of arguments that it has met."""

    def __init__(self, function: Any, options: dict[str, Any], constants: Any = None) -> None:
        self.function, self.options, self._constants = function, options, constants or {}
        self._entries: dict[Kinds, tuple[Any, struct.Struct]] = {}
        self._dispatcher: Any = None

    def __call__(self, *arguments: Any) -> Any:
        if self._dispatcher:
            return self._dispatcher(*arguments)
        kinds, words = list[Any](), list[Any]()
        for value in arguments:
            if isinstance(value, np.ndarray):
                if not value.flags.c_contiguous:
                    raise TypeError(f"{self.function.__name__} needs contiguous arrays")
                kinds.append((value.dtype, value.ndim))
                words += value.ctypes.data, *value.shape
            else:
                kinds.append(type(value))
                words += value if isinstance(value, tuple) else (value,)
        if not (found := self._entries.get(key := tuple(kinds)) or self._prepare(key)):
            return self._dispatcher(*arguments)
        packed = found[1].pack(*words)
        return found[0](packed, packed, packed)

    def _prepare(self, kinds: Kinds) -> tuple[Any, struct.Struct] | None:
        """Load the code, or make and keep it. None if Numba's dispatcher has to do the work."""
        with _compiling:
            folder, name = machine_code.cache_folder(), self.function.__name__
            if not (_KEEPS_CODE and folder):
                self._dispatcher = self._dispatcher or self._with_numba_cache(folder)
                return None
            if kinds not in self._entries:
                call, layout = _unpacking(kinds)
                stamp = _stamp(self.function.__code__.co_filename), name, call, self._constants
                path = folder / f"{name.strip('_')}-{_digest(ascii(stamp).encode())[:32]}.o"
                address = machine_code.load(path) or self._compile(call, path)
                result: Any = {int: ctypes.c_int64, float: ctypes.c_double}.get(self._result)
                entry = ctypes.CFUNCTYPE(result, *[ctypes.c_char_p] * 3)(address)
                self._entries[kinds] = entry, struct.Struct(layout)
            return self._entries[kinds]

    @property
    def _result(self) -> Any:
        return self.function.__annotations__["return"]

    def _compile(self, call: str, path: Path) -> int:
        """The address of a C function that unpacks the arguments and calls this one."""
        _announce()
        import numba
        from numba import types

        # Inlined by Numba, the function goes through LLVM once, and not again with each caller.
        scope = self._scope(inline="always") | {"np": np, "carray": _array_view()}
        exec(f"def entry(p, i, x):\n    return {self.function.__name__}({call})", scope)
        result = {int: types.int64, float: types.float64}.get(self._result, types.void)
        views = map(types.CPointer, (types.voidptr, types.int64, types.float64))
        entry = numba.cfunc(result(*views), **_OPTIONS)(scope["entry"])
        _made.append(entry)
        machine_code.store(path, entry.inspect_llvm(), entry.native_name)
        return machine_code.load(path) or entry.address

    def _scope(self, **more: Any) -> dict[str, Any]:
        """The names of the function's file, with Numba's functions in place of ours."""
        import numba

        scope = self.function.__globals__ | self._constants
        for name, value in list(scope.items()):
            if isinstance(value, _Loop):
                copy = FunctionType(value.function.__code__, scope)
                copy.__qualname__ += "".join(f"_{each}" for each in self._constants.values())
                own = more if value.function is self.function else {}
                options = _OPTIONS | _NO_WRAPPERS | value.options | own
                scope[name] = numba.njit(**options)(copy)
            elif value is prefetch:
                scope[name] = _prefetch_intrinsic()
        return scope

    def _with_numba_cache(self, folder: Path | None) -> Any:
        import numba

        _announce_numba()
        usual, called = numba.config.CACHE_DIR, {"nogil": True, "no_cpython_wrapper": False}
        try:
            numba.config.CACHE_DIR = str(folder or usual)
            return self._scope(**called, cache=True)[self.function.__name__]
        except RuntimeError:  # no folder is writable
            return self._scope(**called)[self.function.__name__]
        finally:
            numba.config.CACHE_DIR = usual


_made: list[Any] = []  # code that could not be stored lives for as long as its `cfunc`


def _unpacking(kinds: Kinds) -> tuple[str, str]:
    """The arguments as source text, and the `struct` layout of the words that they come from.

    The words are seen as pointers `p`, integers `i` and floats `x`.
    """
    layout: list[str] = []

    def text(kind: Any) -> str:
        at = len(layout)
        if isinstance(kind, tuple):
            layout.extend("Q" + "q" * kind[1])
            shape = "".join(f"i[{at + 1 + axis}], " for axis in range(kind[1]))
            return (
                f"carray(p[{at}], ({shape}), np.{kind[0].type.__name__.replace('bool', 'bool_')})"
            )
        if issubclass(kind, tuple):
            return f"{kind.__name__}({', '.join(map(text, kind.__annotations__.values()))})"
        is_whole = issubclass(kind, int | np.integer)
        layout.append("q" if is_whole else "d")
        return f"i[{at}]" if is_whole else f"np.{np.dtype(kind)}(x[{at}])"

    return ", ".join(map(text, kinds)), "=" + "".join(layout)


@cache
def _stamp(source: str) -> str:
    """It changes with the source, the compilers, their settings and the processor."""
    numba = Path(getattr(find_spec("numba"), "origin", "")).with_name("_version.py")
    files = (Path(source), Path(__file__), Path(machine_code.__file__), numba)
    settings = [item for item in os.environ.items() if item[0].startswith("NUMBA_")]
    others = machine_code.host(), sorted(i for i in settings if i[0] != "NUMBA_CACHE_DIR")
    return _digest(b"".join(f.read_bytes() for f in files if f.exists()) + ascii(others).encode())


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _announce() -> None:
    while _listeners:
        _listeners.pop()()


@cache
def _announce_numba() -> None:
    from numba.core import event

    class Listener(event.Listener):
        def on_start(self, _: object) -> None:
            _announce()

        def on_end(self, _: object) -> None:
            """Only the start is of interest."""

    event.register("numba:compile", Listener())


@cache
def _array_view() -> Any:
    """`numba.carray`, for code that has no runtime."""
    import numba

    view = lambda pointer, shape, dtype: numba.carray(pointer, shape, dtype)  # noqa: E731
    return numba.njit(_nrt=True, forceinline=True, **_NO_WRAPPERS)(view)


@cache
def _prefetch_intrinsic() -> Any:
    from llvmlite import ir
    from numba import types
    from numba.extending import intrinsic

    def emit(context: Any, builder: Any, signature: object, arguments: Any) -> None:
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        fetch = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(fetch, [builder.inttoptr(arguments[0], pointer), word(0), word(2), word(1)])

    return intrinsic(lambda _, address: (types.void(types.intp), emit))
