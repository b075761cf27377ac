"""Shading correction, by a Legendre polynomial that is fitted in turns with the classes."""

import dataclasses
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from numpy.polynomial.legendre import legval3d, legvander

from segfcm._fcm import kmeans, starts
from segfcm._fcm.kmeans import Partition
from segfcm._image.image import Array, Box, Image, per_channel
from segfcm._image.pixels import affordable, condensed, sample_indices
from segfcm._image.tiles import map_rows
from segfcm._steps.step import Correction, FitContext, number

_LEAST_GAIN = 0.2  # dividing by less would only magnify noise
_SAMPLE = 6144  # pixels: well over a hundred for each of the 35 terms that a field can have
_ROUNDS = 30  # of fitting the field and the classes in turn
_STALLED = 0.9985  # a round that leaves more of the variance than this has converged
_CLEARLY_LESS = 0.97  # of a variance; a smaller gain is what fitting noise would give
_FLATTENED_START_WINS = 0.9  # of the overlap that the plain start leaves
_FLATTENING_SHARES = (0.9, 0.6, 0.4, 0.4)  # of the median residual that each robust round may leave
_PIXELS_PER_DEGREE = 8  # a curve along an axis of a few slices would take classes for shading


@dataclass(frozen=True)
class Shading:
    """A gain that multiplies all channels, or an offset that is added to them.

    `coefficients` is indexed by the degree along z, y and x. They give a gain less 1, which float32
    keeps precise however near to 1 it is. An offset is counted in `units`: one
    number in the input's units for all channels, or one for each.
    """

    is_gain: bool
    coefficients: Array
    units: Array

    def on(self, image: Image) -> Array:
        """Its value at each pixel of an image, (frames, z, y, x); frames may broadcast."""
        degree = len(self.coefficients) - 1
        frames = []
        for corner in image.placement.corners if image.placement else np.zeros((1, 3), int):
            z, y, x = (
                _basis(at + np.arange(size), extent, degree).astype(np.float32)
                for at, size, extent in zip(corner, image.shape[1:], image.extent, strict=True)
            )
            rows = np.einsum("abc,za,yb->zyc", self.coefficients.astype(np.float32), z, y)
            frames.append(np.einsum("zyc,cx->zyx", rows, x.T.copy()))
        field = frames[0][None] if len(frames) == 1 else np.stack(frames)
        return np.maximum(field, _LEAST_GAIN - 1, out=field) if self.is_gain else field

    def removed_at(self, image: Image, pixels: Array) -> Array:
        """The values (channels, n) at some flat indices of the image that it was fitted on."""
        z, y, x = [
            (2 * at + 1) / size - 1
            for at, size in zip(image.places(pixels), image.extent, strict=True)
        ]
        field = legval3d(z, y, x, self.coefficients)
        values = image.flat[:, pixels]
        if not self.is_gain:
            return (values - field).astype(np.float32)
        zero = image.from_input(0)[:, None]
        return ((values - zero) / np.maximum(1 + field, _LEAST_GAIN) + zero).astype(np.float32)


@dataclass(frozen=True)
class Fit:
    """A field, its values on the sample, the corrected sample, and the classes in that."""

    shading: Shading
    field: Array
    corrected: Array
    partition: Partition


class ShadingFitter:
    """Fits fields on a sample, in working units."""

    HIGHEST_DEGREE = 4
    FEWEST_PIXELS = 1024  # in fewer, a field cannot be told from the objects

    def __init__(self, image: Image, is_gain: bool, classes: int) -> None:
        chosen = sample_indices(image, max(affordable(_SAMPLE, image.channels), 20 * classes))
        self._image = image
        self._gain = is_gain
        self._classes = classes
        self._position = image.places(chosen)
        self._evenly = image.placement.evenly if image.placement else None
        self._points = image.flat[:, chosen].astype(float)
        self._zero = image.from_input(0)[:, None]
        self._mass = np.ones(len(chosen), np.float32)
        self._known_terms: dict[int, tuple[Array, Array]] = {}
        self._plain = self._cluster(self._points)

    def fits(self) -> Iterator[Fit]:
        """The fits of total degree 1, 2, 3 and 4. Each starts from the one before."""
        corrected = self._points
        partition = self._plain
        for degree in range(1, self.HIGHEST_DEGREE + 1):
            fit = self._alternate(degree, corrected, partition)
            if degree == 2 and (even := self._flattened) is not None:
                other = self._alternate(degree, even, self._cluster(even))
                better = other.partition.overlap < _FLATTENED_START_WINS * fit.partition.overlap
                fit = other if better else fit
            yield fit
            corrected = fit.corrected
            partition = fit.partition

    def of_degree(self, degree: int) -> Fit:
        return next(itertools.islice(self.fits(), degree - 1, None))

    def is_promising(self) -> bool:
        """A cheap first look: whether one step of degree 2 explains any of the residual."""
        expected = self._expected(self._points, self._plain)
        field = self._solve(2, expected, self._mass) @ self._terms(2)[1]
        left = self._points - self._shaded(expected, field)
        explained = np.square(left).sum(axis=0).mean() < _CLEARLY_LESS * self._plain.variance
        return bool(explained) or self._flattened is not None

    @cached_property
    def _flattened(self) -> Array | None:
        """The sample less its background's shading, if most of it lies near one smooth surface.

        Where one class fills the image, k-means cuts its shading into bands, which then hide it.
        """
        basis = self._terms(2)[1]
        mass = self._mass
        middle = np.median(self._points, axis=1, keepdims=True)
        expected = np.broadcast_to(middle, self._points.shape)
        before = np.median(np.square(self._points - middle).sum(axis=0))
        for share in _FLATTENING_SHARES:
            field = self._solve(2, expected, mass) @ basis
            left = self._points - self._shaded(middle, field)
            left = np.square(left).sum(axis=0)
            if not (typical := np.median(left)) < share * before:
                return None
            mass = 1 / (1 + left / (4 * typical + 1e-30)) ** 2
        return self._undone(field)

    def _alternate(self, degree: int, corrected: Array, partition: Partition) -> Fit:
        powers, basis = self._terms(degree)
        # The field is neutral on average over the whole image, whichever pixels it is fitted on.
        usual = (basis if self._evenly is None else self._at(powers, self._evenly)).mean(axis=1)
        for _ in range(_ROUNDS):
            weights = self._solve(degree, self._expected(corrected, partition), self._mass)
            if self._gain:
                weights /= weights @ usual or 1
            else:
                weights[0] -= weights @ usual
            corrected = self._undone(weights @ basis)
            before = partition.variance
            partition = kmeans.refine(corrected, self._mass, partition.centers, 2)
            if partition.variance > before * _STALLED:
                # A class that shading had split in two is now free to go where it is needed.
                fresh = self._cluster(corrected)
                if fresh.variance > partition.variance * _CLEARLY_LESS:
                    break
                partition = fresh
        coefficients = np.zeros((degree + 1,) * 3)
        coefficients[*powers.T] = weights
        coefficients[0, 0, 0] -= self._gain
        units = np.ones(1) if self._gain else self._image.unit
        shading = Shading(self._gain, coefficients, units if np.ptp(units) else units[:1])
        return Fit(shading, weights @ basis, corrected, partition)

    def _shaded(self, even: Array, field: Array) -> Array:
        return (even - self._zero) * field + self._zero if self._gain else even + field

    def _undone(self, field: Array) -> Array:
        if not self._gain:
            return self._points - field
        return (self._points - self._zero) / np.maximum(field, _LEAST_GAIN) + self._zero

    def _cluster(self, corrected: Array) -> Partition:
        points, mass = condensed(corrected.astype(np.float32), self._classes)
        return starts.best_means(points, mass, self._classes, np.random.default_rng(0))

    def _expected(self, corrected: Array, partition: Partition) -> Array:
        return partition.centers.T[:, kmeans.nearest(corrected, partition.centers)[0]]

    def _terms(self, degree: int) -> tuple[Array, Array]:
        """The degrees (terms, 3) along z, y and x, and the terms' values on the sample."""
        if degree not in self._known_terms:
            extent = self._image.extent
            ranges = [range(min(degree, size // _PIXELS_PER_DEGREE) + 1) for size in extent]
            powers = np.array([p for p in itertools.product(*ranges) if sum(p) <= degree])
            self._known_terms[degree] = powers, self._at(powers, self._position)
        return self._known_terms[degree]

    def _at(self, powers: Array, places: Array) -> Array:
        """The values of the terms with these `powers` at places (3, n)."""
        basis = np.ones((len(powers), places.shape[1]))
        for at, size, along in zip(places, self._image.extent, powers.T, strict=True):
            if along.any():
                basis *= _basis(at, size, int(along.max())).T[along]
        return basis

    def _solve(self, degree: int, expected: Array, mass: Array) -> Array:
        """Weighted least squares for the field, given what each point would be without it."""
        basis = self._terms(degree)[1]
        if self._gain:
            light = expected - self._zero
            weight = np.square(light).sum(axis=0)
            target = (light * (self._points - self._zero)).sum(axis=0)
        else:
            weight = self._mass
            target = (self._points - expected).mean(axis=0)
        normal = (basis * (weight * mass)) @ basis.T
        return np.linalg.lstsq(normal, basis @ (target * mass), rcond=1e-9)[0]


def _basis(positions: Array, size: int, degree: int) -> Array:
    return legvander((2 * positions + 1) / size - 1, degree)


@dataclass(frozen=True)
class ShadingCorrection(Correction):
    is_global = True
    is_gain: ClassVar[bool]
    degree: int = number(int)
    shading: Shading | None = dataclasses.field(default=None, compare=False)

    def is_valid(self) -> bool:
        return 1 <= self.degree <= ShadingFitter.HIGHEST_DEGREE

    def fit(self, image: Image, context: FitContext) -> Self:
        if self.shading:
            return self
        degree = self.degree or 2
        fit = ShadingFitter(image, self.is_gain, context.classes).of_degree(degree)
        return replace(self, degree=degree, shading=fit.shading)

    def for_other_images(self) -> Self:
        return replace(self, shading=None)

    def field(self, image: Image) -> Array:
        assert self.shading
        return self.shading.on(image)[None] * per_channel(self.shading.units) + np.float32(
            self.is_gain
        )

    def apply(self, image: Image) -> Image:
        assert self.shading
        unit = None if self.is_gain else self.shading.units
        return without_field(image, self.shading.on(image)[None], unit)


def without_field(image: Image, departure: Array, unit: Array | None) -> Image:
    """A working copy less `departure` times `unit`; with no unit, divided by 1 + `departure`."""
    out = np.empty_like(image.values)
    field = np.broadcast_to(departure, (1, *image.shape))

    def fill(box: Box) -> None:
        remove_field(image, image.values[:, *box], field[:, *box], out[:, *box], unit)
        if image.mask is not None:
            out[:, *box] *= image.mask[box]

    map_rows(fill, image.shape, image.channels)
    return image.with_values(out)


def remove_field(
    image: Image, values: Array, departure: Array, out: Array, unit: Array | None
) -> None:
    """The same for some of its values, written to `out`. The input's units may exceed float32."""
    if unit is None:
        zero = per_channel(image.from_input(0), values.ndim)
        np.divide(values + zero * departure if zero.any() else values, 1 + departure, out=out)
    else:
        factors = per_channel(unit / image.unit, values.ndim)
        np.subtract(values, departure if np.all(factors == 1) else departure * factors, out=out)


class Gain(ShadingCorrection):
    """`gain:DEGREE`: divide all channels by a polynomial that is fitted with the classes."""

    name = "gain"
    is_gain = True


class Offset(ShadingCorrection):
    """`offset:DEGREE`: subtract a polynomial that is fitted with the classes."""

    name = "offset"
    is_gain = False
