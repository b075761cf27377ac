"""`dark:WINDOW:LEVEL`: divide by the ground behind dark objects, a gray closing."""

from dataclasses import dataclass
from typing import ClassVar

from segfcm._steps.ground import GroundCorrection


@dataclass(frozen=True)
class Dark(GroundCorrection):
    dark_objects: ClassVar[bool] = True


STEP = Dark
