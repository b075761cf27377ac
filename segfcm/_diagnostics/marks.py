"""Whether marks are strokes, or a whole mask whose background is 0."""

import numpy as np

from segfcm._image.image import Array, Image
from segfcm._image.sampling import values_at

_STEP = 2  # pixels to either side of a mark's outline
_FEWEST_PAIRS, _MOST_PAIRS = 100, 20_000
_EDGE = 1.5  # deviations of the same difference within the marks


def outlines_follow_edges(image: Image) -> bool:
    """Whether the image changes wherever the marks end. Beside a stroke it mostly does not."""
    marks, width, steps = image.marks.ravel(), image.shape[-1], []
    marked = np.flatnonzero(marks > 0)
    marked = marked[:: 1 + len(marked) // (50 * _MOST_PAIRS)]
    for label in np.unique(marks[marked]):
        own = marked[marks[marked] == label]
        ways = np.repeat([1, -1, width, -width], len(own))
        first, second = np.tile(own, 4), np.tile(own, 4) + _STEP * ways
        first, second = (np.clip(each, 0, marks.size - 1) for each in (first - ways, second))
        first = np.where(marks[first] == label, first, np.tile(own, 4))
        is_inside = image.mask is None or image.mask.ravel()[second]
        outline, within = (is_inside & (marks[second] == other) for other in (0, label))
        if min(outline.sum(), within.sum()) < _FEWEST_PAIRS:
            if not within.any():
                return False
            continue
        across, usual = (_differences(image, first[k], second[k]) for k in (outline, within))
        noise = np.sqrt(np.square(usual).mean(axis=1)) + 1e-9
        steps.append(np.linalg.norm(np.median(across, axis=1)) / np.linalg.norm(noise))
    return bool(steps and min(steps) > _EDGE)


def _differences(image: Image, first: Array, second: Array) -> Array:
    some = slice(None, None, 1 + len(first) // _MOST_PAIRS)
    return np.asarray(values_at(image.values, first[some]) - values_at(image.values, second[some]))
