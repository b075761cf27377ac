"""Two pretrained networks in NumPy. Their weights come from the hub, or from `SEGFCM_WEIGHTS`."""

import hashlib
import os
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from numpy import float32 as f32
from numpy.lib.stride_tricks import sliding_window_view

_FILE, _VARIABLE = "model.safetensors", "SEGFCM_WEIGHTS"


Array = np.ndarray
_BATCH_EPSILON = 1e-5
_ROWS = 16  # of a convolution's result at a time, so that its windows stay in the cache
PATCH, BLOCKS = 14, 12
_HEADS, _EPSILON = 6, f32(1e-6)
_QUERIES = 256  # at a time, so that their scores stay in the cache
_CUBIC = -0.75  # the slope at 1 of the kernel with which PyTorch resizes


@dataclass(frozen=True)
class Published:
    """A network's file on the hub. No other file is accepted, so a saved model keeps its labels."""

    name: str
    revision: str
    size: int
    sha256: str
    license: str = "Apache-2.0"

    def __str__(self) -> str:
        return f"{self.name} ({self.size / 1e6:.0f} MB, license {self.license})"


RESNET = Published(
    "timm/resnet18.a1_in1k",
    "491b427b45c94c7fb0e78b5474cc919aff584bbf",
    46_807_446,
    "80c49dee3da4822c009c5a7fe591e9223c5a2cfcf95a4067ca4dfb5a7b89c612",
)
DINOV2 = Published(
    "facebook/dinov2-small",
    "ed25f3a31f01632728cabb09d1542f84ab7b0056",
    88_249_960,
    "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1",
)
PUBLISHED = {network.name: network for network in (RESNET, DINOV2)}
DOWNLOADS = f"{RESNET} and {DINOV2}"


def tensors_of(network: Published) -> Mapping[str, np.ndarray]:
    """Raises ValueError, with the way out."""
    if not (find_spec("safetensors") and find_spec("huggingface_hub")):
        raise ValueError(
            "deep features need huggingface_hub and safetensors; "
            "install segfcm with its extra: pip install '.[deep]'"
        )
    return _loaded(network, os.environ.get(_VARIABLE))


@cache
def _loaded(network: Published, folder: str | None) -> Mapping[str, np.ndarray]:
    from safetensors.numpy import load_file

    return load_file(_in_folder(network, Path(folder)) if folder else _from_hub(network))


def _in_folder(network: Published, folder: Path) -> Path:
    """Its digest tells the file, whatever its name and however deep it lies."""
    for path in sorted(folder.rglob("*.safetensors")):
        if _is_intact(path, network):
            return path
    raise ValueError(
        f"{folder}, which {_VARIABLE} names, has no intact weights of {network.name}; "
        f"copy https://huggingface.co/{network.name}/resolve/{network.revision}/{_FILE} "
        "into a folder below it"
    )


def _from_hub(network: Published) -> Path:
    import huggingface_hub as hub

    found = hub.try_to_load_from_cache(network.name, _FILE, revision=network.revision)
    if not isinstance(found, str):
        print(f"Downloading {network} from the Hugging Face hub, once.", file=sys.stderr)
        hub.logging.set_verbosity_error()
        try:
            found = hub.hf_hub_download(network.name, _FILE, revision=network.revision)
        except Exception as error:  # the hub's errors have no common base
            raise ValueError(
                f"the weights of {network.name} could not be downloaded ({type(error).__name__}); "
                f"connect to the network, or set {_VARIABLE} to a folder that holds them"
            ) from None
    if not _is_intact(Path(found), network):
        raise ValueError(
            f"{Path(found).resolve()}: these weights of {network.name} are damaged; "
            "delete the file, and it is downloaded again"
        )
    return Path(found)


def _is_intact(path: Path, network: Published) -> bool:
    if not path.is_file() or path.stat().st_size != network.size:
        return False
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest() == network.sha256


class ResNet:
    def __init__(self, tensors: Mapping[str, Array]) -> None:
        self._layers = {}
        for name in (key.removesuffix(".running_var") for key in tensors if "running_var" in key):
            convolution = name.replace("bn", "conv").replace("downsample.1", "downsample.0")
            gain = tensors[f"{name}.weight"] / np.sqrt(
                tensors[f"{name}.running_var"] + _BATCH_EPSILON
            )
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
        side = len(kernel)
        margin = len(kernel) // 2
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


class Dinov2:
    def __init__(self, tensors: Mapping[str, Array]) -> None:
        self._tensors = tensors

    def blocks(self, picture: Array, patch: int = PATCH) -> Iterator[Array]:
        """From a normalized picture (y, x, 3): after each block, a vector for each patch (y, x, n).

        Patches of another size are resized, by resizing the weights that meet them.
        """
        rows, columns = (size // patch for size in picture.shape[:2])
        patches = picture.reshape(rows, patch, columns, patch, 3).transpose(0, 2, 4, 1, 3)
        tokens = self._embedded(patches.reshape(rows, columns, -1), patch)
        for block in range(BLOCKS):
            name = f"encoder.layer.{block}"
            attended = self._attention(self._normalized(tokens, f"{name}.norm1"), name)
            tokens += attended * self._tensors[f"{name}.layer_scale1.lambda1"]
            hidden = self._linear(self._normalized(tokens, f"{name}.norm2"), f"{name}.mlp.fc1")
            mixed = self._linear(_gelu(hidden), f"{name}.mlp.fc2")
            tokens += mixed * self._tensors[f"{name}.layer_scale2.lambda1"]
            yield self._normalized(tokens[1:], "layernorm").reshape(rows, columns, -1)

    def _embedded(self, patches: Array, patch: int) -> Array:
        """The class token, and then each patch's, with their positions."""
        name = "embeddings.patch_embeddings.projection"
        resize = _resizing(patch, PATCH)
        kernel = resize.T @ self._tensors[f"{name}.weight"] @ resize
        tokens = patches @ kernel.reshape(len(kernel), -1).T + self._tensors[f"{name}.bias"]
        positions = self._tensors["embeddings.position_embeddings"][0]
        side = round((len(positions) - 1) ** 0.5)
        down, across = (_resizing(side, size) for size in patches.shape[:2])
        tokens += across @ np.tensordot(down, positions[1:].reshape(side, side, -1), 1)
        first = self._tensors["embeddings.cls_token"][0] + positions[0]
        return np.vstack([first, tokens.reshape(-1, len(kernel))])

    def _attention(self, tokens: Array, name: str) -> Array:
        queries, keys, values = (
            np.split(self._linear(tokens, f"{name}.attention.attention.{part}"), _HEADS, axis=1)
            for part in ("query", "key", "value")
        )
        mixed = np.empty_like(tokens)
        for query, key, value, out in zip(
            queries, keys, values, np.split(mixed, _HEADS, 1), strict=True
        ):
            key = np.ascontiguousarray(key.T) * f32(query.shape[1] ** -0.5)
            value = np.c_[value, np.ones(len(value), f32)]  # the last column sums the weights
            for at in range(0, len(query), _QUERIES):
                scores = query[at : at + _QUERIES] @ key
                scores -= scores.max(axis=1, keepdims=True)
                np.exp(np.maximum(scores, f32(-40), out=scores), out=scores)  # denormals are slow
                sums = scores @ value
                out[at : at + _QUERIES] = sums[:, :-1] / sums[:, -1:]
        return self._linear(mixed, f"{name}.attention.output.dense")

    def _linear(self, tokens: Array, name: str) -> Array:
        result = tokens @ self._tensors[f"{name}.weight"].T
        return np.add(result, self._tensors[f"{name}.bias"], out=result)

    def _normalized(self, tokens: Array, name: str) -> Array:
        result = tokens - tokens.mean(axis=1, keepdims=True)
        variance = np.einsum("tn,tn->t", result, result) / f32(tokens.shape[1])
        result /= np.sqrt(variance + _EPSILON)[:, None]
        result *= self._tensors[f"{name}.weight"]
        return np.add(result, self._tensors[f"{name}.bias"], out=result)


def _gelu(values: Array) -> Array:
    """In place. The tanh of this polynomial is within 0.0001 of the error function of x / √2."""
    for at in range(0, len(values), 32):
        x = values[at : at + 32]
        square = np.minimum(x * x, f32(36))
        odd = x * (f32(0.7975079) + square * (f32(0.0370057) - f32(0.0003515) * square))
        x *= f32(0.5) + f32(0.5) * np.tanh(odd)
    return values


def _resizing(old: int, new: int) -> Array:
    """The matrix (new, old) of a bicubic interpolation along one axis."""
    places = (np.arange(new) + 0.5) * old / new - 0.5
    taps = np.floor(places)[:, None] + np.arange(-1, 3)
    x = np.abs(taps - places[:, None])
    near = ((_CUBIC + 2) * x - _CUBIC - 3) * x * x + 1
    far = _CUBIC * (((x - 5) * x + 8) * x - 4)
    matrix = np.zeros((new, old), f32)
    sources = taps.clip(0, old - 1).astype(int)
    np.add.at(matrix, (np.arange(new)[:, None], sources), np.where(x <= 1, near, far))
    return matrix
