"""Steps after labelling."""

from dataclasses import dataclass

import numpy as np

from segfcm._image.image import Array, Image
from segfcm._steps.step import Cleanup, number

_ROUNDS = 8  # a small piece that touches only small ones waits until those have joined another


@dataclass(frozen=True)
class MinSize(Cleanup):
    """Islands and holes of fewer pixels take the label that surrounds most of them.

    Pixels that share a corner are one piece. A piece with a scribble on it stays.
    """

    name = "min-size"
    pixels: int = number(int)

    def halo(self, image: Image) -> list[int]:
        """Only a very thin piece can be longer than this and still be small."""
        reach = min(self.pixels, 32 + round(4 * self.pixels ** (1 / image.ndim)))
        return [reach if size > 1 else 0 for size in image.extent]

    def relabel(self, ranks: Array, image: Image, brightness: Array) -> Array:
        known = image.layers.get("known")
        frames = [
            self._of_frame(f, None if known is None else known[at]) for at, f in enumerate(ranks)
        ]
        return np.array(frames)

    def _of_frame(self, ranks: Array, known: Array | None) -> Array:
        from skimage.measure import label

        pieces = label(ranks, connectivity=3)
        is_small = np.bincount(pieces.ravel()) < self.pixels
        is_small[0] = False
        if known is not None:
            is_small[pieces[known > 0]] = False
        ranks, classes = ranks.copy(), int(ranks.max()) + 1
        for _ in range(_ROUNDS):
            places = np.nonzero(is_small[pieces])
            owners = pieces[places]
            votes = []
            for axis in np.flatnonzero(np.array(ranks.shape) > 1):
                for step in (-1, 1):
                    others = list(places)
                    others[axis] = (places[axis] + step).clip(0, ranks.shape[axis] - 1)
                    counts = ~is_small[pieces[*others]] & (ranks[*others] > 0)
                    votes.append(owners[counts] * classes + ranks[*others][counts])
            pairs, tallies = np.unique(np.concatenate(votes or [owners[:0]]), return_counts=True)
            if not pairs.size:
                break
            pairs = pairs[np.argsort(tallies, kind="stable")]  # the most votes are written last
            joins = np.zeros(len(is_small), ranks.dtype)
            joins[pairs // classes] = pairs % classes
            ranks[places] = np.where(joins[owners] > 0, joins[owners], ranks[places])
            is_small[joins > 0] = False
        return ranks
