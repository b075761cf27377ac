"""`mix:WEIGHTS`: one channel, a weighted sum of all. By default it is their principal axis."""

from dataclasses import dataclass

import numpy as np

from segfcm._image.image import Image
from segfcm._image.sampling import sample_pixels
from segfcm._steps.pointwise import mapped
from segfcm._steps.step import FitContext, PerChannel, Transform, number, per_channel_numbers
from segfcm._text import rounded


@dataclass(frozen=True)
class Mix(Transform):
    weights: PerChannel = number(tuple)

    def is_valid(self) -> bool:
        return any(self.weights)

    def fit(self, image: Image, context: FitContext) -> "Mix":
        if not self.is_open:
            return self
        seen = sample_pixels(image).astype(float)
        seen -= seen.mean(axis=1, keepdims=True)
        axis = np.linalg.eigh(seen @ seen.T)[1][:, -1]
        weights = axis * np.sign(axis[abs(axis).argmax()]) * image.unit.min() / image.unit
        return Mix(per_channel_numbers(map(rounded, weights)))

    def apply(self, image: Image) -> Image:
        weights = np.broadcast_to(self.weights, image.channels) * image.unit
        unit = np.abs(weights).sum(keepdims=True)
        row = (weights / unit).astype(np.float32)
        origin = np.sum(weights / image.unit * image.origin, keepdims=True)
        return mapped(image, lambda values: np.einsum("c,cn->n", row, values)[None], unit, origin)


STEP = Mix
