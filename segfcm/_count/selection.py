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
_BREAK_EVEN = 0.4  # the chance at which taking a candidate neither helps nor harms the count
_LARGEST_PART = 0.7  # of an object's pixels
_SAME_OBJECT = 0.6  # of their union: so much two outlines of one object share
_SIZE = 0  # the column of the features that needs the diameter


class Scored(NamedTuple):
    """The candidates of one map that are likely enough, each with its pixels as flat indices.

    Of two that overlap, the one with the higher of the `priorities` is taken.
    """

    numbers: Array
    chances: Array
    pixels: Array
    ends: Array
    priorities: Array

    @classmethod
    def of(cls, labels: Array, numbers: Array, chances: Array, priorities: Array) -> "Scored":
        is_wanted = np.zeros(labels.max() + 1, bool)
        is_wanted[numbers] = True
        pixels = np.flatnonzero(is_wanted[labels])
        owners = labels.ravel()[pixels]
        ends = np.cumsum(np.bincount(owners, None, len(is_wanted))[numbers])
        return cls(
            numbers,
            chances,
            pixels[np.argsort(owners, kind="stable")],
            ends,
            priorities,
        )

    @classmethod
    def joined(cls, each: Sequence["Scored"]) -> "Scored":
        before = np.cumsum([0, *(len(scored.pixels) for scored in each)])
        shifted = (s._replace(ends=s.ends + at) for s, at in zip(each, before, strict=False))
        return cls(*map(np.concatenate, zip(*shifted, strict=True)))


def inputs_of(features: Array, kind: Kind, knows_size: bool) -> Array:
    """For the network: the features, the kind of candidate, and whether the diameter is known."""
    flags = np.array([*(kind is each for each in Kind), knows_size], np.float32)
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
    """A map of the candidates that are taken, from 1; and the place of each among them all.

    The likeliest come first, but one gives way to parts of it that are worth more together.
    """
    every = Scored.joined(each)
    order = np.argsort(-every.priorities, kind="stable")
    labels, taken = _first_come(every, order, shape)
    owners = _owners(every, labels)
    parts = _first_come(every, order[owners[order] > 0], shape)[1]
    worth = every.chances - _BREAK_EVEN
    of_parts = np.bincount(owners[parts], worth[parts].clip(0), len(taken) + 1)[1:]
    counts = np.bincount(owners[parts], worth[parts] > 0, len(taken) + 1)[1:]
    gives_way = (counts > 1) & (of_parts > worth[taken])
    if not gives_way.any():
        return labels, taken
    first = np.r_[taken[~gives_way], parts[gives_way[owners[parts] - 1]]]
    return _first_come(every, np.r_[first, order[~np.isin(order, first)]], shape)


def are_found_in(scored: Scored, labels: Array) -> Array:
    """For each candidate, whether an object of the map is the same one, with another outline."""
    owners, within = _under(scored, labels)
    unions = np.diff(scored.ends, prepend=0) + np.bincount(labels.ravel())[owners] - within
    return np.asarray((owners > 0) & (within > _SAME_OBJECT * unions))


def _under(scored: Scored, labels: Array) -> tuple[Array, Array]:
    """For each candidate, the number of the object at its middle, and how much of it lies there."""
    sizes = np.diff(scored.ends, prepend=0)
    under = labels.ravel()[scored.pixels]
    owners = under[scored.ends - 1 - sizes // 2]
    starts = scored.ends - sizes
    return owners, np.add.reduceat(under == np.repeat(owners, sizes), starts, dtype=int)


def _first_come(every: Scored, order: Array, shape: Sequence[int]) -> tuple[Array, Array]:
    labels = np.zeros(shape, np.int32)
    taken = np.empty(len(order), np.int64)
    count = _take(order, np.r_[0, every.ends].astype(np.int64), every.pixels, labels.ravel(), taken)
    return labels, taken[:count]


def _owners(every: Scored, labels: Array) -> Array:
    """For each candidate, the number of the object that it is a part of, or 0."""
    sizes = np.diff(every.ends, prepend=0)
    owners, within = _under(every, labels)
    is_small = sizes < _LARGEST_PART * np.bincount(labels.ravel())[owners]
    return np.where(is_small & (within > (1 - _OVERLAP) * sizes), owners, 0)


@compiled
def _take(order: Index1D, ends: Index1D, pixels: Index1D, labels: Label1D, taken: Index1D) -> int:
    count = 0
    for candidate in order:
        own = pixels[ends[candidate] : ends[candidate + 1]]
        lost = 0
        for at in own:
            lost += labels[at] > 0
        if lost <= _OVERLAP * own.size:
            taken[count] = candidate
            count += 1
            for at in own:
                labels[at] = labels[at] or count
    return count
