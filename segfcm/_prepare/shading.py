"""Smooth shading: a Legendre polynomial over the image, fitted in turns with the classes."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legval3d, legvander

from segfcm._prepare.grid import Grid
from segfcm._prepare.sampling import sample
from segfcm._solver import kmeans, start
from segfcm._solver.kmeans import Partition

Array = np.ndarray
_LEAST_GAIN = 0.2
_ROUNDS = 30


@dataclass(frozen=True)
class Shading:
    """A gain that multiplies all channels, or an offset, in the input's units, that is added.

    `coefficients` is indexed by the degree along z, y and x.
    """

    kind: str
    coefficients: Array

    def field(self, grid: Grid) -> Array:
        """Its value at each pixel of a grid, (frames, z, y, x); frames may broadcast."""
        degree = len(self.coefficients) - 1
        frames = []
        for corner in np.zeros((1, 3), int) if grid.corners is None else grid.corners:
            z, y, x = (
                _basis(at + np.arange(size), extent, degree).astype(np.float32)
                for at, size, extent in zip(corner, grid.shape[1:], _extent(grid), strict=True)
            )
            rows = np.einsum("abc,za,yb->zyc", self.coefficients.astype(np.float32), z, y)
            frames.append(np.einsum("zyc,cx->zyx", rows, x.T.copy()))
        field = frames[0][None] if len(frames) == 1 else np.stack(frames)
        return np.maximum(field, _LEAST_GAIN, out=field) if self.kind == "gain" else field

    def at(self, grid: Grid, pixels: Array) -> Array:
        """Its value at some pixels, given as flat indices."""
        z, y, x = [
            (2 * at + 1) / size - 1
            for at, size in zip(_positions(grid, pixels), _extent(grid), strict=True)
        ]
        field = legval3d(z, y, x, self.coefficients)
        return np.maximum(field, _LEAST_GAIN) if self.kind == "gain" else field


@dataclass(frozen=True)
class Fit:
    """A field, its values on the sample, the corrected sample, and the classes in that."""

    shading: Shading
    field: Array
    corrected: Array
    partition: Partition


class Fitter:
    """Fits fields on a sample, in working units that are counted from the input's 0 for a gain."""

    def __init__(self, grid: Grid, kind: str, classes: int) -> None:
        chosen = sample(grid, max(6144, 20 * classes))
        self._grid, self._kind, self._classes = grid, kind, classes
        self._gain, self._position = kind == "gain", _positions(grid, chosen)
        self._points = grid.flat[:, chosen].astype(float)
        if self._gain:
            self._points -= grid.from_input(0)[:, None]
        self._mass = np.ones(len(chosen), np.float32)
        self._known_terms: dict[int, tuple[Array, Array]] = {}
        self._plain = self._cluster(self._points)

    def fits(self) -> Iterator[Fit]:
        """The fits of total degree 1, 2, 3 and 4. Each starts from the one before."""
        corrected, partition = self._points, self._plain
        for degree in range(1, 5):
            fit = self._alternate(degree, corrected, partition)
            if degree == 2 and (even := self._ground_leveled) is not None:
                other = self._alternate(degree, even, self._cluster(even))
                fit = other if other.partition.blur < 0.9 * fit.partition.blur else fit
            yield fit
            corrected, partition = fit.corrected, fit.partition

    def of_degree(self, degree: int) -> Fit:
        return next(itertools.islice(self.fits(), degree - 1, None))

    def is_promising(self) -> bool:
        """A cheap first look: whether one step of degree 2 explains any of the residual."""
        expected = self._expected(self._points, self._plain)
        field = self._solve(2, expected, self._mass) @ self._terms(2)[1]
        left = self._points - (expected * field if self._gain else expected + field)
        explained = np.square(left).sum(axis=0).mean() < 0.97 * self._plain.variance
        return bool(explained) or self._ground_leveled is not None

    @cached_property
    def _ground_leveled(self) -> Array | None:
        """The sample less the shading of its ground, if most of it lies near one smooth surface.

        Where one class fills the image, k-means cuts its shading into bands, which then hide it.
        """
        basis, mass = self._terms(2)[1], self._mass
        middle = np.median(self._points, axis=1, keepdims=True)
        expected = np.broadcast_to(middle, self._points.shape)
        before = np.median(np.square(self._points - middle).sum(axis=0))
        for share in (0.9, 0.6, 0.4, 0.4):
            field = self._solve(2, expected, mass) @ basis
            left = self._points - (middle * field if self._gain else middle + field)
            left = np.square(left).sum(axis=0)
            if not (typical := np.median(left)) < share * before:
                return None
            mass = 1 / (1 + left / (4 * typical + 1e-30)) ** 2
        return self._undone(field)

    def _alternate(self, degree: int, corrected: Array, partition: Partition) -> Fit:
        powers, basis = self._terms(degree)
        for _ in range(_ROUNDS):
            weights = self._solve(degree, self._expected(corrected, partition), self._mass)
            if self._gain:
                weights /= (weights @ basis).mean() or 1
            else:
                weights[0] -= (weights @ basis).mean()
            corrected, before = self._undone(weights @ basis), partition.variance
            partition = kmeans.refine(corrected, self._mass, partition.centers, 2)
            if partition.variance > before * 0.9985:
                # A class that shading had split in two is now free to go where it is needed.
                fresh = self._cluster(corrected)
                if fresh.variance > partition.variance * 0.97:
                    break
                partition = fresh
        coefficients = np.zeros((degree + 1,) * 3)
        coefficients[*powers.T] = weights * (1 if self._gain else self._grid.unit)
        return Fit(Shading(self._kind, coefficients), weights @ basis, corrected, partition)

    def _undone(self, field: Array) -> Array:
        return self._points / np.maximum(field, _LEAST_GAIN) if self._gain else self._points - field

    def _cluster(self, corrected: Array) -> Partition:
        points, mass = start.condensed(corrected.astype(np.float32), self._classes)
        return start.best_means(points, mass, self._classes, np.random.default_rng(0))

    def _expected(self, corrected: Array, partition: Partition) -> Array:
        return partition.centers.T[:, kmeans.nearest(corrected, partition.centers)[0]]

    def _terms(self, degree: int) -> tuple[Array, Array]:
        """The degrees (terms, 3) along z, y and x, and the terms' values on the sample."""
        if degree not in self._known_terms:
            extent = _extent(self._grid)
            # An axis of a few slices cannot carry a curve: it would take classes for shading.
            ranges = [range(min(degree, size // 8) + 1) for size in extent]
            powers = np.array([p for p in itertools.product(*ranges) if sum(p) <= degree])
            basis = np.ones((len(powers), len(self._mass)))
            for at, size, along in zip(self._position, extent, powers.T, strict=True):
                if along.any():
                    basis *= _basis(at, size, degree).T[along]
            self._known_terms[degree] = powers, basis
        return self._known_terms[degree]

    def _solve(self, degree: int, expected: Array, mass: Array) -> Array:
        """Weighted least squares for the field, given what each point would be without it."""
        basis = self._terms(degree)[1]
        if self._gain:
            weight, target = np.square(expected).sum(axis=0), (expected * self._points).sum(axis=0)
        else:
            weight, target = self._mass, (self._points - expected).mean(axis=0)
        normal = (basis * (weight * mass)) @ basis.T
        return np.linalg.lstsq(normal, basis @ (target * mass), rcond=1e-9)[0]


def _positions(grid: Grid, pixels: Array) -> Array:
    """z, y and x in the whole image."""
    frame, *position = np.unravel_index(pixels, grid.shape)
    return np.array(position) + (0 if grid.corners is None else grid.corners[frame].T)


def _extent(grid: Grid) -> tuple[int, ...]:
    return grid.extent or grid.shape[1:]


def _basis(positions: Array, size: int, degree: int) -> Array:
    return legvander((2 * positions + 1) / size - 1, degree)
