"""The stem and first two stages of ResNet-18 (He et al. 2016), with timm's names for weights."""

from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

Array = np.ndarray
_EPSILON = 1e-5
_ROWS = 16  # of a convolution's result at a time, so that its windows stay in the cache


class ResNet:
    def __init__(self, tensors: Mapping[str, Array]) -> None:
        self._layers = {}
        for name in (key.removesuffix(".running_var") for key in tensors if "running_var" in key):
            convolution = name.replace("bn", "conv").replace("downsample.1", "downsample.0")
            gain = tensors[f"{name}.weight"] / np.sqrt(tensors[f"{name}.running_var"] + _EPSILON)
            bias = tensors[f"{name}.bias"] - gain * tensors[f"{name}.running_mean"]
            kernel = tensors[f"{convolution}.weight"].transpose(2, 3, 1, 0) * gain
            self._layers[convolution] = np.ascontiguousarray(kernel), bias

    def stages(self, picture: Array) -> list[Array]:
        """From a normalized picture (y, x, 3): maps (y, x, n) at 1/2, 1/4 and 1/8 of its size."""
        stem = _rectified(self._convolved(picture, "conv1", 2))
        padded = np.pad(stem, [(1, 1), (1, 1), (0, 0)])
        rows = np.maximum(np.maximum(padded[:-2:2], padded[1:-1:2]), padded[2::2])
        pooled = np.maximum(np.maximum(rows[:, :-2:2], rows[:, 1:-1:2]), rows[:, 2::2])
        first = self._block(self._block(pooled, "layer1.0"), "layer1.1")
        return [stem, first, self._block(self._block(first, "layer2.0", 2), "layer2.1")]

    def _block(self, maps: Array, name: str, stride: int = 1) -> Array:
        inner = _rectified(self._convolved(maps, f"{name}.conv1", stride))
        result = self._convolved(inner, f"{name}.conv2", 1)
        result += maps if stride == 1 else self._convolved(maps, f"{name}.downsample.0", stride)
        return _rectified(result)

    def _convolved(self, maps: Array, name: str, stride: int) -> Array:
        """With its batch normalization."""
        kernel, bias = self._layers[name]
        side, margin = len(kernel), len(kernel) // 2
        padded = np.pad(maps, [(margin, margin), (margin, margin), (0, 0)])
        windows = sliding_window_view(padded, kernel.shape[:3])[::stride, ::stride, 0]
        result = np.empty((*windows.shape[:2], len(bias)), np.float32)
        for at in range(0, len(windows), _ROWS):
            rows = windows[at : at + _ROWS].reshape(-1, side * side * maps.shape[-1])
            target = result[at : at + _ROWS].reshape(-1, len(bias))
            np.matmul(rows, kernel.reshape(-1, len(bias)), out=target)
            target += bias
        return result


def _rectified(maps: Array) -> Array:
    return np.maximum(maps, 0, out=maps)
