"""Machine code that is kept on disk, and loaded with LLVM alone, in a tenth of Numba's time.

A file holds code, so it lies only where no other user can write, and its checksum is verified.
"""

import ctypes
import hashlib
import os
import re
import stat
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

# What Numba calls to raise an exception or free an array, which compiled code here never does.
_ERROR_PATHS = re.compile(r"(?m)^declare (.* @(?:numba_|NRT_|_?Py)\w+\(.*\)).*$")


@cache
def host() -> tuple[str, ...]:
    """What code must have been made for, to run here."""
    features = llvm.get_host_cpu_features().flatten()
    return llvmlite.__version__, llvm.get_process_triple(), llvm.get_host_cpu_name(), features


@cache
def cache_folder() -> Path | None:
    """The first of the usual places that is this user's alone, and writable."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    places = [Path(at, "segfcm") for at in (os.environ.get("NUMBA_CACHE_DIR"), home) if at]
    for place in (*places, None):
        with suppress(OSError, AttributeError):  # Windows has no owners of this kind
            folder = place or Path(tempfile.gettempdir(), f"segfcm-cache-{os.getuid()}")
            folder.mkdir(0o700, parents=True, exist_ok=True)
            found = folder.stat() if place else folder.lstat()
            is_own = stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid()
            if is_own and not found.st_mode & 0o022 and os.access(folder, os.W_OK):
                return folder
    return None


def store(path: Path, module_text: str, entry: str) -> None:
    """Keep the code of an LLVM module, unless it needs more than the C library."""
    trap = r"define internal \1 {\n  call void @llvm.trap()\n  unreachable\n}"
    module = llvm.parse_assembly(_ERROR_PATHS.sub(trap, module_text))
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != entry:
            value.linkage = "internal"  # so that one engine can hold all the files
    module.get_function(entry).name = path.stem
    needed = [v.name for v in (*module.functions, *module.global_variables) if v.is_declaration]
    if not all(name.startswith("llvm.") or hasattr(ctypes.CDLL(None), name) for name in needed):
        return
    code = _machine().emit_object(module)
    with suppress(OSError):
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".part", delete=False) as file:
            file.write(hashlib.sha256(code).digest() + code)
        os.replace(file.name, path)


def load(path: Path) -> int | None:
    """The address of the function that `store` kept; None if its file is missing or damaged."""
    try:
        data = path.read_bytes()
    except OSError:
        return None
    if hashlib.sha256(data[32:]).digest() != data[:32]:
        return None
    engine = _engine()
    engine.add_object_file(llvm.ObjectFileRef.from_data(data[32:]))
    engine.finalize_object()
    return engine.get_function_address(path.stem) or None


@cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())


def _machine() -> Any:
    """As Numba sets it up for its own code."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    _, triple, cpu, features = host()
    target = llvm.Target.from_triple(triple)
    reloc = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(cpu, features, 3, reloc, "jitdefault", jit=True)
