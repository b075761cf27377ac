"""`frames`: even out the offset and gain of each time point, as under bleaching."""

from typing import ClassVar

from segfcm._steps.drift import DriftCorrection


class Frames(DriftCorrection):
    axes: ClassVar[int] = 1


STEP = Frames
