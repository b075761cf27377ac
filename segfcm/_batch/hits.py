"""A screen: a few images whose objects are far stronger than anything in the others.

Their objects may cover little, so that they add almost nothing to the folder's variance.
"""

from typing import NamedTuple

import numpy as np

from segfcm._auto.standouts import Standouts
from segfcm._text import Message, plural

_STEP = 2  # times the height of the next image's peak
_MOST_HITS = 0.25  # of the images; more hold most of the folder's variance anyway
_FAINT = 0.25  # of the hits' height: weaker objects are not the hits' class at another strength
# In deviations of the background's cells: objects that may well be meant, and that surely are.
_VISIBLE = 8
_OBVIOUS = 60
_MOST_WIDENED = 2.5  # times the width of the others' objects; a wider thing is a bubble or a fiber
_SAME_NOISE = 2  # a ratio; with more, the hits are at another exposure
_PLAIN = 0.02  # of the hits' height: a background that varies by less has no texture
_BY_NOISE = 2.5  # deviations that noise alone adds to a peak
_PEAK_CELLS = 3  # a hot pixel lifts fewer

_HITS_TAKEN = (
    "the classes come from {} with far stronger objects than the others have, and the faint "
    "objects count as background; to count those too, use `classes=3`"
)
_HITS_LEFT = (
    "{} far stronger objects than the others have, and one class holds both kinds; "
    "to tell them apart, use `classes=3`"
)


class Peak(NamedTuple):
    """An image's strongest objects.

    Attributes:
        height: How far they lie from its background, in the input's units.
        deviation: That of the background's cells, in the same units.
        noise: The deviation of single pixels, in the same units.
        width: Theirs, in cells.
    """

    height: float
    deviation: float
    noise: float
    width: float


class Hits(NamedTuple):
    """The images from which the classes are to come, if any, and what to tell of the choice.

    The `outliers` have something far stronger too, but are to have no say.
    """

    indices: list[int]
    warnings: tuple[str, ...] = ()
    outliers: tuple[int, ...] = ()


def peak_of(standouts: Standouts) -> Peak:
    heights = standouts.heights
    deviation = standouts.deviation
    pairs = np.minimum(heights[..., 1:], heights[..., :-1]).ravel()
    height = float(np.sort(pairs)[-_PEAK_CELLS:].min(initial=np.inf))
    is_high = heights > height / 2
    edges = np.count_nonzero(is_high[..., 1:] != is_high[..., :-1]) + 1
    width = 2 * np.count_nonzero(is_high) / edges
    above_noise = max(height - _BY_NOISE * deviation, deviation)
    return Peak(above_noise, deviation, standouts.noise, width)


def hits_among(peaks: dict[int, Peak], has_two_classes: bool) -> Hits:
    """None of them, unless a step in the images' peaks sets a minority apart.

    With two classes, faint objects in the other images give the folder two readings.
    """
    ranked = sorted(peaks, key=lambda at: (peaks[at].height, at), reverse=True)
    if len(ranked) < 3:
        return Hits([])
    heights = np.array([peaks[at].height for at in ranked])
    steps = heights[:-1] / (heights[1:] + 1e-300)
    count = 1 + int(steps[: max(round(_MOST_HITS * len(ranked)), 1)].argmax())
    strong = Peak(*np.median([peaks[at] for at in ranked[:count]], axis=0))
    weak = Peak(*np.median([peaks[at] for at in ranked[count:]], axis=0))
    is_apart = steps[count - 1] > _STEP and weak.height < _FAINT * strong.height
    if not is_apart or strong.noise > _SAME_NOISE * weak.noise + _FAINT * weak.height:
        return Hits([])
    if weak.deviation > max(weak.noise, _PLAIN * strong.height):
        return Hits([])  # the others have a texture, which may be their class
    if not has_two_classes or weak.height < _VISIBLE * weak.deviation:
        return Hits(ranked[:count])
    if strong.width < _MOST_WIDENED * weak.width and weak.height < _OBVIOUS * weak.deviation:
        return Hits(ranked[:count], (Message(_HITS_TAKEN.format(plural(count, "image"))),))
    verb = "has" if count == 1 else "have"
    said = Message(_HITS_LEFT.format(f"{plural(count, 'image')} {verb}"))
    return Hits([], (said,), tuple(ranked[:count]))
