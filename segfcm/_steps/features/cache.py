"""Features that are kept for a while, since training and predicting need the same ones."""

import zlib
from collections.abc import Callable, Hashable, Sequence
from threading import Lock

import numpy as np

from segfcm._image.image import Array


class FeatureCache:
    """It holds up to `limit` bytes, and drops first what was used longest ago.

    Fine features are large and cheap, so they are kept only on request.
    """

    def __init__(self, limit: int = 0, keeps_fine: bool = False) -> None:
        self.limit, self._lock, self.keeps_fine = limit, Lock(), keeps_fine
        self._kept: dict[Hashable, list[Array]] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Another process gets one that keeps nothing."""
        return FeatureCache, ()

    def get(
        self, key: Hashable, inputs: Sequence[Array | None], compute: Callable[[], list[Array]]
    ) -> list[Array]:
        """What `compute` gives, which has to depend on the `key` and the `inputs` alone."""
        if not self.limit:
            return compute()
        key = key, *(_digest(each) for each in inputs if each is not None)
        with self._lock:
            found = self._kept.pop(key, None)
        found = found or compute()
        with self._lock:
            self._kept[key] = found
            while sum(a.nbytes for each in self._kept.values() for a in each) > self.limit:
                del self._kept[next(iter(self._kept))]
        return found


def _digest(values: Array) -> tuple[int, ...]:
    """Of some rows, and of the sums of all rows and columns, which is quicker than of all bytes."""
    plane = np.atleast_2d(values)
    sums = (np.einsum(f"...yx->...{axis}", plane) for axis in "yx")
    parts = [plane] if plane.dtype == bool else [plane[..., ::16, :], *sums]
    return *values.shape, *(zlib.crc32(each.tobytes()) for each in parts)


NO_CACHE = FeatureCache()
