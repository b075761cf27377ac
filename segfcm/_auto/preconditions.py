"""Whether an image has at all what a preset looks for. Any recipe finds classes in any image."""

import numpy as np

from segfcm._image.image import Array
from segfcm._jit.jit import compiled
from segfcm._jit.loop import Byte1D, Index1D

Measures = dict[str, float]
UNMET = -20.0  # points of a preset's score
_LINE_LENGTH = 8  # widths
# Logarithms of the shares that labels explain, and the points for each unit above the usual.
_USUAL_BRIGHTNESS = -2.0
_PER_BRIGHTNESS = -2.5
_USUAL_TEXTURE = -1.0
_PER_TEXTURE = 4.0
_LEAST_TEXTURE = -1.4  # labels that explain less do not follow a texture


def has_lines(labels: Array, measures: Measures) -> float:
    """Whether the rarest class, in pictures (frames, 1, y, x), lies in long and thin pieces.

    The channels between grains do too, but those are a level of brightness, which `plain` finds.
    """
    is_rare = labels == np.bincount(labels.ravel()).argmin()
    padded = np.pad(is_rare[:, 0], ((0, 0), (1, 1), (1, 1))).astype(np.uint8)
    lengths = _squared_lengths(padded.ravel(), padded.shape[2], np.empty(padded.size, np.int64))
    if lengths <= _LINE_LENGTH * np.count_nonzero(is_rare):
        return UNMET
    return _PER_BRIGHTNESS * (measures["brightness explained"] - _USUAL_BRIGHTNESS)


def has_textures(labels: Array, measures: Measures) -> float:
    explained = measures["blurred texture explained"]
    return _PER_TEXTURE * (explained - _USUAL_TEXTURE) if explained > _LEAST_TEXTURE else UNMET


@compiled
def _squared_lengths(pixels: Byte1D, width: int, stack: Index1D) -> float:
    """The sum of the squared diagonals of the boxes around pieces. It clears the padded pixels."""
    total = 0.0
    for seed in range(pixels.size):
        if not pixels[seed]:
            continue
        pixels[seed] = 0
        stack[0] = seed
        waiting = 1
        top = bottom = seed // width
        left = right = seed % width
        while waiting:
            waiting -= 1
            at = stack[waiting]
            bottom = max(bottom, at // width)
            left = min(left, at % width)
            right = max(right, at % width)
            for row in range(at - width, at + width + 1, width):
                for near in range(row - 1, row + 2):
                    if pixels[near]:
                        pixels[near] = 0
                        stack[waiting] = near
                        waiting += 1
        total += (bottom - top + 1) ** 2 + (right - left + 1) ** 2
    return total
