"""The picture of `measure --preview`: each object's outline and number."""

import numpy as np
from PIL import Image as Picture

from segfcm._draw import panels
from segfcm._draw.composite import composite, limits_of
from segfcm._image.image import Array
from segfcm._io.source import Source

_LEAST_SIDE, _MOST_SIDE = 1000, 4000
_ROOM = 48  # pixels that an object should have, along each side of its share of the picture


def draw(values: Array, numbers: Array, source: Source) -> Picture.Image:
    """For an image (channels, t, z, y, x). Of a stack, the slice with the most objects."""
    counts = [len(np.unique(plane)) for plane in numbers.reshape(-1, *numbers.shape[2:])]
    at = [*divmod(int(np.argmax(counts)), numbers.shape[1]), 0, 0]
    side = np.clip(max(_ROOM * max(counts) ** 0.5, *numbers.shape[2:]), _LEAST_SIDE, _MOST_SIDE)
    planes, shown = (panels.view(each, source, 0, int(side), at) for each in (values[:3], numbers))
    planes = planes.astype(np.float32)
    picture = composite(planes, limits_of(planes, source.channel_names[:1] == ("red",)))
    page, pen = panels.canvas(*picture.size)
    page.paste(Picture.fromarray(panels.outlined(np.asarray(picture.convert("RGB")), shown)))
    places = np.nonzero(shown)
    found, owners, sizes = np.unique(shown[places], return_inverse=True, return_counts=True)
    y, x = (np.bincount(owners, along) / sizes for along in places)
    for number, *place in zip(found.tolist(), x.tolist(), y.tolist(), strict=True):
        pen.text(
            (place[0], place[1]),
            str(number),
            "yellow",
            anchor="mm",
            stroke_width=1,
            stroke_fill="black",
        )
    words = [f", {axis} = {at[i]}" for i, axis in enumerate("tz") if numbers.shape[i] > 1]
    return panels.sheet([[(f"{len(found)} objects{''.join(words)}", np.asarray(page))]])
