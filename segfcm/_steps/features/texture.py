"""`texture:SIGMA:LEVELS:WEIGHTS`: the few mixtures of texture features in which classes differ."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy import float32 as f32

from segfcm._image.image import Array, Image, per_channel
from segfcm._image.mosaic import survey
from segfcm._image.sampling import sample_pixels
from segfcm._image.tiles import VOLUME_TILE_SIDE, map_placed_tiles
from segfcm._solver.discriminant import discriminant_axes
from segfcm._steps.features import filter_bank
from segfcm._steps.features.filter_bank import OCTAVES, Grid
from segfcm._steps.step import FitContext, Transform, number
from segfcm._text import Message, rounded
from segfcm._threads import one_blas_thread, parallel_map

_TILE_SIDES = {2: 1024, 3: VOLUME_TILE_SIDE}  # by rank
_SURVEY_PIXELS, _SURVEY_SIDES = 1 << 20, {2: 512, 3: 64}
_CELLS = 3000  # on which the classes are found
_FLOOR = 0.2  # of an octave's mean energy: below it, more or less is only noise
_SIGMAS, _USUAL_SIGMA = (4, 8, 16, 32), 11
_UNUSUAL_SIGMA_COST = 0.04  # of the clarity, for the square of its distance in octaves
_OUTPUT_BLUR = 0.75  # of the σ at which the classes are clearest; their axes need less
_BRIGHTNESS_AT_START = 0.3  # shading is smooth, and would pass for the clearest texture
_EDGE_VARIANCE = f32(0.5)  # of the image's variance: a stronger edge in brightness holds a border


@dataclass(frozen=True)
class TextureBank:
    """The filter bank for one kind of image.

    `levels` are in the input's units: the mean brightness, its deviation, and each octave's floor.
    """

    levels: tuple[float, ...]

    @classmethod
    def of(cls, image: Image) -> tuple["TextureBank", list[tuple[Grid, Array]]]:
        """The bank for a working copy, and the features of each of its frames."""
        gray = image.brightness()
        seen = sample_pixels(gray)
        mean, deviation = gray.to_input(seen.mean()).item(), (seen.std() or 1) * gray.unit.item()
        bank = cls(
            (rounded(mean, 12) if gray.origin.any() else rounded(mean, 4), rounded(deviation))
        )

        def measured(frame: int) -> tuple[Grid, Array, Array]:
            mask = None if image.mask is None else image.mask[frame]
            grid = Grid.of(image.shape[1:], (0, 0, 0), image.relative_spacing, mask)
            return grid, *bank.measured(image, image.values[:, frame], grid)

        frames = parallel_map(measured, range(image.shape[0]))
        inside = [energy[..., inside_cells(grid, energy)] for grid, energy, _ in frames]
        usual = np.concatenate(inside, axis=-1).mean(axis=(1, 2))
        floors = np.maximum(_FLOOR * usual, 1e-4) * bank.levels[1]
        bank = cls((*bank.levels, *map(rounded, floors)))
        return bank, [(grid, bank.joined(image.rank, *parts)) for grid, *parts in frames]

    def features(self, image: Image, values: Array, grid: Grid) -> Array:
        """(features, cells) of one of an image's tiles. The brightness comes last."""
        return self.joined(image.rank, *self.measured(image, values, grid))

    def measured(self, image: Image, values: Array, grid: Grid) -> tuple[Array, Array]:
        """The energies, and the features of color and brightness."""
        mean, deviation = self.levels[:2]
        slopes = (image.unit / image.channels / deviation).astype(f32)
        gray = np.einsum("c,czyx->zyx", np.broadcast_to(slopes, image.channels), values)
        gray = grid.padded(np.add(gray, f32((image.origin.mean() - mean) / deviation), out=gray))
        others: list[Array] = []
        if 1 < image.channels <= filter_bank.MOST_COLORS:
            white = abs(mean) + 2 * deviation
            cells = np.array([grid.means(grid.padded(channel)) for channel in values])
            light = cells * per_channel(image.unit / white, 4) + per_channel(
                image.origin / white, 4
            )
            others += filter_bank.color_features(light)
        others += filter_bank.brightness_features(grid, gray)
        return filter_bank.energies(grid, gray, image.rank), np.array(others)

    def joined(self, rank: int, energy: Array, others: Array) -> Array:
        floors = [floor / self.levels[1] for floor in self.levels[2:]]
        return np.array([*filter_bank.texture_features(energy, floors, rank), *others])


def inside_cells(grid: Grid, cells: Array) -> Array:
    """True for the cells that lie mostly inside the mask; for all it touches, if none does."""
    coverage = grid.coverage
    if coverage is None:
        return np.ones(cells.shape[-3:], bool)
    return np.asarray(coverage >= min(0.5, coverage.max() or 1))


@dataclass(frozen=True)
class Texture(Transform):
    """SIGMA is the blur of the features. WEIGHTS has a row for each channel of the result."""

    name = "texture"
    takes_first_numbers = True
    has_wide_tiles = True
    sigma: float = number()
    levels: tuple[float, ...] = number(list)
    weights: tuple[float, ...] = number(list)

    def is_valid(self) -> bool:
        has_levels = not self.levels or (
            len(self.levels) == 2 + OCTAVES and min(self.levels[1:]) > 0
        )
        return 1 <= self.sigma <= 100 and has_levels

    def fit(self, image: Image, context: FitContext) -> Self:
        if image.is_table:
            raise ValueError(Message("`transform=texture` needs an image; leave it out"))
        if not self.is_open:
            return self
        bank, frames = TextureBank.of(survey(image, _SURVEY_PIXELS, _SURVEY_SIDES[image.rank]))
        return self.fitted(bank, frames, context.classes)

    @one_blas_thread()
    def fitted(self, bank: TextureBank, frames: list[tuple[Grid, Array]], classes: int) -> Self:
        """With the blur at which the classes are clearest, and the axes along which they differ."""
        sigmas = (self.sigma / _OUTPUT_BLUR,) if self.sigma else _SIGMAS
        inside = np.flatnonzero(np.concatenate([inside_cells(*frame).ravel() for frame in frames]))
        chosen = inside[:: max(len(inside) // _CELLS, 1) | 1]

        def sampled(sigma: float) -> Array:
            blurred = [grid.blurred(cells, sigma).reshape(len(cells), -1) for grid, cells in frames]
            return np.concatenate(blurred, axis=1)[:, chosen].astype(float)

        blurs = [sigmas[0] / 2, *sigmas]
        samples, trials = parallel_map(sampled, blurs), []
        emphasis = np.r_[np.ones(len(samples[0]) - 1), _BRIGHTNESS_AT_START]
        for sigma, finer, points in zip(sigmas, samples, samples[1:], strict=False):
            axes, clarity = discriminant_axes(points, finer - points, emphasis, classes)
            cost = _UNUSUAL_SIGMA_COST * math.log2(sigma / _USUAL_SIGMA) ** 2
            trials.append((clarity - cost, sigma, axes))
        _, sigma, axes = max(trials, key=lambda trial: trial[0])
        weights = tuple((np.round(axes, 2) + 0.0).ravel().tolist())
        sigma = self.sigma or _OUTPUT_BLUR * sigma
        return replace(self, sigma=sigma, levels=bank.levels, weights=weights)

    def halo(self, image: Image) -> list[int]:
        reach = filter_bank.REACH + 3 * self.sigma + 12
        return [math.ceil(reach / step) for step in image.relative_spacing]

    def apply(self, image: Image) -> Image:
        bank, count = (
            TextureBank(self.levels),
            filter_bank.feature_count(image.rank, image.channels),
        )
        if len(self.weights) % count:
            raise ValueError(
                "its texture was fitted on an image with other channels or dimensions; "
                "fit it on images like this one"
            )

        def of_tile(values: Array, mask: Array | None, corner: Sequence[int]) -> Array:
            grid = Grid.of(values.shape[1:], corner, image.relative_spacing, mask)
            return self.of_features(grid, bank.features(image, values, grid))

        channels, side = len(self.weights) // count, _TILE_SIDES[image.rank]
        return image.in_new_units(
            map_placed_tiles(image, of_tile, self.halo(image), channels, side)
        )

    def of_features(self, grid: Grid, features: Array) -> Array:
        """The mixtures at each pixel, after a guided filter that keeps the brightness's edges."""
        axes = np.reshape(self.weights, (-1, len(features))).astype(f32)
        mixed = np.einsum("af,fzyx->azyx", axes, features)
        guide = grid.blurred(2 * features[-1], 2)
        mean, square = grid.blurred(np.array([guide, guide * guide]), self.sigma)
        smooth = grid.blurred(mixed, self.sigma)
        slope = grid.blurred(mixed * guide, self.sigma) - smooth * mean
        slope /= np.maximum(square - mean * mean, 0) + _EDGE_VARIANCE
        return grid.to_pixels(smooth + slope * (guide - mean))
