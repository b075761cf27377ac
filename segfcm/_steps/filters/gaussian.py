"""`gaussian:SIGMA`: a blur, with σ in the finest pixels."""

from dataclasses import dataclass
from functools import partial

from segfcm._image.image import Image
from segfcm._image.local import gaussian_kernels, weighted_mean
from segfcm._image.tiles import map_tiles
from segfcm._steps.step import Filter, FitContext, number

WIDEST = 50  # the work grows with σ, and a wider blur leaves nothing to segment


@dataclass(frozen=True)
class Gaussian(Filter):
    sigma: float = number()

    def is_valid(self) -> bool:
        return 0 < self.sigma <= WIDEST

    def fit(self, image: Image, context: FitContext) -> "Gaussian":
        return Gaussian(1.0) if self.is_open else self

    def apply(self, image: Image) -> Image:
        blur = partial(weighted_mean, kernels=gaussian_kernels(self.sigma, image.relative_spacing))
        return image.with_values(map_tiles(image, blur, self.halo(image)))

    def halo(self, image: Image) -> list[int]:
        return [len(kernel) - 1 for kernel in gaussian_kernels(self.sigma, image.relative_spacing)]


STEP = Gaussian
