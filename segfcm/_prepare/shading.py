"""Smooth shading: a Legendre polynomial over the image, fitted in turns with the classes."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legval3d, legvander

from segfcm._prepare.grid import Grid
from segfcm._prepare.sampling import sample
from segfcm._solver import kmeans, start
from segfcm._solver.kmeans import Partition

Array = np.ndarray
_LEAST_GAIN = 0.2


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
        spots = [
            (2 * at + 1) / size - 1
            for at, size in zip(_positions(grid, pixels), _extent(grid), strict=True)
        ]
        field = legval3d(*spots, self.coefficients)
        return np.maximum(field, _LEAST_GAIN) if self.kind == "gain" else field


class ShadingFit:
    """A fit on a sample. `raise_degree` continues it with the next total degree."""

    def __init__(self, grid: Grid, kind: str, classes: int) -> None:
        chosen = sample(grid, max(6144, 20 * classes))
        position = _positions(grid, chosen)
        self._grid, self._kind, self._classes, self._position = grid, kind, classes, position
        self._points = grid.flat[:, chosen].astype(float)
        if kind == "gain":
            self._points -= grid.from_input(0)[:, None]
        self._mass = np.ones(len(chosen), np.float32)
        self.degree = 0
        self.corrected = self._points
        self.partition = self._cluster()
        self.shading = Shading(kind, np.full((1, 1, 1), float(kind == "gain")))

    def raise_degree(self, rounds: int = 30) -> None:
        self.degree += 1
        powers, basis = self._terms(self.degree)
        for _ in range(rounds):
            before = self.partition.variance
            weights = self._solve(basis)
            field = weights @ basis
            if self._kind == "gain":
                weights /= field.mean() or 1
                self.corrected = self._points / np.maximum(weights @ basis, _LEAST_GAIN)
            else:
                weights[0] -= field.mean()
                self.corrected = self._points - weights @ basis
            self.partition = kmeans.refine(self.corrected, self._mass, self.partition.centers, 2)
            if self.partition.variance > before * 0.9985:
                # A class that shading had split in two is now free to go where it is needed.
                fresh = self._cluster()
                if fresh.variance > self.partition.variance * 0.97:
                    break
                self.partition = fresh
        coefficients = np.zeros((self.degree + 1,) * 3)
        coefficients[*powers.T] = weights * (1 if self._kind == "gain" else self._grid.unit)
        self.shading = Shading(self._kind, coefficients)

    def promise(self) -> float:
        """The share of the residual that one step of degree 2 explains: a cheap first look."""
        _, basis = self._terms(2)
        field = self._solve(basis) @ basis
        expected = self.partition.centers[kmeans.nearest(self._points, self.partition.centers)[0]].T
        fitted = expected * field if self._kind == "gain" else expected + field
        left = np.square(self._points - fitted).sum(axis=0).mean()
        return 1 - left / self.partition.variance if self.partition.variance else 0.0

    def _cluster(self) -> Partition:
        points, mass = start.condensed(self.corrected.astype(np.float32), self._classes)
        return start.best_means(points, mass, self._classes, np.random.default_rng(0))

    def _terms(self, degree: int) -> tuple[Array, Array]:
        extent = _extent(self._grid)
        # An axis of a few slices cannot carry a curve: it would take the classes for shading.
        ranges = [range(min(degree, size // 8) + 1) for size in extent]
        powers = np.array([p for p in itertools.product(*ranges) if sum(p) <= degree])
        basis = np.ones((len(powers), len(self._mass)))
        for at, size, along in zip(self._position, extent, powers.T, strict=True):
            if along.any():
                basis *= _basis(at, size, degree).T[along]
        return powers, basis

    def _solve(self, basis: Array) -> Array:
        """Least squares for the field, given each point's class."""
        labels = kmeans.nearest(self.corrected, self.partition.centers)[0]
        expected = self.partition.centers.T[:, labels]
        if self._kind == "gain":
            weight, target = np.square(expected).sum(axis=0), (expected * self._points).sum(axis=0)
        else:
            weight, target = self._mass, (self._points - expected).mean(axis=0)
        return np.linalg.lstsq((basis * weight) @ basis.T, basis @ target, rcond=1e-9)[0]


def _positions(grid: Grid, pixels: Array) -> Array:
    """z, y and x in the whole image."""
    frame, *position = np.unravel_index(pixels, grid.shape)
    return np.array(position) + (0 if grid.corners is None else grid.corners[frame].T)


def _extent(grid: Grid) -> tuple[int, ...]:
    return grid.extent or grid.shape[1:]


def _basis(positions: Array, size: int, degree: int) -> Array:
    return legvander((2 * positions + 1) / size - 1, degree)
