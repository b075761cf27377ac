"""The images that stand for a folder. They are picked by what they hold, never by their place."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from segfcm._auto.class_model import Appearance, PixelFeatures, appearance, distance
from segfcm._auto.filters import as_seen
from segfcm._image.blocks import survey
from segfcm._image.image import Image
from segfcm._image.pixels import Windows, without_tails
from segfcm._image.thumbnail import has_structure, measure_scales
from segfcm._threads import Progress, parallel_map, thread_count

_MOST_READ, _TELLING, _IN_ALL = 400, 11, 18
_PIXELS, _SIDES = 1 << 20, {2: 512, 3: 64}  # of each that are kept
_FEWEST_PIXELS = 1024
_MOST_OF_IT = 0.85  # of the folder's signal
_LEAST_NOISE = 0.02  # of the signal, so that a clean drawing does not outweigh all else
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Member:
    """A bounded part of an image as it was read, and that without its outliers."""

    image: Image
    seen: Image

    @property
    def form(self) -> tuple[int, int]:
        return self.image.ndim, self.image.channels

    @cached_property
    def appearance(self) -> Appearance:
        return appearance(self.seen, measure_scales(self.seen))

    @cached_property
    def described(self) -> PixelFeatures:
        return PixelFeatures.of(self.image)

    def distance(self, other: "Member") -> float:
        return distance(self.appearance, other.appearance) if self.form == other.form else np.inf


class FolderSample(NamedTuple):
    """The `telling` images hold most of the folder's signal, so a control is not among them."""

    telling: list[Member]
    others: list[Member]


def sample_of(images: Sequence[Image | None], gray: bool, progress: Progress) -> FolderSample:
    """Empty images are left out. `images` may read each one when it is asked for."""

    def member(index: int) -> Member | None:
        image = images[index]
        if not (image and image.has_pixels and image.count >= _FEWEST_PIXELS):
            return None
        image = survey(image, _PIXELS * 3 // max(image.channels, 3), _SIDES[image.ndim])
        return Member(image, as_seen(image, gray))

    def signal(index: int) -> float:
        found = member(index)
        return signal_to_noise(found.seen) if found and has_structure(found.seen) else 0

    spread = np.argsort(np.argsort(np.arange(len(images)) * _GOLDEN % 1))[:_MOST_READ].tolist()
    signals = list[float]()
    for at in range(0, len(spread), thread_count()):
        signals += parallel_map(signal, spread[at : at + thread_count()])
        if progress:
            progress(len(signals), len(spread))
    ranked = sorted((pair for pair in zip(signals, spread, strict=True) if pair[0]), reverse=True)
    sums = np.cumsum([0, *(each for each, _ in ranked)])
    count = int(np.sum(sums < _MOST_OF_IT * sums[-1]))

    def evenly(pairs: list[tuple[float, int]], most: int) -> list[Member]:
        taken = min(most, len(pairs))
        chosen = [pairs[(2 * at + 1) * len(pairs) // (2 * taken)][1] for at in range(taken)]
        return [each for each in parallel_map(member, chosen) if each]

    telling = evenly(ranked[:count], _TELLING)
    return FolderSample(telling, evenly(ranked[count:], _IN_ALL - len(telling)))


def signal_to_noise(image: Image) -> float:
    """The variance of a working copy over that of its noise. An exposure changes it little."""
    windows = Windows.of(image)
    variance = float(without_tails(windows.means).var(axis=1).mean())
    return variance / (windows.noise_sigma() ** 2 + _LEAST_NOISE**2 * variance + 1e-30)
