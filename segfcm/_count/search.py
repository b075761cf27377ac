"""The search for objects at one scale.

Where a piece of the class is a plausible object, it stays as it is. Elsewhere each object is
taken at the level of gray that suits it best (after Arteta and others, 2012).
"""

from collections.abc import Iterator
from copy import copy

import numpy as np

from segfcm._count import candidates
from segfcm._count.candidates import Candidates, Kind
from segfcm._count.features import NAMES, Describer
from segfcm._count.selection import Scored, are_found_in, best_of, chances_of, inputs_of
from segfcm._count.specimen import Specimen, subsampled
from segfcm._image.image import Array
from segfcm._measure.splitting import LEAST_SIZE

_SURE = 0.8  # a chance at which a piece of the class needs no second look
_SURE_OF_LARGE = 0.92  # the same for a piece that has room for two objects
_PLAUSIBLE = 0.5  # one at which it keeps its outline, if the second look finds the same object
_LIKELY = 0.3  # the least chance of an object
_POSSIBLE = 0.2  # the same for a piece of the class in which nothing likelier was found
_MARGIN = 0.25  # of the diameter: as far as a candidate reaches beyond what is searched
_IN_CLASS = 0.2  # of a candidate's pixels, at least; so a control has no objects
_FOR_STEEP_EDGE = 0.4  # of two outlines that are about as likely, the steeper is the true one
_EDGE_AT = NAMES.index("edge")
_IN_CLASS_AT = NAMES.index("in class")


class Search:
    """Candidates in the reduced copy of a specimen, with their chances."""

    def __init__(self, specimen: Specimen, knows_size: bool = True) -> None:
        self.factors = specimen.reduction(specimen.diameter)
        self.small = specimen.reduced(specimen.diameter)
        self.of_class = candidates.of_class(specimen)
        self.maps = [
            each._replace(labels=subsampled(each.labels, self.factors)) for each in self.of_class
        ]
        sizes = np.bincount(self.maps[0].labels.ravel())[1:]
        self._sizes = sizes[sizes > 0]
        self._describer = Describer(self.small, self._sizes)
        self._knows_size = knows_size
        # Blur makes the class's pieces larger than the objects, and clumps larger still.
        typical = self.small.typical_size
        alike = sizes[(sizes > typical / 2) & (sizes < 3 * typical)]
        self._usual_size = max(float(np.quantile(alike, 0.4)), typical) if alike.size else typical

    def in_doubt(self, searched: Array) -> Iterator[Candidates]:
        return candidates.in_doubt(self.small, searched, self._usual_size)

    def around(self, searched: Array) -> tuple["Search", Array]:
        """The search without the rows and columns that are far from the `searched` pixels.

        It also gives the flat index that each of its pixels has here.
        """
        margin = np.ones(2 * round(_MARGIN * self.small.diameter) + 7)
        lines = []
        for axis, size in enumerate(searched.shape):
            is_used = np.moveaxis(searched, axis, 0).reshape(size, -1).any(axis=1)
            is_near = np.convolve(is_used, margin)[len(margin) // 2 :][:size] > 0
            lines.append(np.flatnonzero(is_near))
        narrow = copy(self)
        narrow.small = self.small.picked(np.ix_(*lines))
        narrow._describer = Describer(narrow.small, self._sizes, like=self.small)
        return narrow, np.ravel_multi_index(np.ix_(*lines), searched.shape)

    def described(self, each: Candidates) -> tuple[Array, Array]:
        """The candidates' numbers, and the network's inputs for each."""
        numbers, features = self._describer.features(each.labels)
        is_in_class = features[:, _IN_CLASS_AT] >= _IN_CLASS / (
            2 if each.kind is Kind.WALLED else 1
        )
        return numbers[is_in_class], inputs_of(features[is_in_class], each.kind, self._knows_size)

    def scored(self, each: Candidates, least: float) -> Scored:
        numbers, inputs = self.described(each)
        chances = chances_of(inputs)
        priorities = chances + _FOR_STEEP_EDGE * inputs[:, _EDGE_AT].clip(0, 1)
        is_kept = chances > least
        return Scored.of(each.labels, numbers[is_kept], chances[is_kept], priorities[is_kept])

    def best(self) -> tuple[Array, list[tuple[Candidates, int, float]]]:
        """The map of the objects; and for each, the map that it is from, its number and chance."""
        maps = list(self.maps)
        scored = [self.scored(each, _LIKELY if at else _POSSIBLE) for at, each in enumerate(maps)]
        searched = self.small.region | (maps[0].labels > 0)
        for each in scored:
            sizes = np.diff(each.ends, prepend=0)
            may_be_two = sizes > candidates.CLUMP[0] * self.small.typical_size
            is_sure = each.chances > np.where(may_be_two, _SURE_OF_LARGE, _SURE)
            searched.flat[each.pixels[np.repeat(is_sure, sizes)]] = False
            each.priorities[is_sure] += 1
        if np.count_nonzero(searched) > LEAST_SIZE**searched.ndim * self.small.typical_size:
            narrow, places = self.around(searched)
            for found in narrow.in_doubt(searched.ravel()[places]):
                own = narrow.scored(found, _LIKELY)
                scored.append(own._replace(pixels=places.ravel()[own.pixels]))
                maps.append(found._replace(labels=np.empty(0)))  # only its level is needed now
        labels, taken = best_of(scored, searched.shape)
        # An object that the class has too keeps the outline that `segment` gives it.
        is_confirmed = are_found_in(scored[0], labels) & (scored[0].chances > _PLAUSIBLE)
        if not np.isin(np.flatnonzero(is_confirmed), taken).all():
            scored[0].priorities[is_confirmed] += 2
            labels, taken = best_of(scored, searched.shape)
        every = [
            (each, int(number), float(chance))
            for each, own in zip(maps, scored, strict=True)
            for number, chance in zip(own.numbers, own.chances, strict=True)
        ]
        return labels, [every[at] for at in taken]
