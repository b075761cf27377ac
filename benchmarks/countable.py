"""Images whose objects people have outlined or dotted, and the scores of a count."""

from dataclasses import dataclass, replace
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import particles

Array = np.ndarray
# For each kind, the preset and the objects that a user would name.
COUNTS = {
    "sparse": ("fluorescence", "bright"),
    "crowded": ("fluorescence", "bright"),
    "hematoxylin": ("stain", "dark"),
    "tem": (None, "dark"),
    "sem": (None, "bright"),
    "marrow": ("stain", "dark"),
    "beads": ("fluorescence", "bright"),
}
NUCLEI = dict.fromkeys(("u2os", "nih3t3", "tracking"), ("fluorescence", "bright"))
_DOTTED_DIAMETERS = {"marrow": 22, "beads": 7}
_EACH_ITS_OWN_SIZE = ("tem", "sem")


@dataclass(frozen=True)
class Countable:
    """`truth` has a number for each object: on all of its pixels, or on one if it `is_dotted`."""

    name: str
    image: Array
    truth: Array
    diameter: float
    preset: str | None
    objects: str
    is_dotted: bool = False

    @property
    def channel_axis(self) -> int | None:
        return -1 if self.image.ndim > self.truth.ndim else None

    def error(self, labels: Array) -> float:
        """Of the count, in percent of the true one, and at most 100."""
        found, true = (len(np.unique(each[each > 0])) for each in (labels, self.truth))
        return min(100 * abs(found - true) / max(true, 1), 100)

    def f1(self, labels: Array) -> float:
        """An outline needs more than half of its union with an object, and a dot one object."""
        found, true = (len(np.unique(each[each > 0])) for each in (labels, self.truth))
        if self.is_dotted:
            hits = np.count_nonzero(np.unique(labels[self.truth > 0]))
        else:
            hits = np.count_nonzero(overlaps(labels, self.truth) > 0.5)
        return 200 * hits / (found + true)


def overlaps(labels: Array, truth: Array) -> Array:
    """For each number in `labels`, its greatest intersection over union with a true object."""
    both, base = (labels > 0) & (truth > 0), int(truth.max()) + 1
    pairs, shared = np.unique(labels[both] * np.int64(base) + truth[both], return_counts=True)
    ours, theirs = np.divmod(pairs, base)
    unions = np.bincount(labels.ravel())[ours] + np.bincount(truth.ravel())[theirs] - shared
    best = np.zeros(labels.max() + 1)
    np.maximum.at(best, ours, shared / unions)
    return best


def diameters(truth: Array) -> Array:
    sizes = np.unique(truth[truth > 0], return_counts=True)[1]
    return (sizes / (np.pi / (2 * truth.ndim))) ** (1 / truth.ndim)


def read_kind(data: Path, kind: str) -> list[Countable]:
    folder, cases = data / ("counts" if kind in COUNTS else "real") / kind, []
    is_dotted = kind in _DOTTED_DIAMETERS
    for path in sorted((folder / "images").iterdir()):
        image = iio.imread(path)
        if is_dotted:
            dots = np.loadtxt(folder / f"points/{path.stem}.csv", delimiter=",", skiprows=1)
            truth = np.zeros(image.shape[:2], np.int32)
            places = dots.round().astype(int).clip(0, np.array(truth.shape) - 1)
            truth[*places.T] = 1 + np.arange(len(dots))
        else:
            truth = iio.imread(next(folder.glob(f"instances/{path.stem}.*"))).astype(np.int32)
        size = _DOTTED_DIAMETERS.get(kind) or float(np.median(diameters(truth)))
        cases.append(Countable(path.stem, image, truth, size, *(COUNTS | NUCLEI)[kind], is_dotted))
    if is_dotted or kind in _EACH_ITS_OWN_SIZE:
        return cases
    usual = float(np.median(np.concatenate([diameters(case.truth) for case in cases])))
    return [replace(case, diameter=usual) for case in cases]


def generated(seeds: range, look: str | None = None, ndim: int = 2) -> list[Countable]:
    """Half of them are negatives, and half of the others name `fluorescence`."""
    cases = []
    for seed in seeds:
        image, truth = particles.specimen(seed, look, ndim)
        if truth.any():
            preset = "fluorescence" if seed % 4 == 0 else None
            image, objects = (255 - image, "dark") if seed % 2 else (image, "bright")
            size = float(np.median(diameters(truth)))
            cases.append(Countable(str(seed), image, truth, size, preset, objects))
    return cases
