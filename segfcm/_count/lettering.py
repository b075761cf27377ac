"""Letters and scale bars that were printed onto a picture, and are no specimen."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from segfcm._count.specimen import Specimen
from segfcm._image.image import Array
from segfcm._measure.distances import distance_map
from segfcm._measure.splitting import connected

_ABOVE_OBJECTS = 1.15  # the least gray of print, where that of the objects is 1
_NEAR_TOP = 0.15  # of the brightest gray: print lies so near to it
_FLAT = 0.03  # of the brightest gray: the ink of print is as even as that
_SOLID = 0.4  # of its pixels, at least; the others are at its edge
_LONG = 2  # times the square of its stroke's width: the least area of a letter or bar
_MARGIN = 2  # pixels, within which the edge of print has ended
_HARD_EDGE = 0.25  # of the brightest gray: the most that is left there
_FEWEST_PIXELS = 8
_MOST_OF_CLASS = 0.4  # with more, such shapes are what the picture shows


def without_lettering(specimen: Specimen) -> Specimen:
    """Print has the image's extreme value, thin strokes, and edges that no lens has blurred."""
    gray = specimen.gray
    top = float(gray.max())
    if gray.ndim != 2 or top < _ABOVE_OBJECTS:
        return specimen
    is_extreme = gray > max(_ABOVE_OBJECTS, (1 - _NEAR_TOP) * top)
    if np.count_nonzero(is_extreme) < _FEWEST_PIXELS:
        return specimen
    pieces = connected(is_extreme)
    is_print = np.zeros(gray.shape, bool)
    sizes = np.bincount(pieces[is_extreme])
    for number, box in enumerate(ndimage.find_objects(pieces), 1):
        if sizes[number] < _FEWEST_PIXELS:
            continue
        box = tuple(
            slice(max(part.start - 2 * _MARGIN, 0), part.stop + 2 * _MARGIN) for part in box
        )
        own = pieces[box] == number
        if np.mean(gray[box][own] > (1 - _FLAT) * top) < _SOLID:
            continue
        away = distance_map(~own, (1, 1))
        if _is_stroke(own, gray[box] > top / 2, away) and _has_hard_edge(gray[box] / top, away):
            is_print[box] |= away <= _MARGIN + 1
    printed = np.count_nonzero(is_print & specimen.region)
    if not 0 < printed < _MOST_OF_CLASS * np.count_nonzero(specimen.region):
        return specimen
    return replace(specimen, gray=gray * ~is_print, region=specimen.region & ~is_print)


def _is_stroke(own: Array, is_bright: Array, away: Array) -> bool:
    """It is measured at half its height, where the grain of a bright object leaves no holes."""
    whole = is_bright & (away <= _MARGIN)
    width = 2 * distance_map(np.pad(whole, 1), (1, 1)).max() - 1
    return bool(np.count_nonzero(own) > _LONG * width**2)


def _has_hard_edge(levels: Array, away: Array) -> bool:
    beyond = levels[(away > _MARGIN) & (away <= _MARGIN + 1)]
    return bool(beyond.size and np.median(beyond) < _HARD_EDGE)
