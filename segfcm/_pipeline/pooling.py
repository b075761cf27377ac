"""Several images as one: a mosaic of their blocks, and a few of them as voters."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from segfcm._image.image import Image
from segfcm._image.mosaic import mosaic, pool_blocks

Images = Sequence[Image | None]  # it may read each when asked; None stands for one that failed
_VOTERS = 7


def pooled(images: Iterable[Image | None], count: int) -> Image:
    """A mosaic of blocks from each of `count` images. Gray ones may stand among color ones."""
    blocks = [block for image in images if image for block in pool_blocks(image, count)]
    if not blocks:
        raise ValueError("no input could be read, so there is no model; check the inputs")
    channels = {block.channels for block in blocks}
    if len({block.rank for block in blocks}) > 1 or (len(channels) > 1 and channels != {1, 3}):
        raise ValueError("the images differ in channels or dimensions; fit a model for each kind")
    return mosaic([with_channels(block, max(channels)) for block in blocks])


def voters(images: Images) -> Iterator[Image]:
    """A few of the images, evenly spread. One that failed is replaced by the next."""
    stride = -(-len(images) // _VOTERS)
    for first in range(0, len(images), stride):
        found = (images[at] for at in range(first, min(first + stride, len(images))))
        if voter := next(filter(None, found), None):
            yield voter


def with_channels(image: Image, channels: int) -> Image:
    """A gray image with so many equal channels."""
    if image.channels > 1:
        return image
    return image.with_values(np.broadcast_to(image.values, (channels, *image.shape)))
