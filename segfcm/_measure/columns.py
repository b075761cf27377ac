"""The columns of a table of objects. To add a measure, add its row to `COLUMNS`."""

import itertools
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from segfcm._image.image import Array
from segfcm._measure.classes import Moments
from segfcm._measure.outlines import Hulls, border_sizes, hulls
from segfcm._measure.runs import Runs
from segfcm._measure.splitting import on_border

Table = dict[str, Array]


@dataclass(frozen=True)
class Grid:
    """How the pixels of a picture or volume lie in space.

    Attributes:
        basis: A column for each axis: one pixel's step, in square coordinates.
        axes: Their letters.
    """

    basis: Array
    axes: str

    @classmethod
    def upright(cls, spacing: tuple[float, ...], axes: str = "") -> "Grid":
        return cls(np.diag(np.array(spacing, float)), axes or "zyx"[3 - len(spacing) :])

    @property
    def finest(self) -> float:
        return float(np.linalg.norm(self.basis, axis=0).min())

    @property
    def steps(self) -> Array:
        """A pixel's sides, in the shortest of them."""
        return np.asarray(np.linalg.norm(self.basis, axis=0) / self.finest)

    def squeezed(self, values: Array) -> Array:
        """An array (..., z, y, x) with only those of these axes that the grid has."""
        sizes = dict(zip("zyx", values.shape[-3:], strict=True))
        return values.reshape(*values.shape[:-3], *(sizes[axis] for axis in self.axes))


class Regions:
    """Objects numbered from 1 with no gap, and what several of their measures share.

    `image` is (channels, ...). `outside` is true where no pixel was labelled.
    """

    def __init__(
        self, labels: Array, grid: Grid, image: Array | None = None, outside: Array | None = None
    ) -> None:
        self.labels = labels
        self.grid = grid
        self.image = image
        self.outside = outside
        self.ndim = labels.ndim
        self.count = int(labels.max())
        self.runs = Runs.of(labels)
        self.pixels = np.bincount(self.runs.owners, self.runs.lengths, self.count).astype(np.intp)

    def _means(self, run_means: Array) -> Array:
        """The mean of a quantity over each object, given its mean over each run."""
        sums = np.bincount(self.runs.owners, run_means * self.runs.lengths, self.count)
        return np.asarray(sums / self.pixels)

    @cached_property
    def owners(self) -> Array:
        """For each pixel of the objects, in reading order, the index of its object."""
        return np.repeat(self.runs.owners, self.runs.lengths)

    def sums(self, values: Array) -> Array:
        """The sum over each object of `values`, which are in the order of `owners`."""
        return np.bincount(self.owners, values, self.count)

    @cached_property
    def sizes(self) -> Array:
        return self.pixels * math.prod(self.grid.basis.diagonal().tolist())

    @cached_property
    def diameters(self) -> Array:
        return np.asarray((self.sizes / (math.pi / (2 * self.ndim))) ** (1 / self.ndim))

    @cached_property
    def centroids(self) -> list[Array]:
        return [self._means(along) for along in self.runs.middles]

    def start(self, axis: int) -> Array:
        found = np.full(self.count, self.labels.shape[axis])
        np.minimum.at(found, self.runs.owners, self.runs.firsts[axis])
        return found

    def stop(self, axis: int) -> Array:
        found = np.zeros(self.count, int)
        np.maximum.at(found, self.runs.owners, self.runs.lasts[axis] + 1)
        return found

    @cached_property
    def covariances(self) -> Array:
        runs = self.runs
        pairs = zip(runs.middles, self.centroids, strict=True)
        away = [along - centroids[runs.owners] for along, centroids in pairs]
        found = np.zeros((self.count, self.ndim, self.ndim))
        for a, b in itertools.combinations_with_replacement(range(self.ndim), 2):
            found[:, a, b] = found[:, b, a] = self._means(away[a] * away[b])
        # The pixels of a run also spread around its middle: n in a row have this variance.
        found[:, -1, -1] += self._means((np.square(runs.lengths) - 1) / 12)
        return np.asarray(self.grid.basis @ found @ self.grid.basis.T)

    @cached_property
    def axes(self) -> Array:
        """Of the ellipse or ellipsoid that has the same second moments, the longest first."""
        variances = np.linalg.eigvalsh(self.covariances).clip(0)
        return np.asarray(2 * np.sqrt((self.ndim + 2) * variances).T[::-1])

    @cached_property
    def borders(self) -> Array:
        return border_sizes(self.labels, self.grid.basis)

    def hulls(self, by_corners: bool) -> Hulls:
        return hulls(self.runs, self.grid.basis, by_corners)

    @cached_property
    def calipers(self) -> Hulls:
        return self.hulls(by_corners=True)

    @cached_property
    def values(self) -> Array:
        """(channels, pixels)"""
        assert self.image is not None
        return self.image.reshape(len(self.image), -1)[:, np.flatnonzero(self.labels > 0)]

    @cached_property
    def moments(self) -> Table:
        return Moments.of(self.values, self.owners, self.count).columns()


def _orientation(regions: Regions) -> Array:
    (down, mixed), (_, across) = np.moveaxis(regions.covariances, 0, -1)
    return np.asarray(np.degrees(np.arctan2(-2 * mixed, across - down) / 2).round(9) % 180)


def _extreme(choose: np.ufunc, regions: Regions, channel: int) -> Array:
    found = np.full(regions.count, np.nan)
    choose.at(found, regions.owners, regions.values[channel].astype(float))
    return found


def _sum(regions: Regions, channel: int) -> Array:
    values = regions.values[channel]
    finite = regions.sums(np.where(np.isfinite(values), values, 0))
    return np.asarray(finite + 0 * regions.moments[f"mean_{channel + 1}"])


@dataclass(frozen=True)
class Column:
    """One measure. A name with `{axis}` or `{channel}` stands for a column for each of those.

    `compute` takes the `Regions`, and the place of the axis or channel. Without it, the column is
    filled in by the command. `ndim` is 2 or 3 if the measure is only for pictures or volumes.
    """

    name: str
    meaning: str
    compute: Callable[..., Array] | None = None
    ndim: int | None = None

    @property
    def pattern(self) -> str:
        return self.name.format(axis="[zyx]", channel=r"\d+")

    def of(self, regions: Regions) -> Iterator[tuple[str, Array]]:
        if not self.compute or self.ndim not in (None, regions.ndim):
            return
        if "{axis}" in self.name:
            for at, letter in enumerate(regions.grid.axes):
                yield self.name.format(axis=letter), self.compute(regions, at)
        elif "{channel}" in self.name:
            for at in range(0 if regions.image is None else len(regions.image)):
                yield self.name.format(channel=at + 1), self.compute(regions, at)
        else:
            yield self.name, self.compute(regions)


COLUMNS = (
    Column("input", "the file"),
    Column("object", "its number in the map of objects", lambda r: np.arange(1, r.count + 1)),
    Column("pixels", "its pixels", lambda r: r.pixels),
    Column("size", "its area or volume", lambda r: r.sizes),
    Column("size_unit", "the unit of sizes"),
    Column("equivalent_diameter", "that of a disk or ball of its size", lambda r: r.diameters),
    Column("length_unit", "the unit of lengths"),
    Column("centroid_{axis}", "its middle, in pixels", lambda r, at: r.centroids[at]),
    Column("start_{axis}", "where its box begins, in pixels", Regions.start),
    Column("stop_{axis}", "one past the end of its box", Regions.stop),
    Column("major_axis", "the longest axis of its ellipse or ellipsoid", lambda r: r.axes[0]),
    Column("middle_axis", "the middle one", lambda r: r.axes[1], 3),
    Column("minor_axis", "the shortest one", lambda r: r.axes[-1]),
    Column(
        "touches_border",
        "whether it touches the edge of the image or of the mask",
        lambda r: np.isin(np.arange(1, r.count + 1), on_border(r.labels, r.outside)),
    ),
    Column("mean_{channel}", "its mean value", lambda r, at: r.moments[f"mean_{at + 1}"]),
    Column("sd_{channel}", "the standard deviation", lambda r, at: r.moments[f"sd_{at + 1}"]),
    Column("min_{channel}", "its least value", partial(_extreme, np.fmin)),
    Column("max_{channel}", "its greatest value", partial(_extreme, np.fmax)),
    Column("sum_{channel}", "the sum of its values", _sum),
    Column("perimeter", "the length of its outline, with those of holes", lambda r: r.borders, 2),
    Column(
        "circularity",
        "4π × area / perimeter², which is 1 for a disk",
        lambda r: np.minimum(4 * np.pi * r.sizes / np.square(r.borders), 1),
        2,
    ),
    Column(
        "solidity",
        "its share of its convex hull",
        lambda r: np.minimum(r.sizes / r.hulls(by_corners=False).areas, 1),
        2,
    ),
    Column("feret_max", "its greatest width", lambda r: r.calipers.longest, 2),
    Column("feret_min", "its least width", lambda r: r.calipers.narrowest, 2),
    Column("orientation", "degrees from the x axis to its major axis, upward", _orientation, 2),
    Column("surface", "the area of its surface", lambda r: r.borders, 3),
    Column(
        "sphericity",
        "the surface of a ball of its volume, over its own",
        lambda r: np.minimum(np.pi * np.square(r.diameters) / r.borders, 1),
        3,
    ),
    Column("dab", "its mean optical density of DAB, under the preset ihc"),
    Column("positive", "whether it is positive"),
    Column("parent", "the object of --within that it overlaps most, or 0"),
    Column("frame", "its time point, from 0"),
    Column("page", "the page or scene of its file, from 1"),
    Column("image", "the file of --image"),
)


def table_of(regions: Regions) -> Table:
    """Places are in pixels. Sizes and lengths are in the unit of the grid."""
    return dict(pair for column in COLUMNS for pair in column.of(regions))


def is_column(name: str) -> bool:
    return any(re.fullmatch(column.pattern, name) for column in COLUMNS)
