"""Pictures of counted objects: their numbered outlines, and the histogram of their sizes."""

from collections.abc import Mapping, Sequence

import numpy as np
from PIL import Image as Picture

from segfcm._image.image import Array
from segfcm._io.source import Source
from segfcm._pages import palette
from segfcm._pages.drawing import (
    Panel,
    canvas,
    edges_of,
    histogram,
    in_true_colors,
    mark_color,
    sheet,
    view_of_plane,
)
from segfcm._text import plural

Table = Mapping[str, Array]
_LEAST_SIDE = 1000  # pixels of a preview
_MOST_SIDE = 4000
_ROOM = 48  # pixels that an object should have, along each side of its share of the picture
_NUMBER_AREA = 500  # pixels that one number hides
_MOST_COVERED = 0.03  # of the picture, by numbers that are larger than their objects
_CHART_SIZE = (720, 240)
_POSITIVE = (255, 230, 0)


def draw_objects(values: Array, numbers: Array, source: Source, table: Table) -> Picture.Image:
    """For an image (channels, t, z, y, x). Of a stack, it shows the slice with the most objects."""
    at, count = fullest_place(numbers)
    side = int(np.clip(max(_ROOM * count**0.5, *numbers.shape[2:]), _LEAST_SIDE, _MOST_SIDE))
    shown = view_of_plane(numbers, source, 0, side, at)
    picture = np.array(in_true_colors(view_of_plane(values, source, 0, side, at), source))
    rims = edges_of(shown)
    picture[rims] = mark_color(picture)
    caption = plural(len(np.unique(table["object"])), "object")
    if "positive" in table:
        positives = table["object"][table["positive"]]
        picture[edges_of(np.where(np.isin(shown, positives), shown, 0))] = _POSITIVE
        caption += f", {len(positives)} of them positive (yellow)"
    places = [f"{axis} = {at[i]}" for i, axis in enumerate("tz") if numbers.shape[i] > 1]
    if places:
        caption += f"; {count} at {', '.join(places)}"
    if not has_room_for_numbers(shown):
        caption += "; their numbers would hide them"
    numbered = np.asarray(with_numbers(Picture.fromarray(picture), shown))
    return sheet([[(caption, numbered)]], [[panel] for panel in _histograms([table])])


def fullest_place(numbers: Array) -> tuple[list[int], int]:
    """The time point and slice with the most objects, as a place (t, z, y, x); and their count."""
    planes = numbers.reshape(-1, *numbers.shape[2:])
    counts = [len(np.unique(plane[plane > 0])) for plane in planes]
    return [*divmod(int(np.argmax(counts)), numbers.shape[1]), 0, 0], max(counts)


def has_room_for_numbers(numbers: Array) -> bool:
    owners = numbers[numbers > 0]
    return len(np.unique(owners)) * _NUMBER_AREA < max(owners.size, _MOST_COVERED * numbers.size)


def middles_of(numbers: Array) -> list[tuple[int, float, float]]:
    """Each object's number, x and y."""
    places = np.nonzero(numbers)
    found, owners, sizes = np.unique(numbers[places], return_inverse=True, return_counts=True)
    y, x = (np.bincount(owners, along) / sizes for along in places)
    return list(zip(found.tolist(), x.tolist(), y.tolist(), strict=True))


def with_numbers(picture: Picture.Image, numbers: Array) -> Picture.Image:
    page, pen = canvas(*picture.size)
    page.paste(picture)
    for number, x, y in middles_of(numbers) if has_room_for_numbers(numbers) else ():
        pen.text((x, y), str(number), "white", anchor="mm", stroke_width=1, stroke_fill="black")
    return page


def draw_sizes(tables: Sequence[Table]) -> Picture.Image:
    return sheet([[panel] for panel in _histograms(tables)])


def _histograms(tables: Sequence[Table]) -> list[Panel]:
    """One for each unit that the diameters come in."""
    diameters = np.concatenate([table["equivalent_diameter"] for table in tables])
    units = np.concatenate([table["length_unit"] for table in tables])
    panels = []
    for unit in sorted(set(units)) or ["pixel"]:
        own = diameters[units == unit]
        bins = int(np.clip(2 * len(own) ** 0.5, 10, 80))
        counts, edges = np.histogram(own, bins, (0, own.max(initial=0) * 1.02 or 1))
        medians = [float(np.median(own))] if own.size else []
        caption = f"{plural(len(own), 'object')} by equivalent diameter ({unit})"
        if medians:
            caption += f"; the tallest bar has {counts.max()}"
            caption += f", and the line is the median, {medians[0]:.3g}"
        chart = histogram(counts[None], edges, palette.colors(1)[1:], _CHART_SIZE, medians)
        panels.append((caption, chart))
    return panels
