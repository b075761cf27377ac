"""The one way in which this package compiles a function.

Numba's cache is keyed on the file of the function that Python calls, so compiled functions that
call each other stay in one file, and a change to the options below needs the `__pycache__`
folders deleted.
"""

import os
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

# Sums vectorize only with `reassoc`, and divisions only with NumPy's error model. Without the
# runtime (`_nrt`), slices cost no atomic reference counts; callers pass in every buffer.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


def helper(function: F) -> F:
    """Compile a function that only other compiled functions call."""
    return cast(F, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


def formula(function: F) -> F:
    """Like `helper`, for scalar arithmetic whose order of operations must be kept."""
    options = _OPTIONS | {"fastmath": {"contract"}}
    return cast(F, numba.njit(no_cpython_wrapper=True, forceinline=True, **options)(function))


def compiled(function: F) -> F:
    """Compile a function that Python calls, cached on disk wherever a folder is writable."""
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # neither the install nor the home folder is writable
        pass
    usual = numba.config.CACHE_DIR
    try:
        numba.config.CACHE_DIR = _private_temporary_folder()
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except (OSError, RuntimeError):
        return cast(F, numba.njit(**_OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = usual


@contextmanager
def on_first_compilation(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` once if anything is compiled, and not just loaded, in this context."""

    class Listener(event.Listener):
        heard = False

        def on_start(self, _: object) -> None:
            if not self.heard:
                self.heard = True
                announce()

        def on_end(self, _: object) -> None:
            """Only the start is of interest."""

    with event.install_listener("numba:compile", Listener()):
        yield


def _private_temporary_folder() -> str:
    """A cache holds code, so it must be a folder that no other user can have prepared."""
    if not hasattr(os, "getuid"):
        raise PermissionError("the owner of a folder cannot be checked here")
    folder = os.path.join(tempfile.gettempdir(), f"segfcm-cache-{os.getuid()}")
    os.makedirs(folder, mode=0o700, exist_ok=True)
    found = os.lstat(folder)
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o077:
        raise PermissionError(folder)
    return folder
