"""Texture: a bank of filters, and the few mixtures of its features in which classes differ.

Each octave of a Gaussian pyramid is filtered with second differences along the axes and their
diagonals, in the manner of Laws (1980) and of Malik and Perona (1990).
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy import float32 as f32

from segfcm._fcm import kmeans, starts
from segfcm._image.blocks import survey
from segfcm._image.image import Array, Image, per_channel
from segfcm._image.local import gaussian_kernels, weighted_mean
from segfcm._image.pixels import sample_pixels
from segfcm._image.tiles import VOLUME_TILE_SIDE, cell_means, interpolated, map_placed_tiles
from segfcm._steps.step import FitContext, Transform, number
from segfcm._text import Message, rounded
from segfcm._threads import one_blas_thread, parallel_map

# A saved model has a weight for each feature, so a change to any of this needs a new version.
OCTAVES = 4
REACH = 20  # of the coarsest octave's filter, in the finest pixels
_CELL_OCTAVE = 2  # a cell is as large as a pixel of this octave
_DIAGONAL_GAIN = f32(0.6)  # its longer step would count for more
_SKEW_SIGMA, _SKEW_FLOOR = 4, f32(0.05)
_BRIGHTNESS_WEIGHT, _COLOR_WEIGHT = f32(0.5), f32(2)
MOST_COLORS = 8  # with more channels, only their mean is looked at
_ROUNDS = 3
_NOISE_SHRINKAGE, _CLASS_SHRINKAGE = 0.5, 0.1  # of a covariance, toward its mean variance


_TILE_SIDES = {2: 1024, 3: VOLUME_TILE_SIDE}  # by the number of axes
_SURVEY_PIXELS, _SURVEY_SIDES = 1 << 20, {2: 512, 3: 64}
_CELLS = 3000  # on which the classes are found
_FLOOR = 0.2  # of an octave's mean energy: below it, more or less is only noise
_SIGMAS, _USUAL_SIGMA = (4, 8, 16, 32), 11
_UNUSUAL_SIGMA_COST = 0.04  # of the clarity, for the square of its distance in octaves
_OUTPUT_BLUR = 0.75  # of the σ at which the classes are clearest; their axes need less
_BRIGHTNESS_AT_START = 0.3  # shading is smooth, and would pass for the clearest texture
_EDGE_VARIANCE = f32(0.5)  # of the image's variance: a stronger edge in brightness holds a border


@dataclass(frozen=True)
class Grid:
    """A tile that is padded to whole cells of every octave, so that all tiles share one grid.

    Attributes:
        spacing: The size of a pixel, in the finest.
        box: Where the tile lies in the padded one.
        inside: The padded mask as 0 and 1, if there is one.
    """

    spacing: Sequence[float]
    margins: list[tuple[int, int]]
    box: list[slice]
    inside: Array | None

    @classmethod
    def of(
        cls,
        shape: Sequence[int],
        corner: Sequence[int],
        spacing: Sequence[float],
        mask: Array | None,
    ) -> "Grid":
        along = list(zip(shape, corner, _strides(spacing, OCTAVES - 1), strict=True))
        margins = [(at % stride, -(at + size) % stride) for size, at, stride in along]
        box = [slice(at % stride, at % stride + size) for size, at, stride in along]
        inside = None if mask is None else np.pad(mask, margins, "edge").astype(f32)
        return cls(spacing, margins, box, inside)

    @property
    def strides(self) -> list[int]:
        return _strides(self.spacing, _CELL_OCTAVE)

    @property
    def coverage(self) -> Array | None:
        """The share of each cell that is inside the mask."""
        return None if self.inside is None else cell_means(self.inside, self.strides)

    def padded(self, values: Array) -> Array:
        return np.pad(values, self.margins, "symmetric") if np.any(self.margins) else values

    def means(self, padded: Array) -> Array:
        """For each cell, the mean of its pixels inside the mask."""
        if self.inside is None:
            return cell_means(padded, self.strides)
        return _ratio(cell_means(padded * self.inside, self.strides), self.coverage)

    def blurred(self, cells: Array, sigma: float) -> Array:
        """σ is in the finest pixels."""
        sizes = [step * stride for step, stride in zip(self.spacing, self.strides, strict=True)]
        kernels = gaussian_kernels(sigma, sizes)
        coverage = self.coverage
        if coverage is None:
            return weighted_mean(cells, None, kernels)
        return _ratio(*(weighted_mean(x, None, kernels) for x in (cells * coverage, coverage)))

    def to_pixels(self, cells: Array) -> Array:
        return interpolated(cells, self.strides, self.box)


def directions(ndim: int) -> list[tuple[int, ...]]:
    """Steps (z, y, x): along each axis, and then along both diagonals of each pair of axes."""
    axes = np.eye(3, dtype=int)[3 - ndim :]
    diagonals = [a + sign * b for a, b in itertools.combinations(axes, 2) for sign in (1, -1)]
    return [tuple(step.tolist()) for step in (*axes, *diagonals)]


def feature_count(ndim: int, channels: int) -> int:
    colors = channels if 1 < channels <= MOST_COLORS else 0
    return OCTAVES * (1 + ndim * (ndim - 1)) + colors + 2


def energies(grid: Grid, gray: Array, ndim: int) -> Array:
    """(octaves, directions, cells): the mean size of the second differences of a padded tile."""
    found = []
    inside = grid.inside
    for octave in range(OCTAVES):
        strides = _strides(grid.spacing, octave)
        if octave:
            gray, inside = _halved(gray, inside, _strides(grid.spacing, octave - 1), strides)
        # An axis whose pixels are far coarser than this octave cannot show it.
        is_seen = [step <= 1.5 * 2**octave for step in grid.spacing]
        pooling = [max(cell // own, 1) for cell, own in zip(grid.strides, strides, strict=True)]
        repeats = [max(own // cell, 1) for cell, own in zip(grid.strides, strides, strict=True)]
        cells = _octave_energies(gray, inside, directions(ndim), is_seen, pooling)
        for axis, count in enumerate(repeats, 1):
            cells = np.repeat(cells, count, axis) if count > 1 else cells
        found.append(cells)
    return np.array(found)


def _halved(
    gray: Array, inside: Array | None, before: list[int], after: list[int]
) -> tuple[Array, Array | None]:
    factors = [new // old for new, old in zip(after, before, strict=True)]
    kernels = [[1.0, 0.5][:factor] for factor in factors]
    if inside is None:
        return cell_means(weighted_mean(gray, None, kernels), factors), None
    sums, inside = (
        cell_means(weighted_mean(x, None, kernels), factors) for x in (gray * inside, inside)
    )
    return _ratio(sums, inside), inside


def _octave_energies(
    gray: Array,
    inside: Array | None,
    steps: list[tuple[int, ...]],
    is_seen: list[bool],
    pooling: list[int],
) -> Array:
    """A direction that cannot be seen gets the mean of the others."""
    margins = [(int(seen),) * 2 for seen in is_seen]
    padded = np.pad(gray, margins, "reflect")
    twice = gray + gray
    usable = None if inside is None else np.pad(inside > 0.25, margins, "edge")

    def shifted(values: Array, step: Sequence[int], sign: int) -> Array:
        starts = [int(seen) + sign * along for seen, along in zip(is_seen, step, strict=True)]
        return values[*(slice(at, at + size) for at, size in zip(starts, gray.shape, strict=True))]

    found = {}
    for step in steps:
        if all(seen or not along for seen, along in zip(is_seen, step, strict=True)):
            size = shifted(padded, step, 1) + shifted(padded, step, -1)
            np.abs(np.subtract(size, twice, out=size), out=size)
            if usable is None:
                cells = cell_means(size, pooling)
            else:
                valid = np.logical_and.reduce([shifted(usable, step, s) for s in (-1, 0, 1)])
                cells = _filled(
                    cell_means(size * valid, pooling), cell_means(valid * f32(1), pooling)
                )
            found[step] = cells * _DIAGONAL_GAIN if np.count_nonzero(step) > 1 else cells
    usual = np.mean([*found.values()] or [cell_means(0 * gray, pooling)], axis=0)
    return np.array([found.get(step, usual) for step in steps])


def _filled(sums: Array, weights: Array) -> Array:
    """Their ratio. A cell with no weight takes that of its neighbors."""
    wide = _ratio(*(weighted_mean(x, None, [[1.0, 0.5, 0.1]] * 3) for x in (sums, weights)))
    return np.where(weights > 0, _ratio(sums, weights), wide)


def texture_features(energy: Array, floors: Sequence[float], ndim: int) -> Iterator[Array]:
    """For each octave, the mean log energy, and how it differs between crossing directions."""
    pairs = list(itertools.combinations(range(ndim), 2))
    pairs += [(at, at + 1) for at in range(ndim, energy.shape[1], 2)]
    for octave, floor in zip(energy, floors, strict=True):
        logs = np.log(octave / f32(floor) + 1)  # log1p does not vectorize
        yield logs.mean(axis=0)
        yield from ((logs[a] - logs[b]) * f32(0.5) for a, b in pairs)


def color_features(light: Array) -> Iterator[Array]:
    """The chromaticity of the cells' channels, which are given as shares of white."""
    logs = np.log(np.maximum(light, 0) + f32(0.15))
    yield from (logs - logs.mean(axis=0)) * _COLOR_WEIGHT


def brightness_features(grid: Grid, gray: Array) -> Iterator[Array]:
    """The skewness and the mean of a padded tile whose deviation is about 1."""
    squares = gray * gray
    moments = np.array([grid.means(power) for power in (gray, squares, squares * gray)])
    mean, second, third = grid.blurred(moments, _SKEW_SIGMA)
    variance = np.maximum(second - mean * mean, 0) + _SKEW_FLOOR
    yield np.tanh(
        (third - 3 * mean * second + 2 * mean * mean * mean) / (2 * variance * np.sqrt(variance))
    )
    yield _BRIGHTNESS_WEIGHT * moments[0]


def _strides(spacing: Sequence[float], octave: int) -> list[int]:
    """For each axis, how many pixels make one of this octave."""
    return [
        1 if step == math.inf else 1 << max(octave - round(math.log2(step)), 0) for step in spacing
    ]


def _ratio(sums: Array, weights: Array | None) -> Array:
    return sums if weights is None else sums / (weights + f32(1e-9))


def discriminant_axes(
    points: Array, noise: Array, emphasis: Array, classes: int
) -> tuple[Array, float]:
    """Axes (k − 1, features) along which the classes of points (features, n) differ.

    k-means starts where the `noise` (features, n) is white, with each feature times its `emphasis`.
    Fisher's linear discriminants and the classes are then found in turns. The second result is
    the clarity: 1 if all points lie at their centers, and 0 if all lie on borders.
    """
    classes = min(max(classes, 2), points.shape[1])
    if classes < 2:
        return np.eye(1, len(points)), 0.0
    white = _whitening(noise, _NOISE_SHRINKAGE) * emphasis @ points
    start = starts.best_means(white, np.ones(white.shape[1]), classes, np.random.default_rng(0))
    labels = kmeans.nearest(white, start.centers)[0]
    for _ in range(_ROUNDS):
        members = labels == np.arange(classes)[:, None]
        centers = members @ points.T / np.maximum(members.sum(axis=1, keepdims=True), 1)
        whitening = _whitening(points - centers[labels].T, _CLASS_SHRINKAGE)
        centers = centers @ whitening.T
        labels = kmeans.nearest(whitening @ points, centers)[0]
    axes = np.linalg.svd(centers - centers.mean(axis=0), full_matrices=False)[2][: classes - 1]
    axes *= np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1), None])
    margins = kmeans.margins(axes @ whitening @ points, centers @ axes.T)
    return axes @ whitening, float(np.minimum(margins, 1).mean())


def _whitening(deviations: Array, shrinkage: float) -> Array:
    covariance = deviations @ deviations.T / deviations.shape[1]
    typical = np.trace(covariance) / len(covariance) + 1e-6
    shrunk = (1 - shrinkage) * covariance + shrinkage * typical * np.eye(len(covariance))
    return np.linalg.inv(np.linalg.cholesky(shrunk))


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
        mean = gray.to_input(seen.mean()).item()
        deviation = (seen.std() or 1) * gray.unit.item()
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
        return bank, [(grid, bank.joined(image.ndim, *parts)) for grid, *parts in frames]

    def features(self, image: Image, values: Array, grid: Grid) -> Array:
        """(features, cells) of one of an image's tiles. The brightness comes last."""
        return self.joined(image.ndim, *self.measured(image, values, grid))

    def measured(self, image: Image, values: Array, grid: Grid) -> tuple[Array, Array]:
        """The energies, and the features of color and brightness."""
        mean, deviation = self.levels[:2]
        slopes = (image.unit / image.channels / deviation).astype(f32)
        gray = np.einsum("c,czyx->zyx", np.broadcast_to(slopes, image.channels), values)
        gray = grid.padded(np.add(gray, f32((image.origin.mean() - mean) / deviation), out=gray))
        others: list[Array] = []
        if 1 < image.channels <= MOST_COLORS:
            white = abs(mean) + 2 * deviation
            cells = np.array([grid.means(grid.padded(channel)) for channel in values])
            light = cells * per_channel(image.unit / white, 4) + per_channel(
                image.origin / white, 4
            )
            others += color_features(light)
        others += brightness_features(grid, gray)
        return energies(grid, gray, image.ndim), np.array(others)

    def joined(self, ndim: int, energy: Array, others: Array) -> Array:
        floors = [floor / self.levels[1] for floor in self.levels[2:]]
        return np.array([*texture_features(energy, floors, ndim), *others])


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
        bank, frames = TextureBank.of(survey(image, _SURVEY_PIXELS, _SURVEY_SIDES[image.ndim]))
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
        samples = parallel_map(sampled, blurs)
        trials = []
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
        reach = REACH + 3 * self.sigma + 12
        return [math.ceil(reach / step) for step in image.relative_spacing]

    def apply(self, image: Image) -> Image:
        bank = TextureBank(self.levels)
        count = feature_count(image.ndim, image.channels)
        if len(self.weights) % count:
            raise ValueError(
                "its texture was fitted on an image with other channels or dimensions; "
                "fit it on images like this one"
            )

        def of_tile(values: Array, mask: Array | None, corner: Sequence[int]) -> Array:
            grid = Grid.of(values.shape[1:], corner, image.relative_spacing, mask)
            return self.of_features(grid, bank.features(image, values, grid))

        channels = len(self.weights) // count
        side = _TILE_SIDES[image.ndim]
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
