"""`chroma:WHITE`: CIELAB's a and b, without its lightness."""

from segfcm._image.image import Array
from segfcm._steps.transforms.lab import Lab


class Chroma(Lab):
    def kept(self, lab: Array) -> Array:
        return lab[1:]


STEP = Chroma
