"""Context features: what a pixel's wider surroundings are like, on grids of coarse cells."""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy import float32 as f32

from segfcm._image.grid import interpolated
from segfcm._image.image import Array, Box, Image
from segfcm._image.tiles import tiles
from segfcm._steps.features import filter_bank
from segfcm._steps.features.filter_bank import OCTAVES, Grid
from segfcm._steps.features.multiscale import Multiscale, in_one_unit
from segfcm._steps.features.step import TILE_SIDES
from segfcm._steps.features.texture import TextureBank

# A saved model has a weight for each feature, so a change to any of this needs a new version.
_SIGMAS = {2: (3, 8, 20), 3: (3, 8)}  # by rank; a wide halo costs far more in a volume
_FLOOR = 0.004  # of the brightness's range: less energy is only rounding


class Window(NamedTuple):
    """The features of `outer` are computed together, and the pixels of `core` are trained on them.

    `shares` has, for z, y and x, how much the window counts at each place of `outer`.
    """

    core: Box
    outer: Box
    shares: Sequence[Array]


@dataclass(frozen=True)
class Maps:
    """A window's features, as layers (features, z, y, x) of cells, the finest first.

    Attributes:
        strides: For each layer, the pixels of a cell along z, y and x.
        box: Where the window's pixels lie among those of the cells.
        variances: Gives those of the features.
    """

    layers: Sequence[Array]
    strides: Sequence[Sequence[int]]
    box: Sequence[slice]
    variances: Callable[[], Array]

    def at(self, places: Array) -> Array:
        """(n, features) for places (3, n) in the window, linearly between the cells' middles."""
        found, places = [], places + [[part.start] for part in self.box]
        for layer, strides in zip(self.layers, self.strides, strict=True):
            cells, taps = np.moveaxis(layer, 0, -1), []
            for along, stride, size in zip(places, strides, layer.shape[1:], strict=True):
                place = ((along + 0.5) / stride - 0.5).clip(0, size - 1).astype(f32)
                before, share = place.astype(int), place % 1
                pair = (before, 1 - share), (np.minimum(before + 1, size - 1), share)
                taps.append(pair[: 1 + (stride > 1)])
            corners = itertools.product(*taps)
            found.append(
                sum(cells[z, y, x] * (a * b * c)[:, None] for (z, a), (y, b), (x, c) in corners)
            )
        return np.hstack(found)

    def mixed(self, weights: Array) -> Array:
        """(k, z, y, x) on the finest cells, for weights (features, k)."""
        finest = [slice(0, size) for size in self.layers[0].shape[1:]]
        parts = np.split(weights.astype(f32), np.cumsum([len(layer) for layer in self.layers]))
        total = np.zeros((weights.shape[1], *self.layers[0].shape[1:]), f32)
        for layer, strides, part in zip(self.layers, self.strides, parts, strict=False):
            cells = np.moveaxis(np.moveaxis(layer, 0, -1) @ part, -1, 0)
            total += interpolated(cells, np.floor_divide(strides, self.strides[0]).tolist(), finest)
        return total


def cached_layers(
    fine: Multiscale, key: Hashable, window: Image, compute: Callable[[], list[Array]]
) -> tuple[list[Array], Callable[[], Array]]:
    """A window's layers, and what gives their variances. `key` holds all else that they need."""
    inputs = window.values, window.mask, window.unit, window.origin, fine.colors
    layers = fine.cache.get((key, fine.exposure), inputs, compute)

    def variances() -> list[Array]:
        return [layer[:, :, ::2, ::2].var(axis=(1, 2, 3)) for layer in layers]

    return layers, lambda: np.concatenate(fine.cache.get(key, [layers[-1]], variances))


class ContextFeatures(Protocol):
    """`fine` are the features of single pixels, whose exposure and colors these share."""

    @property
    def name(self) -> str: ...

    def count(self, fine: Multiscale) -> int: ...

    def halo(self, image: Image) -> list[int]: ...

    def windows(self, image: Image) -> list[Window]: ...

    def maps(self, fine: Multiscale, window: Image) -> Maps:
        """Of a part of one frame, which knows its place."""


@dataclass(frozen=True)
class TextureFeatures:
    """The texture step's filter bank, at several blurs."""

    name = "basic"

    def count(self, fine: Multiscale) -> int:
        each = filter_bank.feature_count(fine.rank, len(fine.channel_weights))
        return len(_SIGMAS[fine.rank]) * each

    def halo(self, image: Image) -> list[int]:
        reach = filter_bank.REACH + 3 * max(_SIGMAS[image.rank]) + 8
        return [math.ceil(reach / step) for step in image.relative_spacing]

    def windows(self, image: Image) -> list[Window]:
        found, side = [], TILE_SIDES[image.rank]
        for box, outer, inner in tiles(image.shape, (1, side, side, side), self.halo(image)):
            shares = [np.zeros(part.stop - part.start, f32) for part in outer[1:]]
            for share, part in zip(shares, inner[1:], strict=True):
                share[part] = 1
            found.append(Window(box, outer, shares))
        return found

    def maps(self, fine: Multiscale, window: Image) -> Maps:
        exposure, window = fine.exposure, in_one_unit(window, fine.channel_weights)
        assert exposure and window.placement
        middle, floors = exposure.black + exposure.range / 2, [_FLOOR * exposure.range] * OCTAVES
        bank = TextureBank((middle, exposure.range / 4, *floors))
        mask = None if window.mask is None or window.mask.all() else window.mask[0]
        corner = window.placement.corners[0].tolist()
        grid = Grid.of(window.shape[1:], corner, window.relative_spacing, mask)

        def layers() -> list[Array]:
            features = bank.features(window, window.values[:, 0], grid)
            return [grid.blurred(features, sigma) for sigma in _SIGMAS[window.rank]]

        found, variances = cached_layers(fine, (*corner, window.relative_spacing), window, layers)
        return Maps(found, [grid.strides] * len(found), grid.box, variances)
