"""`chroma:WHITE`: CIELAB's a and b, without its lightness."""

from dataclasses import dataclass

from segfcm._image.image import Array
from segfcm._steps.transforms.lab import Lab


@dataclass(frozen=True)
class Chroma(Lab):
    def kept(self, lab: Array) -> Array:
        return lab[1:]


STEP = Chroma
