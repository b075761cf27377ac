"""`bright-ridges:SIGMA`: how strongly a pixel lies on a bright line or sheet."""

from dataclasses import dataclass
from typing import ClassVar

from segfcm._steps.ridges import Ridges


@dataclass(frozen=True)
class BrightRidges(Ridges):
    dark: ClassVar[bool] = False


STEP = BrightRidges
