"""How likely each candidate is to be one whole object, and the likeliest that do not overlap."""

import json
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from segfcm._count.candidates import Kind
from segfcm._image.image import Array
from segfcm._jit.jit import compiled
from segfcm._jit.loop import Index1D, Label1D

WEIGHTS_FILE = Path(__file__).with_name("weights.json")  # benchmarks/fit_counter.py makes it
_OVERLAP = 0.2  # of a candidate's pixels, which better ones may have taken
_SIZE = 0  # the column of the features that needs the diameter


class Scored(NamedTuple):
    """The candidates of one map that are likely enough, each with its pixels as flat indices."""

    numbers: Array
    chances: Array
    pixels: Array
    ends: Array

    @classmethod
    def of(cls, labels: Array, numbers: Array, chances: Array) -> "Scored":
        is_wanted = np.zeros(labels.max() + 1, bool)
        is_wanted[numbers] = True
        pixels = np.flatnonzero(is_wanted[labels])
        owners = labels.ravel()[pixels]
        ends = np.cumsum(np.bincount(owners, None, len(is_wanted))[numbers])
        return cls(numbers, chances, pixels[np.argsort(owners, kind="stable")], ends)


def inputs_of(features: Array, kind: Kind, knows_size: bool) -> Array:
    """For the network: the features, the kind of candidate, and whether the diameter is known."""
    flags = np.array([kind is Kind.CLASS, kind is Kind.WALLED, knows_size], np.float32)
    inputs = np.hstack([features, np.broadcast_to(flags, (len(features), len(flags)))])
    inputs[:, _SIZE] *= knows_size
    return inputs


def chances_of(inputs: Array) -> Array:
    """From 0 to 1, by a small network with tanh between its layers."""
    for weights, offsets in _layers():
        inputs = np.tanh(inputs @ weights + offsets)
    return np.asarray((inputs[:, 0] + 1) / 2)


@cache
def _layers() -> list[tuple[Array, Array]]:
    stored = json.loads(WEIGHTS_FILE.read_text())
    return [(np.float32(layer["weights"]), np.float32(layer["offsets"])) for layer in stored]  # type: ignore[misc]


def best_of(each: Sequence[Scored], shape: Sequence[int]) -> tuple[Array, Array]:
    """A map of the candidates that are taken, from 1; and the place of each among them all."""
    chances = np.concatenate([scored.chances for scored in each])
    before = np.cumsum([0, *(len(scored.pixels) for scored in each)])
    ends = np.concatenate([[0], *(s.ends + at for s, at in zip(each, before, strict=False))])
    pixels = np.concatenate([scored.pixels for scored in each])
    labels, taken = np.zeros(shape, np.int32), np.empty(len(chances), np.int64)
    order = np.argsort(-chances, kind="stable")
    count = _take(order, ends.astype(np.int64), pixels, labels.ravel(), taken)
    return labels, taken[:count]


@compiled
def _take(order: Index1D, ends: Index1D, pixels: Index1D, labels: Label1D, taken: Index1D) -> int:
    count = 0
    for candidate in order:
        own, lost = pixels[ends[candidate] : ends[candidate + 1]], 0
        for at in own:
            lost += labels[at] > 0
        if lost <= _OVERLAP * own.size:
            taken[count] = candidate
            count += 1
            for at in own:
                labels[at] = labels[at] or count
    return count
