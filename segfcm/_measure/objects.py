"""The objects of a region, and their measures."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from segfcm._measure.classes import Moments
from segfcm._measure.splitting import on_border

Array = np.ndarray
_AXES = {2: ("major", "minor"), 3: ("major", "middle", "minor")}


@dataclass(frozen=True, eq=False)
class Objects:
    """Objects are made by this package, not by its callers.

    Attributes:
        labels: Of the region's shape: each object's number from 1, and 0 elsewhere.
        table: A column for each measure, with a row for each object, as pandas takes it.
        warnings: What the caller should know, as sentences.
    """

    labels: np.ndarray = field(repr=False)
    table: dict[str, np.ndarray] = field(repr=False)
    warnings: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.table["object"])


def measure_objects(
    labels: Array, spacing: Sequence[float], image: Array | None, outside: Array | None = None
) -> Objects:
    """For objects numbered from 1 with no gap, and an image (channels, ...).

    The measures are those of scikit-image's `regionprops`, taken for all objects at once.
    Places are in pixels; sizes and lengths are in the unit of `spacing`.
    """
    rank, count, places = labels.ndim, int(labels.max()), np.nonzero(labels)
    owners, letters = labels[places] - 1, "zyx"[3 - rank :]
    pixels = np.bincount(owners, None, count)
    sizes, ball = pixels * math.prod(spacing), math.pi / (2 * rank)
    table: dict[str, Array] = {"object": np.arange(1, count + 1), "pixels": pixels, "size": sizes}
    table["equivalent_diameter"] = (sizes / ball) ** (1 / rank)
    centroids = [np.bincount(owners, along, count) / pixels for along in places]
    table |= {f"centroid_{letter}": at for letter, at in zip(letters, centroids, strict=True)}
    boxes = ndimage.find_objects(labels)
    for axis, letter in enumerate(letters):
        table[f"start_{letter}"] = np.array([box[axis].start for box in boxes], int)
        table[f"stop_{letter}"] = np.array([box[axis].stop for box in boxes], int)
    covariances = np.zeros((count, rank, rank))
    for a, b in itertools.combinations_with_replacement(range(rank), 2):
        products = (places[a] - centroids[a][owners]) * (places[b] - centroids[b][owners])
        covariances[:, b, a] = (
            np.bincount(owners, products, count) / pixels * spacing[a] * spacing[b]
        )
    # Of the ellipse or ellipsoid that has the same second moments.
    lengths = 2 * np.sqrt((rank + 2) * np.linalg.eigvalsh(covariances).clip(0)).T[::-1]
    table |= {f"{name}_axis": length for name, length in zip(_AXES[rank], lengths, strict=True)}
    table["touches_border"] = np.isin(table["object"], on_border(labels, outside))
    if image is not None:
        values = np.array([channel[places] for channel in image])
        table |= Moments.of(values, owners, count).columns()
        for (number, channel), (name, extreme) in itertools.product(
            enumerate(values, 1), (("min", np.fmin), ("max", np.fmax))
        ):
            table[f"{name}_{number}"] = found = np.full(count, np.nan)
            extreme.at(found, owners, channel.astype(float))
        for number, channel in enumerate(values, 1):
            finite = np.where(np.isfinite(channel), channel, 0)
            table[f"sum_{number}"] = (
                np.bincount(owners, finite, count) + 0 * table[f"mean_{number}"]
            )
    return Objects(labels, table)


def parents_of(labels: Array, parents: Array) -> Array:
    """For objects numbered from 1 with no gap: the value of `parents` that each overlaps most.

    That is 0 only if it overlaps no other. A tie goes to the lower value.
    """
    both = (labels > 0) & (parents != 0)
    values, ranks = np.unique(parents[both], return_inverse=True)
    pairs, counts = np.unique(labels[both] * np.int64(len(values)) + ranks, return_counts=True)
    children, ranks = np.divmod(pairs[np.argsort(-counts, kind="stable")], max(len(values), 1))
    children, largest = np.unique(children, return_index=True)
    found = np.zeros(int(labels.max()), np.int64)
    found[children - 1] = values[ranks[largest]]
    return found
