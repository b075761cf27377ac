"""What stands out from an image's noise: objects on a background, and a rare class beside others.

It is judged on the means of small cells, so every pixel has a say.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from segfcm._auto.presets import preset_of
from segfcm._fcm import kmeans
from segfcm._fcm.starts import MOST_CLASSES, find_classes, has_distinct_classes
from segfcm._image.cells import cell_sides, cells_of
from segfcm._image.image import Array, Box, Image
from segfcm._image.local import extreme, local_mean
from segfcm._image.pixels import Windows, sample_indices
from segfcm._settings import Settings

RARE = 0.04  # of the pixels: a uniform sample describes a smaller class poorly
_CLEAR = 8  # deviations of the background
_FEWEST_CELLS = 200  # in fewer, the background cannot be told from the objects
_SAMPLE = 2048  # cells on which the background is fitted
_ROUNDS = 4  # of fitting the background, and leaving out what lies far from it
_NORMAL_MAD = 0.674  # the median of |x| for a standard normal x
# The deviations by which a typical object has to stand out, by how much rougher the background is
# than its pixels' noise explains. A texture has a long tail, whose end is no class.
_CLEAR_BY_ROUGHNESS = (1, 4), (_CLEAR, 40)
_LEAST_NOISE = 0.002  # of the greatest contrast, so that a clean drawing has a unit too
_FEWEST_TOGETHER = 3  # cells in one 3×3 window; a hot pixel lifts only one
_UNCUT = 0.75  # of a plain background, which one class has to hold
_FEWEST_FOUND = 0.3  # of the clearest objects' cells: the other class has to hold as many
_FAINT = 0.15  # of the objects' height: the blocks of a JPEG stand out too, but by less
_PLATEAU = 0.8  # of the greatest contrast nearby: a cell with less lies on an object's rim
_CRISP = 0.13  # of the gap: half of each class lies so near to its center
_OTHER_CLASS = 0.4  # of the gap between classes: a cell so far from them is in none of them
_FLAT = 0.25  # of that gap: cells that differ by less lie inside one object


@dataclass(frozen=True)
class Standouts:
    """Masks (frames, z, y, x) over the `cells` of an image.

    Attributes:
        sides: Of a cell, in pixels along z, y and x.
        objects: The cells that differ most clearly from the background, without blurred rims.
        background: The cells that do not differ from it.
        rare: For each kind of thing that is too rare for a uniform sample, its cells.
        heights: How far each cell lies from the background, in the input's units.
        deviation: That of the background's cells, in the same units.
        noise: The deviation of single pixels, in the same units.
        are_levels: Whether a rare class lies beside others that are crisp levels.
    """

    cells: Image
    sides: tuple[int, ...]
    objects: Array
    background: Array
    rare: tuple[Array, ...]
    heights: Array
    deviation: float
    noise: float
    are_levels: bool

    def are_missed_by(self, ranks: Array) -> bool:
        """Whether two classes cut through the background, or hold none of the objects apart."""
        if not self.objects.any() or self.background.sum() < self.cells.count / 2:
            return False
        along = zip(self.sides, self.objects.shape[1:], strict=True)
        ranks = ranks[:, *(slice(side // 2, side * count, side) for side, count in along)]
        on_background = np.bincount(ranks[self.background])
        if on_background.max() < _UNCUT * on_background.sum():
            return True
        # The other class may hold something else that stands out, as ink does on a highlight.
        is_high = self.heights > _FAINT * np.quantile(self.heights[self.objects], 0.9)
        is_apart = (ranks != on_background.argmax()) & (ranks > 0)
        apart = np.count_nonzero(is_apart & is_high & ~self.background)
        return bool(apart < _FEWEST_FOUND * np.count_nonzero(self.objects))

    def in_cells(self, box: Box) -> Box:
        along = zip(box, (1, *self.sides), strict=True)
        return tuple(slice(part.start // side, part.stop // side) for part, side in along)


def find_standouts(read: Image, settings: Settings) -> Standouts | None:
    """None if the image is too small to tell."""
    classes = 2 if settings.classes == "auto" else settings.classes
    cells = cells_of(read)
    if cells.count < _FEWEST_CELLS:
        return None
    surface = _Surface(cells, read)
    chosen = sample_indices(cells, _SAMPLE)
    residuals = surface.residuals(chosen, 1)[0]
    contrast = _in_deviations(residuals, chosen).reshape(cells.shape)
    if cells.mask is not None:
        contrast *= cells.mask
    is_clear = contrast > _CLEAR
    if classes == 2 and (sign := preset_of(settings.preset).sign_of_objects):
        is_clear &= sign * residuals.sum(axis=0).reshape(cells.shape) > 0
    objects = _cores(contrast, is_clear, cells)
    background = (contrast < _CLEAR / 2) & (True if cells.mask is None else cells.mask)
    deviations = np.median(np.abs(residuals[:, chosen]), axis=1) / _NORMAL_MAD
    deviation = float(np.sqrt(np.mean(np.square(deviations, dtype=float)))) * surface.unit
    with np.errstate(all="ignore"):
        noise = Windows.of(read, 1024).noise_sigma()
        roughness = np.float64(deviation) / (noise * cells.unit[0] ** 0.5)
    if objects.any():
        needed = np.interp(np.nan_to_num(roughness, nan=1), *_CLEAR_BY_ROUGHNESS)
        typical, strongest = np.quantile(contrast[objects], (0.5, 0.9))
        # Where there are more classes, the fainter ones have to stand out too.
        objects &= typical >= needed and strongest >= _CLEAR * (min(classes, MOST_CLASSES) - 1)
    rare = []
    if _is_rare(objects, cells):
        if has_distinct_classes(residuals[:, chosen[background.ravel()[chosen]]], classes):
            objects[...] = False  # dirt or a scale bar, in an image that has its classes without it
        else:
            rare.append(objects)
            chosen = np.r_[chosen, spread_over(objects, _SAMPLE // 4)]
    further = None
    if 2 < classes <= MOST_CLASSES:
        is_rim = (contrast > _CLEAR) & (contrast < _PLATEAU * _greatest_around(contrast, cells))
        further = _further_class(surface, chosen[~is_rim.ravel()[chosen]], classes)
    are_levels = further is not None and _is_rare(further, cells)
    if further is not None and are_levels:
        rare.append(further)
    if objects.any():
        objects = objects & (2 * contrast > strongest)
    heights = np.abs(residuals).max(axis=0).reshape(cells.shape) * np.float64(surface.unit)
    if cells.mask is not None:
        heights *= cells.mask
    return Standouts(
        cells,
        cell_sides(read),
        objects,
        background,
        tuple(rare),
        heights,
        deviation,
        noise,
        are_levels,
    )


def spread_over(cells: Array, count: int) -> Array:
    """So many flat indices, evenly spread over a mask. A small mask's come several times."""
    indices = np.flatnonzero(cells)
    return indices[(2 * np.arange(count) + 1) * len(indices) // (2 * count)]


def _is_rare(found: Array, cells: Image) -> bool:
    return bool(0 < np.count_nonzero(found) < RARE * cells.count)


class _Surface:
    """An image's cells, and the terms of a quadratic shading at each."""

    def __init__(self, cells: Image, read: Image) -> None:
        self.cells = cells
        self.unit = float(cells.unit[0])  # of `values`, in the input's units
        values = cells.flat
        if values.dtype == np.float64:  # its range may be beyond float32's
            inside = True if cells.mask is None else cells.mask.ravel()
            values = np.where(inside, values / 2, values[:, [np.argmax(inside)]] / 2)
            values -= values[:, :1]
            size = np.abs(values).max() or 1
            values /= size
            self.unit *= 2 * size
        self.values = values.astype(np.float32, copy=False)
        corners = read.placement.corners if read.placement else np.zeros((read.shape[0], 3))
        self._places = []
        for axis, side in enumerate(cell_sides(read)):
            if read.extent[axis] > 1:
                along = corners[:, axis, None] + side * np.arange(cells.shape[axis + 1])
                shape = [len(corners), 1, 1, 1]
                shape[axis + 1] = -1
                place = 2 * along.reshape(shape) / read.extent[axis] - 1
                self._places.append(place.astype(np.float32))

    def residuals(self, chosen: Array, classes: int) -> tuple[Array, Array]:
        """All the cells (channels, n) less their shading, and the centers of so many classes.

        Both are fitted on the `chosen` cells, among which those that fit badly count for little.
        """
        where = np.unravel_index(chosen, self.cells.shape)
        pairs = itertools.combinations_with_replacement(self._places, 2)
        terms = [*self._places, *(first * second for first, second in pairs)]
        basis = np.array([np.broadcast_to(term, self.cells.shape)[where] for term in terms])
        points = self.values[:, chosen].astype(float)
        flat = points
        for _ in range(_ROUNDS):
            if classes > 1:
                centers = find_classes(flat.astype(np.float32), classes).centers
            else:
                centers = np.median(flat, axis=1)[None]
            labels, squares = kmeans.nearest(flat, centers)
            usual = 4 * float(np.median(squares)) + 1e-30
            trust = np.square(usual / (usual + squares.astype(float)))
            design = np.vstack([basis, labels == np.arange(len(centers))[:, None]])
            weighted = design * trust
            normal = weighted @ design.T + 1e-6 * np.eye(len(design))
            weights = np.linalg.solve(normal, weighted @ points.T).astype(np.float32)
            flat = points - weights[: len(terms)].T @ basis
        residuals = self.values.reshape(-1, *self.cells.shape).copy()
        for term, factors in zip(terms, weights, strict=False):
            residuals -= factors.reshape(-1, 1, 1, 1, 1) * term
        centers = weights[len(terms) :]
        return residuals.reshape(len(residuals), -1) - centers[0, :, None], centers - centers[0]


def _in_deviations(residuals: Array, chosen: Array) -> Array:
    """The size of residuals (channels, n), in deviations of the `chosen` ones.

    Colors count by their covariance, so a brown spot stands out on a leaf of uneven brightness.
    """
    seen = residuals[:, chosen].astype(float)
    sizes = np.square(seen / (np.abs(seen).mean(axis=1, keepdims=True) + 1e-30)).sum(axis=0)
    usual = seen[:, sizes <= np.quantile(sizes, 0.75)]
    axes = np.linalg.eigh(usual @ usual.T)[1].T
    deviations = np.median(np.abs(axes @ seen), axis=1) / _NORMAL_MAD
    least = _LEAST_NOISE * max(residuals.max(), -residuals.min()) + 1e-30
    whitening = (axes / np.maximum(deviations, least)[:, None]).astype(np.float32)
    return np.asarray(np.sqrt(np.square(np.dot(whitening, residuals)).sum(axis=0)))


def _greatest_around(values: Array, cells: Image) -> Array:
    return extreme(values, None, True, cells.window_radii)


def _cores(contrast: Array, is_clear: Array, cells: Image) -> Array:
    """The clear cells that are not alone, and have half of the greatest contrast around them."""
    if not is_clear.any():
        return is_clear
    radii = cells.window_radii
    together = local_mean(is_clear.astype(np.float32), None, radii) * 3 ** sum(radii)
    is_high = 2 * contrast >= _greatest_around(contrast, cells)
    return np.asarray(is_clear & is_high & (together > _FEWEST_TOGETHER - 0.5))


def _further_class(surface: _Surface, chosen: Array, classes: int) -> Array | None:
    """The cells that belong to none of the common classes, if those are too few and crisp.

    A cell between two classes may be a rim. It counts only if its neighbors are like it.
    """
    cells = surface.cells
    for count in range(classes - 1, 1, -1):
        residuals, centers = surface.residuals(chosen, count)
        gap = kmeans.gaps(centers).min()
        labels, squares = kmeans.nearest(residuals[:, chosen], centers)
        spreads = [np.median(squares[labels == label]) ** 0.5 for label in np.unique(labels)]
        is_crisp = max(spreads) < _CRISP * gap
        if is_crisp and has_distinct_classes(residuals[:, chosen], count):
            break
    else:
        return None
    steps = np.linspace(0, 1, 7)[:, None]
    mixtures = np.vstack([a + steps * (b - a) for a, b in itertools.combinations(centers, 2)])
    to_center, to_mixture = (
        np.sqrt(kmeans.nearest(residuals, each)[1]).reshape(cells.shape) / gap
        for each in (centers, mixtures)
    )
    least = -_greatest_around(-to_center, cells)
    is_flat = _greatest_around(to_center, cells) - least < _FLAT
    is_far = (to_mixture > _OTHER_CLASS) | (is_flat & (least > _OTHER_CLASS / 1.5))
    further = _cores(to_center, is_far if cells.mask is None else is_far & cells.mask, cells)
    others = residuals[:, chosen[to_mixture.ravel()[chosen] < _OTHER_CLASS]]
    are_apart = find_classes(others, classes).gap > _OTHER_CLASS * gap
    return None if are_apart and has_distinct_classes(others, classes) else further
