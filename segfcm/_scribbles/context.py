"""What a pixel's wider surroundings are like, on coarse cells, and a regression on that.

A transformer sees all of its input at once, so no halo makes two tiles agree. Its windows therefore
overlap and fade into each other, and the whole image's extent alone says where they lie.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from segfcm._image.image import Array, Box, Image, per_channel
from segfcm._image.local import extreme
from segfcm._image.tiles import cell_means, interpolated, placed_in, tiles
from segfcm._scribbles.features import TILE_SIDES, Multiscale, in_one_unit
from segfcm._scribbles.networks import (
    DINOV2,
    PUBLISHED,
    RESNET,
    Dinov2,
    Published,
    ResNet,
    tensors_of,
)
from segfcm._steps.texture import OCTAVES, REACH, Grid, TextureBank, feature_count
from segfcm._threads import one_blas_thread, parallel_map, thread_count

# A saved model has a weight for each feature, so a change to any of this needs a new version.
_SIGMAS = {
    2: (3, 8, 20),
    3: (3, 8),
}  # by the number of axes; a wide halo costs far more in a volume
_FLOOR = 0.004  # of the brightness's range: less energy is only rounding


# A saved model has a weight for each feature, so a change to any of this needs a new version.
_PATCH, _CORE, _MARGIN = 16, 640, 32  # in pixels: a token; the most of a window's core; its rim
_BLOCKS = (6, 9)  # of DINOv2's twelve
_LAYERS = {RESNET: ((64, 4), (64, 4), (128, 8)), DINOV2: ((384, _PATCH),) * len(_BLOCKS)}
_MEAN, _DEVIATION = np.array([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]], f32)  # of ImageNet
_LIMITS = (-0.2, 1.2)  # from black (0) to white (1)
_OPPONENT_COLORS = np.array([[1, 0, -1], [-1, 2, -1]]) / np.sqrt([[2], [6]])


_SLACK = 4  # pixels
_WINDOWS_FOR_THREAD = 2  # at a time, since those that are in the cache take no time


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
        found = []
        places = places + [[part.start] for part in self.box]
        for layer, strides in zip(self.layers, self.strides, strict=True):
            cells = np.moveaxis(layer, 0, -1)
            taps = []
            for along, stride, size in zip(places, strides, layer.shape[1:], strict=True):
                place = ((along + 0.5) / stride - 0.5).clip(0, size - 1).astype(f32)
                before = place.astype(int)
                share = place % 1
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


@dataclass(frozen=True)
class TextureFeatures:
    """The texture step's filter bank, at several blurs."""

    name = "basic"
    networks: tuple[Published, ...] = ()

    def count(self, fine: Multiscale) -> int:
        each = feature_count(fine.ndim, len(fine.channel_weights))
        return len(_SIGMAS[fine.ndim]) * each

    def halo(self, image: Image) -> list[int]:
        reach = REACH + 3 * max(_SIGMAS[image.ndim]) + 8
        return [math.ceil(reach / step) for step in image.relative_spacing]

    def windows(self, image: Image) -> list[Window]:
        found = []
        side = TILE_SIDES[image.ndim]
        for box, outer, inner in tiles(image.shape, (1, side, side, side), self.halo(image)):
            shares = [np.zeros(part.stop - part.start, f32) for part in outer[1:]]
            for share, part in zip(shares, inner[1:], strict=True):
                share[part] = 1
            found.append(Window(box, outer, shares))
        return found

    def maps(self, fine: Multiscale, window: Image) -> Maps:
        exposure = fine.exposure
        window = in_one_unit(window, fine.channel_weights)
        assert exposure and window.placement
        middle = exposure.black + exposure.range / 2
        floors = [_FLOOR * exposure.range] * OCTAVES
        bank = TextureBank((middle, exposure.range / 4, *floors))
        mask = None if window.mask is None or window.mask.all() else window.mask[0]
        corner = window.placement.corners[0].tolist()
        grid = Grid.of(window.shape[1:], corner, window.relative_spacing, mask)

        def layers() -> list[Array]:
            features = bank.features(window, window.values[:, 0], grid)
            return [grid.blurred(features, sigma) for sigma in _SIGMAS[window.ndim]]

        found, variances = cached_layers(fine, (*corner, window.relative_spacing), window, layers)
        return Maps(found, [grid.strides] * len(found), grid.box, variances)


@dataclass(frozen=True)
class DeepFeatures:
    name = "deep"
    networks: tuple[Published, ...] = (RESNET, DINOV2)

    def load(self) -> None:
        """Download the weights if need be. Raises ValueError, with the way out."""
        for network in self.networks:
            tensors_of(network)

    def count(self, fine: Multiscale) -> int:
        return sum(size for network in self.networks for size, _ in _LAYERS[network])

    def halo(self, image: Image) -> list[int]:
        return [0, _CORE + 2 * _MARGIN, _CORE + 2 * _MARGIN]

    def windows(self, image: Image) -> list[Window]:
        self.load()  # before several threads ask for the weights
        placement = image.placed().placement
        found = []
        assert placement
        for frame, corner in enumerate(placement.corners.tolist()):
            down, across = (
                [*_spans(corner[axis], image.shape[axis + 1], placement.extent[axis])]
                for axis in (1, 2)
            )
            for z, y, x in itertools.product(range(image.shape[1]), down, across):
                plane = (slice(frame, frame + 1), slice(z, z + 1))
                shares = np.ones(1, f32)
                found.append(
                    Window((*plane, y[0], x[0]), (*plane, y[1], x[1]), [shares, y[2], x[2]])
                )
        return found

    def maps(self, fine: Multiscale, window: Image) -> Maps:
        assert window.placement
        along = list(zip(window.placement.corners[0, 1:].tolist(), window.shape[2:], strict=True))
        margins = [(at % _PATCH, -(at + size) % _PATCH) for at, size in along]
        box = [slice(0, 1), *(slice(at % _PATCH, at % _PATCH + size) for at, size in along)]
        window = in_one_unit(window, fine.channel_weights)

        def compute() -> list[Array]:
            return self._layers(np.pad(_as_picture(fine, window), [*margins, (0, 0)], "symmetric"))

        layers, variances = cached_layers(fine, (self, *margins), window, compute)
        strides = [(1, side, side) for network in self.networks for _, side in _LAYERS[network]]
        return Maps(layers, strides, box, variances)

    def _layers(self, picture: Array) -> list[Array]:
        found = []
        if RESNET in self.networks:
            stem, *stages = ResNet(tensors_of(RESNET)).stages(picture)
            found += [cell_means(stem, (2, 2, 1)), *stages]
        if DINOV2 in self.networks:
            blocks = itertools.islice(
                Dinov2(tensors_of(DINOV2)).blocks(picture, _PATCH), max(_BLOCKS)
            )
            found += [tokens for number, tokens in enumerate(blocks, 1) if number in _BLOCKS]
        return [np.moveaxis(layer, -1, 0)[:, None] for layer in found]


# In their methods, `fine` are the features of single pixels, whose exposure and colors they share.
ContextFeatures = TextureFeatures | DeepFeatures


def context_features(name: str, digests: Mapping[str, str]) -> ContextFeatures:
    """As a saved model names them."""
    for network, digest in digests.items():
        if network not in PUBLISHED or digest != PUBLISHED[network].sha256:
            raise ValueError(f"it names other weights of {network} than segfcm uses")
    if name == TextureFeatures.name:
        return TextureFeatures()
    return DeepFeatures(tuple(each for each in PUBLISHED.values() if each.name in digests))


def _spans(start: int, size: int, extent: int) -> Iterator[tuple[slice, slice, Array]]:
    """Along one axis, for the `size` pixels from `start`: each window's core, whole and shares."""
    patches = -(-extent // _PATCH)
    count = -(-extent // _CORE)
    cuts = [_PATCH * (patches * number // count) for number in range(count + 1)]
    for low, high in itertools.pairwise(cuts):
        first = max(low - _MARGIN, start)
        last = min(high + _MARGIN, start + size)
        if first >= last:
            continue
        places = np.arange(first, last) + 0.5
        shares = np.ones(last - first, f32)
        for is_shared, depth in ((low > 0, places - low), (high < extent, high - places)):
            if is_shared:
                shares *= np.sin(np.pi / 4 * (1 + np.minimum(depth / _MARGIN, 1))) ** 2
        core = slice(*(min(max(end - start, 0), size) for end in (low, high)))
        yield core, slice(first - start, last - start), shares


def _as_picture(fine: Multiscale, window: Image) -> Array:
    """(y, x, 3), as the networks were trained. Outside the mask it has the mean of the inside.

    Other channels than three become their brightness and their two main axes of color.
    """
    exposure = fine.exposure
    assert exposure
    light = window.values[:, 0, 0] * per_channel(window.unit / exposure.range, 3)
    light += per_channel((window.origin - exposure.black) / exposure.range, 3)
    mixing = np.eye(3)
    if window.channels != 3:
        axes = fine.colors[:2] - fine.colors[:2].mean(axis=1, keepdims=True)
        colors = axes.T @ _OPPONENT_COLORS[: len(axes)] * np.sqrt(3 / window.channels)
        mixing = 1 / window.channels + colors
    picture = np.tensordot(light, mixing.astype(f32), (0, 0)).clip(*_LIMITS)
    if window.mask is not None:
        picture[~window.mask[0, 0]] = picture[window.mask[0, 0]].mean(axis=0)
    return np.asarray((picture - _MEAN) / _DEVIATION)


@dataclass(frozen=True, eq=False)
class Context:
    """`weights` (features, k) and `bias` give log odds, which count `strength` times.

    Coarse cells cannot place a border. So each class takes its best odds within a few pixels,
    which leaves the border to the fine features.
    """

    features: TextureFeatures | DeepFeatures
    weights: Array
    bias: Array
    strength: float

    def halo(self, image: Image) -> list[int]:
        return self.features.halo(image)

    @one_blas_thread()
    def add_log_odds(self, fine: Multiscale, image: Image, odds: Array) -> None:
        """To `odds` (k, frames, z, y, x), in the same order for any number of threads."""
        placed = image.placed()
        windows = self.features.windows(image)
        if image.mask is not None:
            windows = [each for each in windows if image.mask[_counted(each)[0]].any()]
        step = _WINDOWS_FOR_THREAD * thread_count()
        for at in range(0, len(windows), step):
            some = windows[at : at + step]
            found = parallel_map(lambda window: self._of_window(fine, placed, window), some)
            for window, terms in zip(some, found, strict=True):
                odds[:, *_counted(window)[0]] += terms[:, None]

    def _of_window(self, fine: Multiscale, image: Image, window: Window) -> Array:
        maps = self.features.maps(fine, image.crop(window.outer))
        inner = _counted(window)[1]
        cells = maps.mixed(self.weights) + per_channel(self.bias, 4)
        cells -= cells.max(axis=0)
        cells -= np.log(np.exp(np.maximum(cells, -30)).sum(axis=0))
        radii = [int(stride >= _SLACK) for stride in maps.strides[0]]
        cells = extreme(cells, None, True, radii) * np.float32(self.strength)
        terms = interpolated(cells, maps.strides[0], placed_in(maps.box, inner))
        for axis, (shares, part) in enumerate(zip(window.shares, inner, strict=True)):
            if shares[part].min() < 1:
                terms *= per_channel(shares[part], 3 - axis)
        return terms


def _counted(window: Window) -> tuple[Box, Box]:
    """Where a window has a share: in the image, and in the window."""
    inner = [slice(at[0], at[-1] + 1) for at in map(np.flatnonzero, window.shares)]
    return (window.outer[0], *placed_in(window.outer[1:], inner)), tuple(inner)
