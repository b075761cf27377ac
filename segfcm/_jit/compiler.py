"""From a `Loop` to machine code, with Numba.

`python -m segfcm._jit.compiler FOLDER LEVEL,... NAME...` is one of several workers. Numba only
translates there, and LLVM then optimizes each entry point once, with all its helpers inlined.
"""

import ctypes
import gc
import os
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from segfcm._jit import machine_code
from segfcm._jit.loop import HOTTEST, Loop, loop_named, prefetch

# Sums vectorize only with `reassoc`, and divisions only with NumPy's error model. Without the
# runtime (`_nrt`), slices cost no atomic reference counts.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "_nrt": False,
}
_NO_WRAPPERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# What Numba calls to raise an exception or free an array, which compiled code here never does.
_ERROR_PATHS = re.compile(r"(?m)^declare (.* @(?:numba_|NRT_|_?Py)\w+\(.*\)).*$")


def dispatcher(loop: Loop, folder: Path | None, announce: Callable[[], None]) -> Any:
    """Numba's own, compiled already, with its cache in `folder` unless that fails."""
    if numba.config.DISABLE_JIT:
        return _function(loop)
    usual = numba.config.CACHE_DIR
    called = {"nogil": True, "no_cpython_wrapper": False}
    signature = tuple(map(_numba_type, loop.kinds))
    with suppress(Exception):  # no folder is writable, or a file in it is damaged
        try:
            numba.config.CACHE_DIR = str(folder or usual)
            found = _function(loop, **called, cache=True)
        finally:
            numba.config.CACHE_DIR = usual
        with numba.core.event.install_timer("numba:compile", lambda _: announce()):
            return _only_for(found, signature)
    announce()
    return _only_for(_function(loop, **called), signature)


def _only_for(function: Any, signature: tuple[Any, ...]) -> Any:
    function.compile(signature)
    function.disable_compile()
    return function


def _numba_type(kind: Any) -> Any:
    if isinstance(kind, tuple):
        return types.Array(numba.from_dtype(kind[0]), kind[1], "C")
    if issubclass(kind, tuple):
        return numba.typeof(kind(*(each() for each in kind.__annotations__.values())))
    return numba.typeof(kind())


def _function(loop: Loop, **more: Any) -> Any:
    """Numba's function, among Numba's versions of the others in the files that it calls."""
    scopes = {name: scope | loop.constants for name, scope in loop.files.items()}
    made: dict[Any, Any] = {prefetch: prefetch if numba.config.DISABLE_JIT else _prefetch}
    for scope in scopes.values():
        for name, value in list(scope.items()):
            if isinstance(value, Loop) and (function := value.function) not in made:
                copy = FunctionType(function.__code__, scopes[function.__code__.co_filename])
                copy.__qualname__ += "".join(f"_{each}" for each in loop.constants.values())
                own = more if function is loop.function else {}
                made[function] = numba.njit(**_OPTIONS | _NO_WRAPPERS | value.options | own)(copy)
            if isinstance(value, Loop) or value is prefetch:
                scope[name] = made[getattr(value, "function", value)]
    return made[loop.function]


@intrinsic
def _prefetch(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: object, arguments: Any) -> None:
        pointer = ir.IntType(8).as_pointer()
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        fetch = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(fetch, [builder.inttoptr(arguments[0], pointer), word(0), word(2), word(1)])

    return types.void(types.intp), emit


@cache
def _array_view() -> Any:
    """`numba.carray`, for code that has no runtime."""
    view = lambda pointer, shape, dtype: numba.carray(pointer, shape, dtype)  # noqa: E731
    return numba.njit(_nrt=True, forceinline=True, **_NO_WRAPPERS)(view)


def _module_of(loop: Loop) -> Any:
    """LLVM's, whose one visible function unpacks the arguments and calls the loop."""
    scope = loop.function.__globals__ | {"np": np, "carray": _array_view()}
    scope["loop"] = _function(loop, forceinline=True)
    exec(f"def entry(p, i, x):\n    return loop({loop.unpacking[0]})", scope)
    result = {int: types.int64, float: types.float64}.get(loop.result, types.void)
    views = map(types.CPointer, (types.voidptr, types.int64, types.float64))
    entry = numba.cfunc(result(*views), **_OPTIONS)(scope["entry"])
    trap = r"define internal \1 {\n  call void @llvm.trap()\n  unreachable\n}"
    module = llvm.parse_assembly(_ERROR_PATHS.sub(trap, entry.inspect_llvm()))
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != entry.native_name:
            value.linkage = "internal"  # so that one engine can hold all the files
    module.get_function(entry.native_name).name = loop.symbol
    return module


def _object_code(module: Any, level: str) -> bytes | None:
    """None if it needs more than the C library."""
    machine = machine_code.target_machine(level)
    tuning = llvm.create_pipeline_tuning_options(3)
    tuning.loop_vectorization = True
    tuning.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    needed = [v.name for v in (*module.functions, *module.global_variables) if v.is_declaration]
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    is_enough = all(name.startswith("llvm.") or hasattr(library, name) for name in needed)
    return machine.emit_object(module) if is_enough else None


def _work(folder: Path, levels: list[str], names: list[str]) -> None:
    gc.disable()
    for name in names:
        try:
            (folder / name).mkdir()
        except FileExistsError:  # another worker has taken it
            continue
        module = _module_of(loop := loop_named(name))
        for level in levels if name in HOTTEST else levels[:1]:
            if code := _object_code(module.clone(), level):
                path = folder / machine_code.file_name(loop.symbol, level)
                path.write_bytes(machine_code.with_checksum(code))


if __name__ == "__main__":
    _work(Path(sys.argv[1]), sys.argv[2].split(","), sys.argv[3:])
    os._exit(0)  # freeing all that Numba made would take half a second
