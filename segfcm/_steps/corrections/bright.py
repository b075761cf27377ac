"""`bright:WINDOW:LEVEL`: subtract the ground behind bright objects, a gray opening."""

from typing import ClassVar

from segfcm._steps.ground import GroundCorrection


class Bright(GroundCorrection):
    dark_objects: ClassVar[bool] = False


STEP = Bright
