"""From a region to numbered objects. Every length follows the objects' own size."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy import ndimage

Array = np.ndarray
_BLUR = 0.15  # of the typical radius, for the distance map
_DEPTH = 0.03  # of a neck: of that radius, or of the object's own if it is larger
_FINEST_BLUR, _FINEST_DEPTH = 0.5, 0.25  # in pixels; less is the roughness of the grid
_LEAST_SIZE = 0.3  # of the typical diameter


def numbered_objects(
    region: Array,
    spacing: Sequence[float],
    split: bool,
    fill_holes: bool,
    min_size: int | Literal["auto"] | None,
    drop_border: bool,
) -> Array:
    """The pieces of a region, from 1. Pixels that touch at a corner are one piece."""
    region = _filled(region) if fill_holes else region
    labels = ndimage.label(region, np.ones((3,) * region.ndim))[0]
    if split and labels.any() and not region.all():
        labels = _split(labels, np.divide(spacing, min(spacing)))
    sizes = np.bincount(labels.ravel())
    if min_size == "auto":
        min_size = int(_LEAST_SIZE**region.ndim * _typical(sizes[1:], sizes[1:]))
    kept = sizes >= max(min_size or 0, 1)
    kept[on_border(labels) if drop_border else 0] = kept[0] = False
    return np.asarray((np.cumsum(kept, dtype=np.int32) * kept)[labels])


def on_border(labels: Array) -> Array:
    """The numbers on the image's sides, across those of its axes that are longer than 1."""
    sides = [labels.take([0, -1], axis).ravel() for axis, n in enumerate(labels.shape) if n > 1]
    return np.unique(np.concatenate(sides or [labels.ravel()]))


def _filled(region: Array) -> Array:
    """As SciPy's `binary_fill_holes`, which takes many passes."""
    background, count = ndimage.label(~region)
    is_inside = np.ones(count + 1, bool)
    is_inside[on_border(background)], is_inside[0] = False, True
    return np.asarray(is_inside[background])


def _typical(values: Array, sizes: Array) -> float:
    """The median in which an object counts by its width: neither dust nor one clump decides."""
    if not values.size:
        return 0.0
    return float(np.quantile(values, 0.5, weights=np.sqrt(sizes), method="inverted_cdf"))


def _split(pieces: Array, spacing: Array) -> Array:
    """A watershed from those summits of the distance map that a deep enough neck separates."""
    from skimage.morphology import local_maxima, reconstruction
    from skimage.segmentation import watershed

    region, corners = pieces > 0, np.ones((3,) * pieces.ndim)
    distance = ndimage.distance_transform_edt(region, spacing).astype(np.float32)
    radii = np.zeros(pieces.max() + 1, np.float32)
    np.maximum.at(radii, pieces[region], distance[region])
    radius = _typical(radii[1:], np.bincount(pieces.ravel())[1:])
    smooth = ndimage.gaussian_filter(distance, max(_BLUR * radius, _FINEST_BLUR) / spacing) * region
    depth = np.maximum(_DEPTH * np.maximum(smooth, radius), _FINEST_DEPTH)
    flattened = reconstruction(np.maximum(smooth - depth, smooth / 2), smooth)
    summits = ndimage.label(local_maxima(flattened) & region, corners)[0]
    return np.asarray(watershed(-smooth, summits, pieces.ndim, mask=region))
