"""The few blocks on which a large picture is fitted, and when they cannot stand in for it."""

import math

import numpy as np

from segfcm._auto.corrections import has_rough_rows
from segfcm._auto.reliability import explained
from segfcm._auto.warnings import EMPTY
from segfcm._image.blocks import mosaic, scattered_boxes
from segfcm._image.image import Array, Box, Image, crop_layer
from segfcm._image.pixels import few_values, sample_indices, values_at
from segfcm._image.working import crop_to_mask
from segfcm._model import FittedModel, Result
from segfcm._settings import Settings

LARGE = 1 << 22  # pixels
_SIDE, _BLOCKS = 256, 12
_STRIDE, _LEVELS, _MOST_CHANNELS = 16, 32, 4  # of the histograms by which blocks are picked
_FEW_VALUES = 32
_MOST_BETWEEN_BLOCKS = 0.4  # of the variance
_SURE = 90  # a reliability that no other preset would better


def _is_large_picture(image: Image) -> bool:
    """In a volume or a series, slices may drift, and a tile's halo costs as much as the tile."""
    is_picture = image.shape[:2] == (1, 1) and min(image.shape[2:]) >= _SIDE
    return is_picture and "priors" not in image.layers and image.count >= LARGE


def stand_in(image: Image, settings: Settings) -> Image | None:
    """None if all the pixels have a say, as they do in a named model's centers."""
    is_fixed = bool(settings.centers and settings.centers.fixed)
    has_scale = bool(settings.scale and settings.scale.kind == "from")
    is_given = is_fixed and has_scale and not any(step.is_open for step in settings.steps)
    if not (_is_large_picture(image) and (settings.model == "auto" or is_given)):
        return None
    if settings.noise or settings.gamma == "cv":
        return None
    blocks = mosaic([*map(image.placed().crop, _typical_blocks(image))])
    if not blocks.has_pixels:
        return None
    if is_given:
        return blocks
    # Striped rows each have a level of their own, and a drawing's rarest value is a class.
    seen = crop_to_mask(blocks)[0]
    return None if has_rough_rows(seen) or few_values(seen, _FEW_VALUES) else blocks


def holds_for_all(model: FittedModel, result: Result, blocks: Image, settings: Settings) -> bool:
    """Blocks do not show a whole field, objects as wide as they are, or that there is nothing."""
    if not model.is_local or EMPTY in result.warnings:
        return False
    if settings.centers or (result.preset == "plain" and (result.reliability or 0) >= _SURE):
        return True
    seen = crop_to_mask(blocks)[0]
    chosen = sample_indices(seen)
    values = values_at(seen.values, chosen) / 2
    values /= np.abs(values).max() or 1
    return explained(values, chosen // math.prod(seen.shape[1:])) < _MOST_BETWEEN_BLOCKS


def _typical_blocks(image: Image) -> list[Box]:
    """One from each region, such that together they have the image's histogram and its extremes."""
    every = scattered_boxes(image.shape, math.prod(image.shape), _SIDE)
    counts, extremes = _histograms(image, every)
    filled = counts.sum(axis=1) / (_SIDE / _STRIDE) ** 2 / min(image.channels, _MOST_CHANNELS)
    budget = round(_BLOCKS * _SIDE**2 / max(filled.mean(), 1 / _BLOCKS))
    corners, middles = (
        np.array([(box[2].start, box[3].start) for box in each])
        for each in (every, scattered_boxes(image.shape, budget, _SIDE))
    )
    distances = np.square(corners[:, None] - middles).sum(axis=2)
    nearest = distances.argmin(axis=1)
    regions = [np.flatnonzero((nearest == at) & (filled > 0)) for at in range(len(middles))]
    regions = [each for each in regions if each.size and not np.isin(each, extremes).any()]
    chosen = [*extremes, *(each[distances[each].min(axis=1).argmin()] for each in regions)]
    whole = np.sqrt(counts.sum(axis=0))
    for at, region in [*enumerate(regions, len(extremes))] * 2:
        pooled = counts[chosen].sum(axis=0) - counts[chosen[at]] + counts[region]
        likeness = np.sqrt(pooled / pooled.sum(axis=1, keepdims=True)) @ whole  # Bhattacharyya's
        chosen[at] = region[likeness.argmax()]
    return [every[at] for at in sorted(chosen)]


def _histograms(image: Image, blocks: list[Box]) -> tuple[Array, list[int]]:
    """Of each block's channels, side by side; and the blocks with the least and greatest value."""
    channels = np.linspace(0, image.channels - 1, min(image.channels, _MOST_CHANNELS)).astype(int)

    def sampled(values: Array) -> Array:
        return np.stack(
            [crop_layer(values, box)[..., ::_STRIDE, ::_STRIDE] for box in blocks], axis=-1
        )

    values = sampled(image.values)[channels].reshape(len(channels), -1, len(blocks)) / 2
    is_inside = np.isfinite(values).all(axis=0)
    if image.mask is not None:
        is_inside &= sampled(image.mask).reshape(is_inside.shape)
    owners, values = is_inside.nonzero()[1], values[:, is_inside]
    counts = np.zeros((len(blocks), len(channels) * _LEVELS))
    if not owners.size:
        return counts, [0]
    low, high = np.quantile(values, (0.0005, 0.9995), axis=1, keepdims=True)
    levels = (values.clip(low, high) - low) / np.where(high > low, high - low, 1) * (_LEVELS - 1)
    bins = levels.astype(int) + _LEVELS * np.arange(len(channels))[:, None]
    counts.flat[:] = np.bincount((owners * counts.shape[1] + bins).ravel(), minlength=counts.size)
    brightness = values.mean(axis=0)
    return counts, sorted({int(owners[brightness.argmin()]), int(owners[brightness.argmax()])})
