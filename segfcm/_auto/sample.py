"""The pixels on which a model is fitted. They are the same for memory, a store and `paint`.

`sample_of` bounds a large image by a few blocks. `around_rare_things` then narrows any image to
the surroundings of its objects, if those are too rare for a uniform sample to describe.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from segfcm._auto.corrections import has_drift
from segfcm._auto.presets import preset_of
from segfcm._auto.reliability import explained
from segfcm._auto.representative import Block, look_at_blocks, typical_blocks, unusual_blocks
from segfcm._auto.standouts import Standouts, spread_over
from segfcm._fcm.starts import CRISP, MOST_CLASSES, find_classes
from segfcm._image.blocks import mosaic, scattered_boxes
from segfcm._image.image import Array, Box, Image
from segfcm._image.pixels import few_values, sample_indices
from segfcm._image.reader import Reader
from segfcm._image.working import NothingInside, crop_to_mask
from segfcm._settings import Settings

LARGE_PICTURE = 1 << 21  # pixels, above which a picture is labelled tile by tile
_BLOCK_SIDES = {2: (1, 256, 256), 3: (24, 128, 128)}  # by the number of axes
_PICTURE_BLOCKS = 12

# Where so few blocks cannot represent an image, it is fitted whole, or else on a wide sample.
_MOST_WHOLE = 1 << 24  # pixels
WIDE_PIXELS = 1 << 23
_WIDE_SIDE = 1024  # of a picture's blocks
_EVEN_SIDES = {2: 512, 3: 48}  # of the blocks for a named model, which are evenly spread
_FEW_VALUES = 32  # a drawing has no more, and its rarest value is a class
_MOST_BETWEEN_BLOCKS = 0.4  # of the variance; with more, objects or shading are wider than blocks

_SIDES_AROUND = (256, 192, 128, 96, 64, 48, 32, 24)  # of blocks around rare things, in pixels
_FILLED = 0.08  # of those blocks: the share of rare things that is sought
_LEAST_FILLED = 0.015  # the least share that is of any use
_PIXELS_AROUND = 1 << 17  # for each kind of rare thing, unless its fewest blocks have more
_EVEN_PLACES = 2048  # over which a field of shading is averaged
_BLOCKS_AROUND = (4, 32)  # at least and at most


def sample_of(reader: Reader, settings: Settings) -> Image:
    """The whole image, or blocks of it as the frames of one image."""
    if reader.in_memory and reader.in_memory.placement:
        return reader.in_memory  # it is a sample already
    size = math.prod(reader.shape)
    is_picture = reader.shape[:2] == (1, 1) and min(reader.shape[2:]) >= _BLOCK_SIDES[2][1]
    if is_picture and size > LARGE_PICTURE and _leaves_nothing_open(settings):
        return even_sample(reader, _PICTURE_BLOCKS * 256**2, 256)
    if not _may_be_sampled(settings) or reader.ndim == 1:
        return reader.in_memory or even_sample(reader, WIDE_PIXELS, _EVEN_SIDES[reader.ndim])
    most_whole = max(min(_MOST_WHOLE, reader.most_pixels), WIDE_PIXELS)
    if size <= min(LARGE_PICTURE if is_picture else _MOST_WHOLE, most_whole):
        return reader.whole()
    if reader.in_memory and "priors" in reader.in_memory.layers:
        return reader.in_memory
    if not (blocks := look_at_blocks(reader, _BLOCK_SIDES[reader.ndim])):
        return reader.in_memory or even_sample(reader, WIDE_PIXELS, _EVEN_SIDES[reader.ndim])
    reader = replace(reader, region=_around(blocks))
    pixels = math.prod(part.stop - part.start for part in blocks[0].box)
    count = _PICTURE_BLOCKS if is_picture else max(WIDE_PIXELS // pixels, 1)
    chosen = [blocks[at] for at in typical_blocks(blocks, count)]
    sample = mosaic([reader.read(block.box) for block in chosen]).representing(_places(blocks))
    if reader.in_memory and (_is_drawing(sample) or has_drift(reader.in_memory, settings)):
        return reader.in_memory
    is_small = sum(block.filled for block in blocks) * pixels <= LARGE_PICTURE
    is_enough = is_picture and not (is_small or _has_wide_structures(chosen, settings))
    if is_enough and not _is_drawing(sample):
        return sample
    if math.prod(reader.shape) <= most_whole:
        return reader.whole()
    return _wide_sample(reader, blocks) if is_picture and not is_small else sample


def _leaves_nothing_open(settings: Settings) -> bool:
    """Whether the settings are a whole model. A sample then only serves to judge the labels."""
    is_fixed = bool(settings.centers and settings.centers.fixed)
    has_scale = bool(settings.scale and settings.scale.kind == "from")
    is_local = not any(step.is_open or step.is_global for step in settings.steps)
    return is_fixed and has_scale and is_local and not (settings.noise or settings.gamma == "cv")


def _may_be_sampled(settings: Settings) -> bool:
    """All the pixels have a say in a named model's centers, and in an experiment."""
    return settings.model == "auto" and not settings.noise and settings.gamma != "cv"


def even_sample(reader: Reader, budget: int, side: int, also: Sequence[Box] = ()) -> Image:
    """Evenly spread blocks that have pixels inside the mask, and `also` these boxes."""
    if math.prod(reader.shape) <= budget:
        return reader.whole()
    tried = budget
    while True:  # a mask may cover little: look closer until enough of it has been met
        kept = []
        seen = 0
        for box in scattered_boxes(reader.shape, tried, side):
            if seen < 2 * budget and (part := reader.read(reader.placed(box))).has_pixels:
                kept.append(part)
                seen += part.values[0].size
        if seen >= budget // 6 or tried >= math.prod(reader.shape):
            break
        tried *= 8
    if not kept:
        raise NothingInside("the mask leaves no pixel; give a mask that covers the image")
    return mosaic([*kept, *map(reader.read, also)])


def _around(blocks: Sequence[Block]) -> Box:
    spans = zip(*(block.box for block in blocks), strict=True)
    return tuple(slice(min(p.start for p in parts), max(p.stop for p in parts)) for parts in spans)


def _places(blocks: Sequence[Block]) -> Array:
    """(3, n), at random within the blocks, and more of them where those are fuller."""
    random = np.random.default_rng(0)
    filled = np.array([block.filled for block in blocks])
    owners = np.searchsorted(np.cumsum(filled), np.linspace(0, filled.sum(), _EVEN_PLACES, False))
    spans = np.array([[(part.start, part.stop) for part in block.box[1:]] for block in blocks])
    return random.integers(*spans[owners].T)


def _is_drawing(sample: Image) -> bool:
    return bool(few_values(crop_to_mask(sample)[0], _FEW_VALUES))


def _has_wide_structures(blocks: Sequence[Block], settings: Settings) -> bool:
    """Whether the blocks differ mostly from each other. Crisp levels need no wider view."""
    values = np.hstack([block.some for block in blocks]) / 4
    values -= values[:, :1]
    values /= np.abs(values).max() or 1
    owners = np.repeat(np.arange(len(blocks)), [block.some.shape[1] for block in blocks])
    if explained(values, owners) < _MOST_BETWEEN_BLOCKS:
        return False
    if settings.named_preset not in (None, "plain") or settings.classes == "auto":
        return True
    count = min(settings.classes, MOST_CLASSES)
    return find_classes(values.astype(np.float32), count).overlap >= CRISP


def _wide_sample(reader: Reader, blocks: Sequence[Block]) -> Image:
    middles = [[(p.start + p.stop) // 2 for p in blocks[at].box] for at in unusual_blocks(blocks)]
    sides = np.minimum((1, 1, _WIDE_SIDE, _WIDE_SIDE), reader.shape).tolist()
    unusual = [_box_around(middle, sides, reader.region) for middle in middles[:3]]
    return even_sample(reader, WIDE_PIXELS, _WIDE_SIDE, unusual)


def _box_around(middle: Sequence[int], sides: Sequence[int], region: Box) -> Box:
    box = []
    for at, side, part in zip(middle, sides, region, strict=True):
        start = int(min(max(at - side // 2, part.start), part.stop - side))
        box.append(slice(start, start + int(side)))
    return tuple(box)


def looks_for_rare_things(image: Image, settings: Settings) -> bool:
    """Whether the classes are to be found, and not given by centers, priors or a preset."""
    are_given = settings.centers or preset_of(settings.preset).has_fixed_classes
    is_open = _may_be_sampled(settings) and not are_given
    return is_open and not image.is_table and "priors" not in image.layers


def around_rare_things(image: Image, standouts: Standouts | None) -> Image:
    """Blocks around what is rare, and a few from all over; or else the image itself.

    The blocks are as large as they can be while the rare things fill a fair share of them.
    """
    if not (standouts and standouts.rare):
        return image
    region = tuple(slice(0, size) for size in image.shape)

    def boxes_around(cells: Array, sides: Sequence[int]) -> list[Box]:
        places = np.transpose(np.unravel_index(cells, standouts.cells.shape))
        middles = ((places + 0.5) * (1, *standouts.sides)).astype(int)
        return [_box_around(middle, sides, region) for middle in middles]

    for side in _SIDES_AROUND:
        lengths = [max(round(side / step), 1) for step in image.relative_spacing]
        sides = np.minimum((1, *lengths), image.shape).tolist()
        count = int(np.clip(_PIXELS_AROUND // math.prod(sides), *_BLOCKS_AROUND))
        chosen = []
        filled = []
        for cells in standouts.rare:
            own = boxes_around(spread_over(cells, count), sides)
            filled.append(np.mean([cells[standouts.in_cells(box)].mean() for box in own]))
            chosen += own
        if min(filled) >= _FILLED:
            break
    if max(filled) < _LEAST_FILLED:
        return image
    chosen += boxes_around(_scattered(standouts.cells, count // 2), sides)
    evenly = image.placement.evenly if image.placement else None
    if evenly is None:
        evenly = image.places(sample_indices(image, _EVEN_PLACES))
    return mosaic([*map(image.placed().crop, chosen)]).representing(evenly)


def _scattered(cells: Image, count: int) -> Array:
    """The flat indices of so many cells from all over the mask."""
    return np.random.default_rng(0).choice(sample_indices(cells, 1024), count, replace=False)
