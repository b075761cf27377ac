"""`frames`: even out the offset and gain of each time point, as under bleaching."""

from dataclasses import dataclass
from typing import ClassVar

from segfcm._steps.drift import DriftCorrection


@dataclass(frozen=True)
class Frames(DriftCorrection):
    axes: ClassVar[int] = 1


STEP = Frames
