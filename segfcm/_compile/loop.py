"""What is known of a compiled function without Numba: its source, signature and name on disk."""

import hashlib
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path
from typing import Any, get_args

import numpy as np

_COMPILER = [Path(__file__).with_name(name) for name in ("loop.py", "compiler.py", "arrays.py")]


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
    def kinds(self) -> list[Any]:
        """For each argument: its type; for an array, its dtype and rank."""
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
        sources = _digest(Path(self.function.__code__.co_filename), *_COMPILER)
        key = hashlib.sha256(ascii((sources, self.constants)).encode()).hexdigest()
        return f"{self.function.__name__.strip('_')}_{key[:24]}"


@cache
def _digest(*paths: Path) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


def prefetch(address: int | np.intp) -> None:
    """In compiled code, ask the processor to fetch an address. No address can make it fail."""
