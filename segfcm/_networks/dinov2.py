"""DINOv2-small (Oquab et al. 2023), a vision transformer, with Hugging Face's names for weights."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy import float32 as f32

Array = np.ndarray
PATCH, BLOCKS = 14, 12
_HEADS, _EPSILON = 6, f32(1e-6)
_QUERIES = 256  # at a time, so that their scores stay in the cache
_CUBIC = -0.75  # the slope at 1 of the kernel with which PyTorch resizes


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
        name, resize = "embeddings.patch_embeddings.projection", _resizing(patch, PATCH)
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
    near, far = ((_CUBIC + 2) * x - _CUBIC - 3) * x * x + 1, _CUBIC * (((x - 5) * x + 8) * x - 4)
    matrix, sources = np.zeros((new, old), f32), taps.clip(0, old - 1).astype(int)
    np.add.at(matrix, (np.arange(new)[:, None], sources), np.where(x <= 1, near, far))
    return matrix
