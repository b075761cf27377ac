"""When a result should not be trusted, and the next thing to try."""

from segfcm._diagnostics import surround
from segfcm._diagnostics.classes import MOST_CLASSES, valley_height
from segfcm._diagnostics.noise import neighbor_likeness
from segfcm._image.image import Array, Image
from segfcm._image.sampling import affordable, condensed, sample_pixels
from segfcm._solver import kmeans
from segfcm._text import Message

_FEWEST_PIXELS = 1024  # in fewer, none of this can be told
_OVERVIEW_PIXELS = 128 * 128
_LEAST_LIKENESS = 4  # standard errors by which neighbors have to be more alike than chance
_HUMP_HEIGHT = 1.15  # the density between two centers, over that at the lower; a bell has 1.37
_HUMP_SHARE = 0.25  # a smaller class may well be the tail that was asked for


def doubts_about_input(read: Image, working: Image) -> list[str]:
    """From an image as it was read, and its working copy before any smoothing."""
    if working.count < _FEWEST_PIXELS:
        return []
    if neighbor_likeness(working) < _LEAST_LIKENESS:
        return ["it seems to hold nothing but noise, so the classes mean little; check the image"]
    is_whole = read.mask is None and working.count == read.values[0].size
    pixels = affordable(_OVERVIEW_PIXELS, read.channels)
    if is_whole and surround.is_padded(surround.overview(read, pixels)[0]):
        return [_FRAME]
    return []


def doubts_about_result(features: Image, centers: Array, labels: Array) -> list[str]:
    """From the scaled image and centers, and the labels (frames, z, y, x)."""
    if features.count < _FEWEST_PIXELS or not 2 <= len(centers) <= MOST_CLASSES:
        return []
    if features.mask is None:
        small = surround.overview(Image(labels[None]), _OVERVIEW_PIXELS)[0][0]
        if surround.is_frame(small == small[0, 0, 0]):
            return [_FRAME]
    if len(centers) == 2:
        points, mass = condensed(sample_pixels(features), 2)
        classes = kmeans.refine(points, mass, centers, 0)
        if (
            classes.shares.min() > _HUMP_SHARE
            and valley_height(points, mass, classes) > _HUMP_HEIGHT
        ):
            return [_HUMP]
    return []


_FRAME = Message("a frame or padding may have taken a class; to leave it out, use `mask=auto`")
_HUMP = Message(
    "its values form one hump, which was cut in two; name its kind with `preset`, "
    "or see them all with segfcm compare --preset all"
)
