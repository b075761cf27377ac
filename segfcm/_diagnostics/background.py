"""How wide a window has to be to pass over an image's objects and see only their background."""

from itertools import chain

import numpy as np

from segfcm._image.image import Array, Image
from segfcm._image.local import box_radii, envelope, local_mean
from segfcm._image.mosaic import survey
from segfcm._image.sampling import sample_indices
from segfcm._threads import parallel_map, thread_count

SURVEY_PIXELS, SURVEY_SIDE = 1 << 20, 512
_WINDOWS = (7, 11, 15, 23, 31, 47, 63, 95, 127)
_WINDOWS_IN_IMAGE = 3  # objects wider than a third of the image are not small
_STEEPEST = 0.995  # the quantile of gradients that stands for a full edge; an edge has half of it
_FULL_EDGE = 0.7  # of that gradient: an edge that the background has kept whole
_MOST_FULL_EDGES = 0.004  # of the edges; more mean that the background still holds an object
_LASTING_EDGES, _EDGE_SLACK = 0.06, 0.02  # the rim of a stain stays at every window
_SAFETY = 1.5  # the sample may have missed the widest object


def object_window(image: Image, dark_objects: bool) -> int | None:
    """A window half as wide again as the objects, or None if they are not small.

    An object wider than the window keeps its sharp edge in the background's estimate.
    """
    seen = survey(image, SURVEY_PIXELS, SURVEY_SIDE).brightness()
    values = local_mean(seen.values[0], seen.mask, seen.window_radii)
    chosen = sample_indices(seen, 65_536)
    edges = _gradient_size(seen, values, chosen)
    steepest = np.quantile(edges, _STEEPEST)
    chosen, edges = chosen[edges > steepest / 2], edges[edges > steepest / 2]
    sides = zip(seen.shape[1:], seen.relative_spacing, strict=True)
    longest = max((size * step for size, step in sides if size > 1), default=1)

    def shares_kept(window: int) -> tuple[float, float]:
        """Of the edges: in part, and whole."""
        background = envelope(
            values, seen.mask, dark_objects, box_radii(window, seen.relative_spacing)
        )
        left = _gradient_size(seen, background, chosen)
        return np.mean(left > edges / 2), np.mean(left > _FULL_EDGE * steepest)

    windows = [window for window in _WINDOWS if window <= longest / _WINDOWS_IN_IMAGE]
    if not (windows and len(chosen)):
        return None
    order, batch = [windows[-1], *windows[:-1]], thread_count()
    batches = (
        parallel_map(shares_kept, order[at : at + batch]) for at in range(0, len(order), batch)
    )
    kept = chain.from_iterable(batches)  # lazy, since a narrow window often does
    widest = next(kept)
    for window, (share, whole) in zip(windows, chain(kept, [widest]), strict=True):
        if share < min(widest[0], _LASTING_EDGES) + _EDGE_SLACK and whole < _MOST_FULL_EDGES:
            return int(_SAFETY * window) | 1
    return None


def _gradient_size(image: Image, values: Array, chosen: Array) -> Array:
    """The size of the gradient at the chosen pixels, over two pixels to either side."""
    flat, total, stride = values.ravel(), np.zeros(len(chosen)), 1
    for length, spanned in zip(image.shape[:0:-1], image.window_radii[::-1], strict=True):
        if spanned:
            at = chosen // stride % length
            ahead = chosen + stride * np.minimum(2, length - 1 - at)
            behind = chosen - stride * np.minimum(2, at)
            both = 1 if image.mask is None else image.mask.ravel()[[ahead, behind],].all(axis=0)
            total += np.square(flat[ahead] - flat[behind]) * both
        stride *= length
    return np.sqrt(total)
