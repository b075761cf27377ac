"""From a segmented image to its objects: which class they are, how large, and where each lies."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from segfcm._auto.presets import preset_of
from segfcm._count.finding import find_objects
from segfcm._count.lettering import without_lettering
from segfcm._count.sizing import sightings, typical_diameter
from segfcm._count.specimen import Specimen
from segfcm._image.image import Array, Image
from segfcm._image.working import working_copy
from segfcm._measure.columns import Grid
from segfcm._measure.objects import Objects, objects_of
from segfcm._measure.rules import Condition, Rules
from segfcm._measure.splitting import connected
from segfcm._model import Result
from segfcm._settings import Settings
from segfcm._steps.stains import DAB_DENSITY, Dab
from segfcm._steps.step import FitContext
from segfcm._text import Message, position_of, rounded

T = TypeVar("T")
MOST_ASKED = 5  # images or time points with objects, from which their size and class are judged
_LEAST_DIAMETER = 3  # pixels
_WEB = 0.5  # of a class's pixels: one piece with more of them surrounds the rest
_HAS_DAB = Condition("dab", ">", DAB_DENSITY, "positive")


@dataclass(frozen=True)
class Counting:
    """What is counted.

    Attributes:
        objects: `bright`, `dark`, a label or a name; or None for the class that forms pieces.
        reads_dab: Whether each object gets the optical density of DAB.
    """

    rules: Rules
    objects: str | None = None
    reads_dab: bool = False

    @classmethod
    def of(cls, settings: Settings, rules: Rules, objects: str | None) -> "Counting":
        if settings.preset == "ihc":
            return cls(replace(rules, positive=rules.positive or _HAS_DAB), objects or "dark", True)
        preset = preset_of(settings.preset)
        sign = 1 if preset.name == "spots" else preset.sign_of_objects
        return cls(rules, objects or {1: "bright", -1: "dark"}.get(sign))


def for_counting(settings: Settings, objects: str | None, has_own_classes: bool) -> Settings:
    """Objects and their background are two classes. Under `ihc`, nuclei of both stains are one."""
    if settings.preset == "ihc" and objects in (None, "dark", "bright"):
        settings = replace(settings, preset="stain")
    has_own_classes |= settings.preset == "ihc"
    is_open = settings.classes == "auto" and not (has_own_classes or settings.centers)
    return replace(settings, classes=len(settings.names or "ab")) if is_open else settings


@dataclass(frozen=True)
class Segmented:
    """An image with its result, whose labels are (frames, z, y, x)."""

    image: Image
    result: Result
    grid: Grid

    def label_of(self, word: str | None) -> int | None:
        """The class of the objects. None if the image has only one class, and so no objects."""
        labels = self.result.label_values
        names = self.result.names or []
        brightness = self.result.centers.sum(axis=1)
        if word is None:
            label = self._label_in_pieces()
        elif (at := position_of(word, names)) is not None:
            label = labels[at]
        elif word in ("bright", "dark"):
            label = labels[brightness.argmax() if word == "bright" else brightness.argmin()]
        elif word in map(str, labels) or len(labels) == 1:
            label = int(word) if word.isdecimal() else labels[0]
        else:
            choices = ", ".join(map(str, ["bright", "dark", *labels, *names]))
            raise ValueError(Message(f"`objects` names no class of it; use one of {choices}"))
        return label if np.count_nonzero(self.result.counts) > 1 else None

    def _label_in_pieces(self) -> int:
        """The class whose pixels lie least in one piece. Of two webs, it is the smaller."""
        labels = self.result.labels
        frame = labels[int(np.argmax([np.count_nonzero(f != f.max()) for f in labels]))]
        frame = self.grid.squeezed(frame)

        def surrounding(label: int) -> tuple[bool, float]:
            sizes = np.bincount(connected(frame == label).ravel())[1:]
            if not sizes.size:
                return True, np.inf
            is_web = sizes.max() > _WEB * sizes.sum()
            return is_web, float(sizes.max())

        return min(self.result.label_values, key=surrounding)

    def specimens(self, label: int | None) -> Iterator[Specimen]:
        """One for each time point."""
        for frame, labels in enumerate(map(self.grid.squeezed, self.result.labels)):
            values = self.grid.squeezed(self.image.values[:, frame])
            region = labels == label if label is not None else np.zeros(labels.shape, bool)
            yield without_lettering(Specimen.of(values, region, labels > 0, self.grid.steps))


def estimated_diameter(each: Iterable[Segmented], objects: str | None) -> float | None:
    """In the grids' unit, from the first few that show objects. It is rounded as it is printed."""
    seen = []
    finest = None
    for own in each:
        finest = finest or own.grid.finest
        specimens = [*own.specimens(own.label_of(objects))]
        for specimen in spread_out(specimens):
            found = [*sightings(specimen, own.grid.finest / finest)]
            seen += [found] if any(sighting.weights.any() for sighting in found) else []
            if len(seen) == MOST_ASKED:
                break
        if len(seen) == MOST_ASKED:
            break
    pixels = typical_diameter(seen)
    return None if not (pixels and finest) else rounded(max(pixels, _LEAST_DIAMETER) * finest, 3)


def spread_out(items: Sequence[T]) -> list[T]:
    """In an order in which the first few come from all over the list."""
    golden = (5**0.5 - 1) / 2
    turns = (0.5 + golden * np.arange(len(items))) % 1
    return [items[at] for at in np.argsort(np.argsort(turns))]


def count(
    segmented: Segmented, counting: Counting, diameter: float | None, measured: Array
) -> Iterator[Objects]:
    """The objects of each time point. `measured` is (channels, frames, z, y, x).

    The `diameter` is in the unit of the grid. Without it, the class's own pieces say what is usual.
    """
    grid = segmented.grid
    densities = _dab_of(segmented.image) if counting.reads_dab else None
    for frame, specimen in enumerate(segmented.specimens(segmented.label_of(counting.objects))):
        found = find_objects(specimen, diameter and diameter / grid.finest)
        outside = None if specimen.inside.all() else ~specimen.inside
        dab = None if densities is None else grid.squeezed(densities[frame])
        values = grid.squeezed(measured[:, frame])
        objects = objects_of(found.labels, grid, counting.rules, values, outside, dab)[0]
        yield replace(objects, dropped=found.dropped | objects.dropped, diameter=diameter)


def _dab_of(image: Image) -> Array:
    if image.channels != 3:
        raise ValueError(Message("`preset=ihc` needs red, green and blue; use `preset=stain`"))
    working = working_copy(image)
    stains = Dab().fit(working, FitContext(2)).apply(working)
    return np.asarray(stains.values[1])
