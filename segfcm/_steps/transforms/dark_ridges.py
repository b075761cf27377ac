"""`dark-ridges:SIGMA`: how strongly a pixel lies on a dark line or sheet."""

from typing import ClassVar

from segfcm._steps.ridges import Ridges


class DarkRidges(Ridges):
    dark: ClassVar[bool] = True


STEP = DarkRidges
