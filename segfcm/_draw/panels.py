"""Slices of an image as small pictures, and sheets of them with captions."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont, PngImagePlugin

from segfcm._io.atomic import atomic_write
from segfcm._io.source import STAMP, Source

Array = np.ndarray
Panel = tuple[str, Array]
GAP, LINE, SIDE = 8, 16, 480


def view(
    values: Array, source: Source, axis: int = 0, side: int = SIDE, at: Sequence[int] | None = None
) -> Array:
    """A slice across z, y or x (`axis` 0 to 2) of (..., t, z, y, x), through the place `at`.

    By default that is the middle of the first frame. The slice has square pixels, and at most
    `side` along the image's longest axis.
    """
    frame, *place = middle(source) if at is None else at
    lengths = np.multiply(source.extent[1:], source.steps)
    zoom = side / lengths[np.array(source.extent[1:]) > 1].max(initial=lengths[2])
    if (magnified := zoom * min(source.steps[1:])) > 1:
        zoom *= int(magnified) / magnified  # whole pixels
    index: list[Any] = []
    for a, (size, length) in enumerate(zip(source.extent[1:], lengths, strict=True)):
        count = int(np.clip(round(length * zoom), 1, side))
        index.append([place[a]] if a == axis else (2 * np.arange(count) + 1) * size // (2 * count))
    z, y, x = np.ix_(*index)
    return upright(values[..., frame, z, y, x].squeeze(axis - 3), source, axis)


def middle(source: Source) -> list[int]:
    return [0, *(size // 2 for size in source.extent[1:])]


def upright(plane: Array, source: Source, axis: int = 0) -> Array:
    """Medical volumes count upward and to the front."""
    upward = source.geometry.get("voxel_order") or (axis > 0 and "affine" in source.geometry)
    return plane[..., ::-1, :] if upward else plane


def shown(plane: Array, like: Array | None = None) -> Array:
    """(channels, y, x) of any range as RGB bytes, with the contrast that suits `like`."""
    channels = [0, 1, 2] if len(plane) >= 3 else [0, -1, 0]
    plane = plane[channels]
    if plane.dtype != np.uint8:
        seen = (plane if like is None else like[channels]).astype(float)
        finite = seen[np.isfinite(seen)]
        low, high = np.quantile(finite, (0.002, 0.998)) if finite.size else (0, 1)
        plane = np.nan_to_num((plane - low) / (high - low or 1) * 255).clip(0, 255)
    return np.moveaxis(plane, 0, -1).astype(np.uint8)


def mark_color(picture: Array) -> Array:
    """Orange; or cyan, on a picture that is reddish itself."""
    red, green, blue = picture.reshape(-1, 3)[::7].mean(axis=0)
    return np.array((0, 255, 255) if red > min(green, blue) + 25 else (255, 80, 0), np.uint8)


def outlined(picture: Array, labels: Array) -> Array:
    return np.where(edges_of(labels)[..., None], mark_color(picture), picture)


def edges_of(labels: Array) -> Array:
    """A line one pixel wide wherever a label differs from the one above it or to its left."""
    edges = np.zeros(labels.shape, bool)
    edges[1:] = labels[1:] != labels[:-1]
    edges[:, 1:] |= labels[:, 1:] != labels[:, :-1]
    return edges


def canvas(width: int, height: int) -> tuple[Image.Image, ImageDraw.ImageDraw]:
    """A white page, and a pen that has the font."""
    pen = ImageDraw.Draw(page := Image.new("RGB", (width, height), "white"))
    pen.font = _font()
    return page, pen


def _font() -> ImageFont.ImageFont | ImageFont.FreeTypeFont:
    """Pillow's own font has few letters beyond English, so a common one comes first."""
    try:
        return ImageFont.truetype("DejaVuSans.ttf", 12)
    except OSError:
        return ImageFont.load_default(13)


def sheet(grid: Sequence[Sequence[Panel]], below: Sequence[Sequence[Panel]] = ()) -> Image.Image:
    """Panels under their captions, which may have several lines. Those of `grid` are in columns."""
    font = _font()

    def width(panel: Panel) -> int:
        lengths = (int(font.getlength(line)) for line in panel[0].split("\n"))
        return GAP + max(panel[1].shape[1], *lengths)

    rows, column = [*grid, *below], max((width(p) for row in grid for p in row), default=0)
    widths = [[column] * len(row) for row in grid] + [list(map(width, row)) for row in below]
    top = GAP // 2 + LINE * (1 + max(caption.count("\n") for row in rows for caption, _ in row))
    heights = [top + GAP + max(picture.shape[0] for _, picture in row) for row in rows]
    (page, pen), y = canvas(GAP + max(map(sum, widths)), GAP + sum(heights)), GAP
    for row, lengths, height in zip(rows, widths, heights, strict=True):
        for (caption, picture), x in zip(row, np.cumsum([GAP, *lengths]).tolist(), strict=False):
            pen.text((x, y), caption, "black", spacing=3)
            page.paste(Image.fromarray(picture), (x, y + top))
        y += height
    return page


def save(path: Path, page: Image.Image) -> None:
    notes = PngImagePlugin.PngInfo()
    notes.add_text(STAMP, "")
    with atomic_write(path) as file:
        page.save(file, "png", pnginfo=notes, compress_level=3)
