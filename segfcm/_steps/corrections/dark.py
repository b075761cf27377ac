"""`dark:WINDOW:LEVEL`: divide by the ground behind dark objects, a gray closing."""

from typing import ClassVar

from segfcm._steps.ground import GroundCorrection


class Dark(GroundCorrection):
    dark_objects: ClassVar[bool] = True


STEP = Dark
