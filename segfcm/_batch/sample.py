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
from segfcm._steps.chain import Preprocessing
from segfcm._threads import Progress, parallel_map

_MOST_READ, _TELLING, _IN_ALL = 400, 11, 18
_PIXELS, _SIDES = 1 << 20, {2: 512, 3: 64}  # of each that are kept
_FEWEST_PIXELS = 1024
_MOST_OF_IT = 0.85  # of the folder's signal
_LEAST_NOISE = 0.02  # of the signal, so that a clean drawing does not outweigh all else
_KEPT, _AT_ONCE = 0.7, 16  # of a signal, without the outliers; images between two signs of progress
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
    def signal(self) -> float:
        return signal_to_noise(self.seen) if has_structure(self.seen) else 0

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
    """Empty images are left out. `images` may read each one when it is asked for.

    A quick look at each will do, unless haze or outliers have raised a signal that was picked.
    """
    spread = np.argsort(np.argsort(np.arange(len(images)) * _GOLDEN % 1))[:_MOST_READ].tolist()

    def bounded(index: int) -> Image | None:
        image = images[index]
        if not (image and image.has_pixels and image.count >= _FEWEST_PIXELS):
            return None
        return survey(image, _PIXELS * 3 // max(image.channels, 3), _SIDES[image.ndim])

    def member(index: int) -> Member | None:
        return Member(image, as_seen(image, gray)) if (image := bounded(index)) else None

    def rough_signal(index: int) -> float:
        image = bounded(index)
        return signal_to_noise(Preprocessing(gray).apply(image).image) if image else 0

    def signal(index: int) -> float:
        return found.signal if (found := member(index)) else 0

    for measure in (rough_signal, signal) if len(spread) > 2 * _IN_ALL else (signal,):
        signals = dict[int, float]()
        for at in range(0, len(spread), _AT_ONCE):
            some = spread[at : at + _AT_ONCE]
            signals |= zip(some, parallel_map(measure, some), strict=True)
            if progress:
                progress(len(signals), len(spread))
        telling, others = _picked(signals)
        found = dict(zip(telling + others, parallel_map(member, telling + others), strict=True))
        if all(each and each.signal > _KEPT * signals[at] for at, each in found.items()):
            break
    return FolderSample(*([*filter(None, map(found.get, each))] for each in (telling, others)))


def _picked(signals: dict[int, float]) -> tuple[list[int], list[int]]:
    """Evenly from the images that hold most of the signal, and from the others that have any."""
    ranked = sorted(filter(signals.get, signals), key=lambda at: (signals[at], at), reverse=True)
    sums = np.cumsum([0, *(signals[at] for at in ranked)])
    count = int(np.sum(sums < _MOST_OF_IT * sums[-1]))

    def evenly(indices: list[int], most: int) -> list[int]:
        taken = min(most, len(indices))
        return [indices[(2 * at + 1) * len(indices) // (2 * taken)] for at in range(taken)]

    telling = evenly(ranked[:count], _TELLING)
    return telling, evenly(ranked[count:], _IN_ALL - len(telling))


def signal_to_noise(image: Image) -> float:
    """The variance of a working copy over that of its noise. An exposure changes it little."""
    windows = Windows.of(image)
    variance = float(without_tails(windows.means).var(axis=1).mean())
    return variance / (windows.noise_sigma() ** 2 + _LEAST_NOISE**2 * variance + 1e-30)
