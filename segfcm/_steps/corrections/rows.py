"""`rows`: even out the offset and gain of each row, and their tilt, as a scanning probe needs."""

import dataclasses
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from segfcm._diagnostics.drift import row_tilt
from segfcm._image.image import Image
from segfcm._steps.drift import DriftCorrection
from segfcm._steps.shading import without_field
from segfcm._steps.step import FitContext


@dataclass(frozen=True)
class Rows(DriftCorrection):
    """`tilt` is in the input's units for each pixel along x, and is fitted to each image."""

    axes: ClassVar[int] = 3
    tilt: float = dataclasses.field(default=0.0, compare=False)

    def fit(self, image: Image, context: FitContext) -> Self:
        if self.levels:
            return self
        gray = image.brightness()
        tilted = replace(self, tilt=row_tilt(gray) * float(gray.unit[0]))
        return DriftCorrection.fit(tilted, tilted._untilted(image), context)

    def apply(self, image: Image) -> Image:
        return super().apply(self._untilted(image))

    def _untilted(self, image: Image) -> Image:
        starts = image.placement.corners[:, 2, None] if image.placement else 0
        ramps = self.tilt * (starts + np.arange(image.shape[3]) - (image.extent[2] - 1) / 2)
        return without_field(image, np.atleast_2d(ramps)[:, None, None].astype(np.float32), False)


STEP = Rows
