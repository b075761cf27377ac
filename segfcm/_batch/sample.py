"""The images that stand for a folder. They are picked by what they hold, never by their place."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from segfcm._auto.class_model import Appearance, PixelFeatures, appearance, distance
from segfcm._auto.filters import as_seen
from segfcm._auto.sample import around_rare_things, sample_of
from segfcm._auto.standouts import Standouts, find_standouts
from segfcm._batch.hits import Peak, hits_among, peak_of
from segfcm._chain import Preprocessing
from segfcm._image.blocks import survey
from segfcm._image.image import Image
from segfcm._image.pixels import Windows, without_tails
from segfcm._image.reader import Reader
from segfcm._image.thumbnail import Scales, has_structure, measure_scales
from segfcm._settings import Settings
from segfcm._threads import Progress, python_map

_MOST_READ = 400  # images
_INFORMATIVE = 11  # images that are kept of those with the most signal
_IN_ALL = 18  # images that are kept
_PIXELS = 1 << 20  # of each image that is kept
_SIDES = {2: 512, 3: 64}  # of the blocks that those pixels come in
_FEWEST_PIXELS = 1024
_MOST_OF_IT = 0.85  # of the folder's signal
_LEAST_NOISE = 0.02  # of the signal, so that a clean drawing does not outweigh all else
_KEPT = 0.7  # of an image's signal, which has to remain without its outliers
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Member:
    """A bounded part of an image as it was read, and the same without its outliers."""

    image: Image
    seen: Image

    @property
    def form(self) -> tuple[int, int]:
        return self.image.ndim, self.image.channels

    @cached_property
    def scales(self) -> Scales:
        return measure_scales(self.seen)

    @cached_property
    def appearance(self) -> Appearance:
        return appearance(self.seen, self.scales)

    @cached_property
    def signal(self) -> float:
        return signal_to_noise(self.seen) if has_structure(self.seen) else 0

    @cached_property
    def described(self) -> PixelFeatures:
        return PixelFeatures.of(self.image)

    def measured(self) -> "Member":
        """With all its measures taken now, in the process that has the time."""
        for name in ("appearance", "signal", "described"):
            getattr(self, name)
        return self

    def distance(self, other: "Member") -> float:
        return distance(self.appearance, other.appearance) if self.form == other.form else np.inf


class FolderSample(NamedTuple):
    """The `informative` images hold most of the folder's signal, so a control is not among them.

    They `are_hits` if the others have nothing nearly as strong.
    `warnings` name another reading of the folder, if it has two.
    """

    informative: list[Member]
    others: list[Member]
    are_hits: bool = False
    warnings: tuple[str, ...] = ()


def folder_sample(
    images: Sequence[Image | None], settings: Settings, progress: Progress
) -> FolderSample:
    """Empty images are left out. `images` may read each one when it is asked for.

    A quick look at each will do, unless haze or outliers have raised a signal that was picked.
    """
    spread = np.argsort(np.argsort(np.arange(len(images)) * _GOLDEN % 1))[:_MOST_READ].tolist()
    gray = bool(settings.gray)

    def sampled(index: int) -> Image | None:
        image = images[index]
        if not (image and image.has_pixels and image.count >= _FEWEST_PIXELS):
            return None
        return sample_of(Reader.of(image), settings)

    def bounded(image: Image) -> Image:
        return survey(image, _PIXELS * 3 // max(image.channels, 3), _SIDES[image.ndim])

    def member_of(image: Image, standouts: Standouts | None) -> Member:
        kept = bounded(around_rare_things(image, standouts))
        return Member(kept, as_seen(kept, gray))

    def member(index: int) -> Member | None:
        if not (image := sampled(index)):
            return None
        return member_of(image, find_standouts(image, settings)).measured()

    def look(index: int, is_close: bool) -> tuple[float, Peak | None]:
        if not (image := sampled(index)):
            return 0, None
        standouts = find_standouts(image, settings)
        peak = peak_of(standouts) if standouts else None
        if is_close or (standouts and standouts.rare):
            return member_of(image, standouts).signal, peak
        return signal_to_noise(Preprocessing(gray).apply(bounded(image)).image), peak

    for is_close in (False, True) if len(spread) > 2 * _IN_ALL else (True,):
        looks = dict[int, tuple[float, Peak | None]]()
        each = python_map(partial(look, is_close=is_close), spread)
        for at, found_there in zip(spread, each, strict=True):
            looks[at] = found_there
            if progress:
                progress(len(looks), len(spread))
        peaks = {at: peak for at, (_, peak) in looks.items() if peak}
        hits = hits_among(peaks, has_two_classes=settings.classes in (2, "auto"))
        signals = {at: signal for at, (signal, _) in looks.items() if at not in hits.outliers}
        informative, others = _picked(signals, hits.indices)
        picked = informative + others
        found = dict(zip(picked, python_map(member, picked), strict=True))
        kept = {at: each for at, each in found.items() if each}
        checked = informative if hits.indices else picked
        if all(at in kept and kept[at].signal > _KEPT * signals[at] for at in checked):
            break
    return FolderSample(
        [kept[at] for at in informative if at in kept],
        [kept[at] for at in others if at in kept],
        bool(hits.indices),
        hits.warnings,
    )


def _picked(signals: dict[int, float], hits: list[int]) -> tuple[list[int], list[int]]:
    """Evenly from the images that hold most of the signal, and from the others that have any.

    If there are `hits`, the first are taken from those alone.
    """
    ranked = sorted(filter(signals.get, signals), key=lambda at: (signals[at], at), reverse=True)
    sums = np.cumsum([0, *(signals[at] for at in ranked)])
    first = [at for at in ranked if at in hits] or ranked[: np.sum(sums < _MOST_OF_IT * sums[-1])]

    def evenly(indices: list[int], most: int) -> list[int]:
        taken = min(most, len(indices))
        return [indices[(2 * at + 1) * len(indices) // (2 * taken)] for at in range(taken)]

    informative = evenly(first, _INFORMATIVE)
    return informative, evenly([at for at in ranked if at not in first], _IN_ALL - len(informative))


def signal_to_noise(image: Image) -> float:
    """The variance of a working copy over that of its noise. An exposure changes it little."""
    windows = Windows.of(image)
    variance = float(without_tails(windows.means).var(axis=1).mean())
    return variance / (windows.noise_sigma() ** 2 + _LEAST_NOISE**2 * variance + 1e-30)
