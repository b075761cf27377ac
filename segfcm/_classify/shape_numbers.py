"""The classes' spreads and sizes as the numbers of `--class-spread` and `--class-size`."""

import numpy as np

from segfcm._image.image import Array
from segfcm._settings import ClassNumbers
from segfcm._solver.shapes import ClassShapes
from segfcm._text import Message, rounded


def shapes_as_numbers(
    shapes: ClassShapes, widths: Array, digits: int
) -> tuple[ClassNumbers, ClassNumbers]:
    """Spreads and sizes as settings. `widths` are the scaled units in those of the centers.

    A spread is the lower triangle of the covariance's Cholesky factor: in gray, the deviation.
    """
    factors = np.linalg.cholesky(shapes.covariances) * widths[:, None]
    rows = [[rounded(x, digits) for x in f[np.tril_indices(len(widths))]] for f in factors]
    return ClassNumbers.of(rows), ClassNumbers.of(rounded(size, digits) for size in shapes.sizes)


def shapes_from_numbers(
    spread: ClassNumbers, size: ClassNumbers, count: int, widths: Array
) -> ClassShapes:
    """The reverse of `shapes_as_numbers`. One deviation for each class serves all its channels."""
    channels, lower = len(widths), np.tril_indices(len(widths))
    sizes, factors = np.ravel(size.rows), np.zeros((count, channels, channels))
    if spread.size == count:
        factors += np.reshape(spread.rows, (count, 1, 1)) * np.eye(channels)
    elif spread.size == count * len(lower[0]):
        factors[:, lower[0], lower[1]] = np.reshape(spread.rows, (count, -1))
    for name, numbers in (("class_spread", factors.diagonal(0, 1, 2)), ("class_size", sizes)):
        if len(numbers) != count or numbers.min() <= 0:
            raise ValueError(
                Message(f"`{name}` must have a number above 0 for each of {count} classes")
            )
    factors /= widths[:, None]
    return ClassShapes(factors @ factors.swapaxes(1, 2), sizes)
