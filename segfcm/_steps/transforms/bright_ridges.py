"""`bright-ridges:SIGMA`: how strongly a pixel lies on a bright line or sheet."""

from typing import ClassVar

from segfcm._steps.ridges import Ridges


class BrightRidges(Ridges):
    dark: ClassVar[bool] = False


STEP = BrightRidges
