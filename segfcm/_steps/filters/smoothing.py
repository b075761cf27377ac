"""Filters that average over a fixed window."""

from dataclasses import dataclass
from functools import partial

from segfcm._image.image import Array, Image
from segfcm._image.local import (
    gaussian_kernels,
    local_mean,
    median_of,
    shifted_views,
    weighted_mean,
)
from segfcm._image.tiles import map_tiles
from segfcm._steps.step import Filter, FitContext, number

WIDEST = 50  # the work grows with σ, and a wider blur leaves nothing to segment


class Mean(Filter):
    """`mean`: the mean over a 3×3 window."""

    name = "mean"

    def apply(self, image: Image) -> Image:
        mean = partial(local_mean, radii=image.window_radii)
        return image.with_values(map_tiles(image, mean, self.halo(image)))

    def halo(self, image: Image) -> tuple[int, ...]:
        return image.window_radii


class Median(Filter):
    """`median`: the median over a 3×3 window."""

    name = "median"

    def apply(self, image: Image) -> Image:
        def median(values: Array, mask: Array | None) -> Array:
            return median_of(shifted_views(values, mask, image.window_radii))

        return image.with_values(map_tiles(image, median, self.halo(image)))

    def halo(self, image: Image) -> tuple[int, ...]:
        return image.window_radii


@dataclass(frozen=True)
class Gaussian(Filter):
    """`gaussian:SIGMA`: a blur, with σ in the finest pixels."""

    name = "gaussian"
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
