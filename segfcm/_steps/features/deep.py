"""`--features deep`: context features from pretrained networks, slice by slice.

A transformer sees all of its input at once, so no halo makes two tiles agree. Its windows therefore
overlap and fade into each other, and the whole image's extent alone says where they lie.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy import float32 as f32

from segfcm._image.grid import cell_means
from segfcm._image.image import Array, Image, per_channel
from segfcm._networks.dinov2 import Dinov2
from segfcm._networks.resnet import ResNet
from segfcm._networks.weights import DINOV2, RESNET, Published, tensors_of
from segfcm._steps.features.context import Maps, Window, cached_layers
from segfcm._steps.features.multiscale import Multiscale, in_one_unit

# A saved model has a weight for each feature, so a change to any of this needs a new version.
_PATCH, _CORE, _MARGIN = 16, 640, 32  # in pixels: a token; the most of a window's core; its rim
_BLOCKS = (6, 9)  # of DINOv2's twelve
_LAYERS = {RESNET: ((64, 4), (64, 4), (128, 8)), DINOV2: ((384, _PATCH),) * len(_BLOCKS)}
_MEAN, _DEVIATION = np.array([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]], f32)  # of ImageNet
_LIMITS = (-0.2, 1.2)  # from black (0) to white (1)
_OPPONENT_COLORS = np.array([[1, 0, -1], [-1, 2, -1]]) / np.sqrt([[2], [6]])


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
        placement, found = image.placed().placement, []
        assert placement
        for frame, corner in enumerate(placement.corners.tolist()):
            down, across = (
                [*_spans(corner[axis], image.shape[axis + 1], placement.extent[axis])]
                for axis in (1, 2)
            )
            for z, y, x in itertools.product(range(image.shape[1]), down, across):
                plane, shares = (slice(frame, frame + 1), slice(z, z + 1)), np.ones(1, f32)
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


def _spans(start: int, size: int, extent: int) -> Iterator[tuple[slice, slice, Array]]:
    """Along one axis, for the `size` pixels from `start`: each window's core, whole and shares."""
    patches, count = -(-extent // _PATCH), -(-extent // _CORE)
    cuts = [_PATCH * (patches * number // count) for number in range(count + 1)]
    for low, high in itertools.pairwise(cuts):
        first, last = max(low - _MARGIN, start), min(high + _MARGIN, start + size)
        if first >= last:
            continue
        places, shares = np.arange(first, last) + 0.5, np.ones(last - first, f32)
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
