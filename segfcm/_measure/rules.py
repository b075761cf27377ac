"""What makes an object. This module imports no SciPy."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Rules:
    """The flags of `measure`, in the order in which they apply."""

    split: bool = False
    fill_holes: bool = False
    min_size: int | Literal["auto"] | None = None
    grow: int = 0
    drop_border: bool = False
    ring: bool = False
