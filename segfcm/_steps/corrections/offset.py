"""`offset:DEGREE`: subtract a polynomial that is fitted with the classes."""

from typing import ClassVar

from segfcm._steps.shading import ShadingCorrection


class Offset(ShadingCorrection):
    is_gain: ClassVar[bool] = False


STEP = Offset
