"""`slices`: even out the offset and gain of each slice of a volume."""

from typing import ClassVar

from segfcm._steps.drift import DriftCorrection


class Slices(DriftCorrection):
    axes: ClassVar[int] = 2


STEP = Slices
