"""`bright:WINDOW:LEVEL`: subtract the ground behind bright objects, a gray opening."""

from dataclasses import dataclass
from typing import ClassVar

from segfcm._steps.ground import GroundCorrection


@dataclass(frozen=True)
class Bright(GroundCorrection):
    dark_objects: ClassVar[bool] = False


STEP = Bright
