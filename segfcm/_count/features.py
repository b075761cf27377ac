"""What tells an object from a clump, a fragment, a letter or a patch of haze."""

import numpy as np

from segfcm._count.specimen import Specimen
from segfcm._image.image import Array
from segfcm._jit.jit import compiled
from segfcm._jit.loop import Byte1D, Double1D, Double2D, Float1D, Index1D, Label1D

_MARGIN = 2  # pixels: how far beyond its border an object's surroundings are read
_INSIDE, _IN_CLASS = 1, 2  # bits of a pixel's state
# The sums that are kept for each candidate.
(
    _PIXELS, _GRAY, _SQUARES, _HIGHEST, _LOWEST, _CLASSED, _AT_TOP, _ROUGHNESS,
    _SIDES, _STEP, _STEP_SQUARES, _RIM, _BEYOND, _BEYOND_CLASSED, _DOWNHILL,
    _CUTS, _AT_CUTS, _AT_EDGE, _PLACES,
) = range(19)  # fmt: skip
_PRODUCTS, _SUMS = _PLACES + 3, _PLACES + 12
FEWEST_PIXELS = 4

NAMES = (
    "size", "sizes like it", "pixels", "ellipse", "elongation", "border",
    "cut", "depth of cuts", "at the edge", "level", "level around", "contrast", "contrast to noise",
    "edge", "evenness of edge", "downhill", "rim", "spread", "peak", "pit", "roughness",
    "in class", "class around", "saturated",
)  # fmt: skip


class Describer:
    """It measures the candidates in any map over one specimen.

    `sizes` are the pixels of the class's own pieces, among which a size may be common or not.
    A specimen that is a part of another is `like` that in its noise and range.
    """

    def __init__(self, specimen: Specimen, sizes: Array, like: Specimen | None = None) -> None:
        self.specimen = specimen
        self._noise = (like or specimen).noise
        self._top = (like or specimen).top
        self._sizes = np.sort(np.log(np.maximum(sizes, 1)))
        shape = (1, *specimen.gray.shape)[-3:]
        self._margins = [(_MARGIN, _MARGIN)] * specimen.gray.ndim
        self._gray = np.pad(specimen.gray, self._margins, "edge")
        states = specimen.inside * np.uint8(_INSIDE) + specimen.region * np.uint8(_IN_CLASS)
        self._states = np.pad(states, self._margins)
        self._labels = np.zeros(self._gray.shape, np.int32)
        self._strides = np.array(self._states.strides)
        self._shape = np.array((shape[0], *self._gray.shape)[-3:])

    def features(self, labels: Array) -> tuple[Array, Array]:
        """The numbers of the candidates in a map, and a row of `NAMES` for each."""
        specimen = self.specimen
        ndim = labels.ndim
        self._labels[(slice(_MARGIN, -_MARGIN),) * ndim] = labels
        padded = self._labels.ravel()
        sums = np.zeros((int(labels.max()) + 1, _SUMS))
        sums[:, _HIGHEST], sums[:, _LOWEST] = -np.inf, np.inf
        weights = 1 / specimen.steps
        arrays = padded, self._gray.ravel(), self._states.ravel()
        _add_up(*arrays, self._shape, self._strides, weights, self._top, sums)
        numbers = np.flatnonzero(sums[:, _PIXELS] >= FEWEST_PIXELS)
        own = sums[numbers].T
        pixels = own[_PIXELS]
        ellipse, elongation = self._shapes(padded, sums, numbers)

        all_sides = own[_SIDES] + own[_CUTS] + own[_AT_EDGE]
        sides = np.maximum(own[_SIDES], 1e-9)
        cuts = np.maximum(own[_CUTS], 1e-9)
        level = own[_GRAY] / pixels
        around = np.where(own[_SIDES] > 0, own[_BEYOND] / sides, own[_AT_CUTS] / cuts)
        spread = np.sqrt(np.maximum(own[_SQUARES] / pixels - level**2, 0))
        scale = np.maximum(own[_HIGHEST] - around, 2 * spread) + 2 * self._noise + 1e-3
        step = own[_STEP] / sides
        step_size = np.sqrt(own[_STEP_SQUARES] / sides) + 1e-9
        volume = pixels * np.prod(specimen.steps)
        diameter = (volume / (np.pi / (2 * ndim))) ** (1 / ndim)
        # A disk or ball has so many sides of pixels.
        round_sides = 2 * ndim * (np.pi / 4) ** (ndim - 2) * diameter ** (ndim - 1)
        alike = [np.searchsorted(self._sizes, np.log(pixels) + ndim * d) for d in (-0.2, 0.2)]
        columns = (
            np.log(diameter / specimen.diameter),
            (alike[1] - alike[0]) / (len(self._sizes) + 5),
            1 / diameter,
            ellipse,
            elongation,
            np.log(all_sides * np.prod(specimen.steps) / round_sides),
            own[_CUTS] / all_sides,
            (level - own[_AT_CUTS] / cuts) / scale * (own[_CUTS] > 0),
            own[_AT_EDGE] / all_sides,
            np.arcsinh(2 * level),
            np.arcsinh(2 * around),
            np.arcsinh(4 * (level - around)),
            np.arcsinh((level - around) / (self._noise + 0.005) / 4),
            step / scale,
            step / step_size,
            own[_DOWNHILL] / sides,
            (own[_RIM] / sides - level) / scale * (own[_SIDES] > 0),
            spread / scale,
            (own[_HIGHEST] - level) / scale,
            (level - own[_LOWEST]) / scale,
            np.arcsinh(own[_ROUGHNESS] / pixels / (step_size + self._noise)),
            own[_CLASSED] / pixels,
            own[_BEYOND_CLASSED] / sides,
            own[_AT_TOP] / pixels,
        )
        return numbers, np.clip(np.transpose(columns), -5, 5).astype(np.float32)

    def _shapes(self, labels: Array, sums: Array, numbers: Array) -> tuple[Array, Array]:
        """The share of each candidate within the ellipse of its moments, and its elongation."""
        own = sums[numbers]
        steps = self.specimen.steps
        ndim = len(steps)
        pixels = own[:, _PIXELS, None]
        middles = own[:, _PLACES:_PRODUCTS] / pixels
        products = (own[:, _PRODUCTS:] / pixels).reshape(-1, 3, 3)
        covariances = products - middles[:, :, None] * middles[:, None] + np.eye(3) / 12
        variances = np.linalg.eigvalsh(covariances[:, -ndim:, -ndim:] * np.outer(steps, steps))
        # The ellipse has the candidate's own size.
        unit = np.pi * (ndim + 1) / 3 * np.sqrt(np.prod(variances, axis=1)) / np.prod(steps)
        limits = (pixels[:, 0] / unit) ** (2 / ndim)
        ellipses = np.zeros((len(sums), 12))
        ellipses[numbers, :3] = middles
        ellipses[numbers, 3:] = np.linalg.inv(covariances).reshape(-1, 9) / limits[:, None]
        within = np.zeros(len(sums))
        _count_in_ellipses(labels, self._shape, ellipses, within)
        return within[numbers] / pixels[:, 0], np.log(variances[:, -1] / variances[:, 0]) / 2


@compiled
def _add_up(
    labels: Label1D,
    gray: Float1D,
    states: Byte1D,
    shape: Index1D,
    strides: Index1D,
    weights: Double1D,
    top: float,
    sums: Double2D,
) -> None:
    """A pixel's side counts with its area, which the `weights` of its axis give."""
    at = -1
    for z in range(shape[0]):
        for y in range(shape[1]):
            for x in range(shape[2]):
                at += 1
                number = labels[at]
                if not number:
                    continue
                own = sums[number]
                value = np.float64(gray[at])
                own[_PIXELS] += 1
                own[_GRAY] += value
                own[_SQUARES] += value * value
                own[_HIGHEST] = max(own[_HIGHEST], value)
                own[_LOWEST] = min(own[_LOWEST], value)
                own[_CLASSED] += states[at] >> 1
                own[_AT_TOP] += value > top
                place = (z, y, x)
                for a in range(3):
                    own[_PLACES + a] += place[a]
                    for b in range(3):
                        own[_PRODUCTS + 3 * a + b] += place[a] * place[b]
                for way in range(2 * strides.size):
                    jump = strides[way // 2] * (1 - 2 * (way % 2))
                    weight = weights[way // 2]
                    step = (value - gray[at + jump]) * weight
                    if labels[at + jump] == number:
                        own[_ROUGHNESS] += abs(step) / strides.size
                    elif not states[at + jump] & _INSIDE:
                        own[_AT_EDGE] += weight
                    elif labels[at + jump]:
                        own[_CUTS] += weight
                        own[_AT_CUTS] += weight * value
                    else:
                        own[_SIDES] += weight
                        own[_STEP] += weight * step
                        own[_STEP_SQUARES] += weight * step * step
                        own[_RIM] += weight * gray[at - jump]
                        own[_BEYOND] += weight * gray[at + 2 * jump]
                        own[_BEYOND_CLASSED] += weight * (states[at + 2 * jump] >> 1)
                        own[_DOWNHILL] += weight * (
                            gray[at + jump] - gray[at + 2 * jump] > step / 2
                        )


@compiled
def _count_in_ellipses(
    labels: Label1D, shape: Index1D, ellipses: Double2D, within: Double1D
) -> None:
    """An ellipse is its middle, and then the matrix of its quadratic form."""
    at = -1
    for z in range(shape[0]):
        for y in range(shape[1]):
            for x in range(shape[2]):
                at += 1
                number = labels[at]
                if number:
                    own = ellipses[number]
                    form = 0.0
                    away = (z - own[0], y - own[1], x - own[2])
                    for a in range(3):
                        for b in range(3):
                            form += own[3 + 3 * a + b] * away[a] * away[b]
                    within[number] += form <= 1
