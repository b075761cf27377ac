"""Machine code on disk, which LLVM alone loads, in a tenth of Numba's time.

It is made for a level of processor. A file in the cache lies only where no other user can write,
and every file's checksum is verified.
"""

import hashlib
import os
import platform
import stat
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

BUILT = Path(__file__).with_name("built")  # in a wheel
CAN_COMPILE = sys.platform == "linux"  # elsewhere, what no wheel holds goes to Numba's own cache
# What each level of the x86-64 psABI adds to the one before.
_X86_LEVELS = {
    "x86-64-v2": "cx16 popcnt sahf sse3 sse4.1 sse4.2 ssse3",
    "x86-64-v3": "avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave",
    "x86-64-v4": "avx512bw avx512cd avx512dq avx512f avx512vl",
}
IS_X86 = platform.machine().lower() in ("x86_64", "amd64")

fresh: dict[str, bytes] = {}  # the files that were made for this process, by name
_addresses: dict[str, int] = {}


@cache
def levels() -> list[str]:
    """LLVM's names for those that this processor has, the highest first."""
    if not IS_X86:
        return ["generic"]
    import llvmlite.binding as llvm

    features = llvm.get_host_cpu_features()
    found = ["x86-64"]
    for level, needed in _X86_LEVELS.items():
        if not all(map(features.get, needed.split())):
            break
        found.insert(0, level)
    return found


def file_name(symbol: str, level: str) -> str:
    return f"{symbol}.{sys.platform}-{platform.machine()}.{level}.o"


def with_checksum(code: bytes) -> bytes:
    return hashlib.sha256(code).digest() + code


def find(symbol: str) -> bytes | None:
    """The best intact code that this processor can run."""
    for name in (file_name(symbol, level) for level in levels()):
        data = fresh.get(name) or _intact(BUILT / name)
        if not data and (folder := cache_folder()):
            data = _intact(folder / name)
        if data:
            return data[32:]
    return None


def _intact(path: Path) -> bytes | None:
    with suppress(OSError):
        if (data := path.read_bytes()) == with_checksum(data[32:]):
            return data
    return None


def address_of(symbol: str) -> int | None:
    if symbol not in _addresses and (code := find(symbol)):
        import llvmlite.binding as llvm

        engine = _engine()
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _addresses[symbol] = engine.get_function_address(symbol)
    return _addresses.get(symbol)


def keep(name: str, data: bytes) -> None:
    """In the cache, if it has room."""
    fresh[name] = data
    if folder := cache_folder():
        part = folder / f"{name}.{os.getpid()}.part"
        try:
            with suppress(OSError):
                part.write_bytes(data)
                part.replace(folder / name)
        finally:
            with suppress(OSError):
                part.unlink()


@cache
def cache_folder() -> Path | None:
    """The first of the usual places that is writable, and this user's alone."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    places = [Path(at, "segfcm") for at in (os.environ.get("NUMBA_CACHE_DIR"), home) if at]
    user = os.getuid() if hasattr(os, "getuid") else None  # on Windows, a home is private
    for place in (*places, None):
        with suppress(OSError):
            folder = place or Path(tempfile.gettempdir(), f"segfcm-cache-{user}")
            folder.mkdir(0o700, parents=True, exist_ok=True)
            found = folder.stat() if place else folder.lstat()
            is_private = user is None or (found.st_uid == user and not found.st_mode & 0o022)
            if stat.S_ISDIR(found.st_mode) and is_private and os.access(folder, os.W_OK):
                return folder
    return None


@cache
def _engine() -> Any:
    import llvmlite.binding as llvm

    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine(levels()[-1]))


def target_machine(level: str) -> Any:
    """As Numba sets it up for its own code, but with the widest vectors that the level has."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    reloc = "static" if IS_X86 else "default"
    features = "-prefer-256-bit" if level == "x86-64-v4" else ""
    return target.create_target_machine(level, features, 3, reloc, "jitdefault", jit=True)
