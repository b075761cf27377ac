"""Small copies of an image, whose cost does not grow with its size."""

from dataclasses import replace

import numpy as np

from segfcm._image.image import Array, Image
from segfcm._image.mosaic import scattered_boxes

_MOST_TAPS = 4  # along each axis, for one reduced pixel; more would only remove more noise
_BLOCKS_ACROSS = 3


def as_planes(image: Image) -> Image:
    """A volume's slices across its coarsest axis, as the frames of a picture."""
    if image.shape[1] == 1:
        return image
    across = int(np.argmax(image.relative_spacing))

    def planes(array: Array) -> Array:
        array = np.moveaxis(
            array[..., 0, :, :, :] if array.shape[-4] == 1 else array, across - 3, -3
        )
        return array.reshape(*array.shape[: -3 - (image.shape[0] > 1)], -1, 1, *array.shape[-2:])

    spacing = [step for axis, step in enumerate(image.spacing) if axis != across]
    return replace(
        image.with_values(planes(image.values)),
        layers={name: planes(layer) for name, layer in image.layers.items()},
        spacing=(max(spacing), *spacing),
        rank=2,
        placement=None,
    )


def reduced(picture: Image, factor: int, budget: int) -> Image:
    """A working copy of pictures with `factor` times as large pixels, about `budget` of them.

    If all of it would have more, its frames are blocks from all over it.
    """
    factors = [min(factor, size) for size in picture.shape[2:]]
    shape = (
        picture.shape[0],
        1,
        *(n // f for n, f in zip(picture.shape[2:], factors, strict=True)),
    )
    side = max(shape[2:])
    if np.prod(shape) > budget and shape[2] * shape[3] > budget / _BLOCKS_ACROSS:
        side = int(budget**0.5 / _BLOCKS_ACROSS)
    taps = [((np.arange(t := min(f, _MOST_TAPS)) + 0.5) * f / t).astype(int) for f in factors]
    values, masks = [], []
    for frame, _, *box in scattered_boxes(shape, budget, side):
        parts = [
            (
                frame,
                slice(None),
                *(
                    slice(b.start * f + at, b.stop * f, f)
                    for b, f, at in zip(box, factors, (y, x), strict=True)
                ),
            )
            for y in taps[0]
            for x in taps[1]
        ]
        values.append(sum(picture.values[:, *part] for part in parts) / np.float32(len(parts)))
        if picture.mask is not None:
            masks.append(np.logical_and.reduce([picture.mask[part] for part in parts]))
    small = replace(picture.with_values(np.concatenate(values, axis=1)), layers={}, placement=None)
    if masks:
        small = small.within(np.concatenate(masks))
        small.values[...] *= small.mask
    return small
