"""What is known of a compiled function without Numba: its source, signature and name on disk."""

import hashlib
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, get_args

import numpy as np

_COMPILER = [Path(__file__).with_name(name) for name in ("loop.py", "compiler.py")]
SWEEPS = ("_fcm.sweep.sweeps", "_fcm.sweep.lean_sweeps")
# A wheel has these for each level of processor.
HOTTEST = (*SWEEPS, "_steps.smoothing._descend", "_fcm.reach._guide_plane")


# Annotations that give a compiled function its one signature. All arrays are contiguous.
Float1D = Annotated[np.ndarray, np.float32, 1]
Float2D = Annotated[np.ndarray, np.float32, 2]
Float3D = Annotated[np.ndarray, np.float32, 3]
Float4D = Annotated[np.ndarray, np.float32, 4]
Double1D = Annotated[np.ndarray, np.float64, 1]
Double2D = Annotated[np.ndarray, np.float64, 2]
Double3D = Annotated[np.ndarray, np.float64, 3]
Byte1D = Annotated[np.ndarray, np.uint8, 1]
Byte2D = Annotated[np.ndarray, np.uint8, 2]
Byte3D = Annotated[np.ndarray, np.uint8, 3]
Bool1D = Annotated[np.ndarray, np.bool_, 1]
Sign1D = Annotated[np.ndarray, np.int8, 1]
Label1D = Annotated[np.ndarray, np.int32, 1]
Index1D = Annotated[np.ndarray, np.int64, 1]


@dataclass(eq=False)
class Loop:
    """`options` are Numba's. `constants` stand in for those of the function's file."""

    function: Any
    options: dict[str, Any] = field(default_factory=dict)
    constants: dict[str, Any] = field(default_factory=dict)

    @property
    def result(self) -> Any:
        return self.function.__annotations__["return"]

    @cached_property
    def files(self) -> dict[str, dict[str, Any]]:
        """The globals of its file, and of each one whose helpers it can reach, by path."""
        found = dict[str, dict[str, Any]]()
        todo = [self.function]
        for function in todo:
            if (path := function.__code__.co_filename) not in found:
                found[path] = function.__globals__
                todo += [each.function for each in found[path].values() if isinstance(each, Loop)]
        return found

    @cached_property
    def kinds(self) -> list[Any]:
        """For each argument: its type; for an array, its dtype and ndim."""
        hints = (hint for name, hint in self.function.__annotations__.items() if name != "return")
        return [
            (np.dtype(more[0]), more[1]) if (more := get_args(hint)[1:]) else hint for hint in hints
        ]

    @cached_property
    def unpacking(self) -> tuple[str, str]:
        """The arguments as source text, and the `struct` layout of the words that they come from.

        The words are seen as pointers `p`, integers `i` and floats `x`.
        """
        layout: list[str] = []

        def text(kind: Any) -> str:
            at = len(layout)
            if isinstance(kind, tuple):
                layout.extend("Q" + "q" * kind[1])
                shape = "".join(f"i[{at + 1 + axis}], " for axis in range(kind[1]))
                return f"carray(p[{at}], ({shape}), np.{kind[0].name.replace('bool', 'bool_')})"
            if issubclass(kind, tuple):
                return f"{kind.__name__}({', '.join(map(text, kind.__annotations__.values()))})"
            layout.append("q" if kind is int else "d")
            return f"i[{at}]" if kind is int else f"np.{np.dtype(kind)}(x[{at}])"

        return ", ".join(map(text, self.kinds)), "=" + "".join(layout)

    @cached_property
    def symbol(self) -> str:
        """It changes with the source, so no code is ever stale."""
        sources = _digest(*map(Path, self.files), *_COMPILER)
        key = hashlib.sha256(ascii((sources, self.constants)).encode()).hexdigest()
        return f"{self.function.__name__.strip('_')}_{key[:24]}"


@cache
def _digest(*paths: Path) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


def prefetch(address: int | np.intp) -> None:
    """In compiled code, ask the processor to fetch an address. No address can make it fail."""


def loop_named(name: str) -> Loop:
    module, _, function = name.rpartition(".")
    return getattr(import_module(f"segfcm.{module}"), function)
