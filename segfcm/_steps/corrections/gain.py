"""`gain:DEGREE`: divide all channels by a polynomial that is fitted with the classes."""

from typing import ClassVar

from segfcm._steps.shading import ShadingCorrection


class Gain(ShadingCorrection):
    is_gain: ClassVar[bool] = True


STEP = Gain
