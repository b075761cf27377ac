"""Panels, charts and composites, of which the previews and the pages are made."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont, PngImagePlugin
from PIL import Image as Picture

from segfcm._image.image import Array
from segfcm._io.source import STAMP, Source, is_rgb
from segfcm._io.writing import atomic_write

Panel = tuple[str, Array]
GAP, LINE, SIDE = 8, 16, 480
_MOST_LISTED = 12


_LEVELS, _SAMPLE = (0.002, 0.98, 0.998), 1 << 16
_SPECK = 8  # times the range of nearly all pixels: what is brighter would leave them black
_GRAY, _GREEN_AND_MAGENTA = [(1, 1, 1)], [(0, 1, 0), (1, 0, 1)]
_TINTS = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 1, 1), (1, 0, 1), (1, 1, 0)]


def view_of_plane(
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


def shown(plane: Array, source: Source, like: Array | None = None) -> Array:
    """Up to three channels (channels, y, x) as RGB bytes, with the contrast that suits `like`.

    Each band is stretched by itself. An 8-bit picture in gray or color stays as it is.
    """
    like = (plane if like is None else like)[:3]
    plane = plane[:3]
    is_picture = plane.dtype == np.uint8 and source.size("c") - len(source.alphas) in (1, 3)
    limits = np.array([(0, 255)] * 3) if is_picture else limits_of(like, is_rgb(source, len(plane)))
    return np.asarray(composite(plane.astype(float), limits).convert("RGB"))


def is_true_color(values: Array, source: Source) -> bool:
    """Whether values (channels, ...) are 8-bit red, green and blue, which need no stretching."""
    return values.dtype == np.uint8 and is_rgb(source, len(values))


def limits_for(planes: Array, source: Source) -> Array:
    """Black and white (channels, 2): all of an 8-bit color picture's range, or else stretched."""
    if is_true_color(planes, source):
        return np.array([(0.0, 255.0)] * 3)
    return limits_of(planes, is_rgb(source, len(planes)))


def in_true_colors(planes: Array, source: Source) -> Picture.Image:
    """In RGB. Of more than three channels, it shows the first."""
    return composite(planes[:3], limits_for(planes[:3], source)).convert("RGB")


def mark_color(picture: Array) -> Array:
    """Magenta; or green, on a picture that is reddish itself. No class has either color."""
    red, green, _ = picture.reshape(-1, 3)[::7].mean(axis=0)
    return np.array((0, 255, 0) if red > green + 20 else (255, 0, 255), np.uint8)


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

    rows = [*grid, *below]
    column = max((width(p) for row in grid for p in row), default=0)
    widths = [[column] * len(row) for row in grid] + [list(map(width, row)) for row in below]
    top = GAP // 2 + LINE * (1 + max(caption.count("\n") for row in rows for caption, _ in row))
    heights = [top + GAP + max(picture.shape[0] for _, picture in row) for row in rows]
    (page, pen) = canvas(GAP + max(map(sum, widths)), GAP + sum(heights))
    y = GAP
    for row, lengths, height in zip(rows, widths, heights, strict=True):
        for (caption, picture), x in zip(row, np.cumsum([GAP, *lengths]).tolist(), strict=False):
            pen.text((x, y), caption, "black", spacing=3)
            page.paste(Image.fromarray(picture), (x, y + top))
        y += height
    return page


def save_picture(path: Path, page: Image.Image) -> None:
    notes = PngImagePlugin.PngInfo()
    notes.add_text(STAMP, "")
    with atomic_write(path) as file:
        page.save(file, "png", pnginfo=notes, compress_level=3)


def legend(colors: Array, texts: Sequence[str], width: int) -> Array:
    """A swatch and a line of text for each class."""
    lines = [
        *texts[:_MOST_LISTED],
        *[f"and {len(texts) - _MOST_LISTED} more"][: len(texts) > _MOST_LISTED],
    ]
    page, pen = canvas(width, (LINE + 2) * len(lines))
    for row, line in enumerate(lines):
        top = row * (LINE + 2)
        if row < _MOST_LISTED:
            pen.rectangle((0, top, LINE, top + LINE - 2), tuple(colors[row].tolist()), "gray")
        pen.text((LINE + 6, top), " ".join(line.split()), "black")
    return np.asarray(page)


def histogram(
    counts: Array, edges: Array, colors: Array, size: tuple[int, int], marks: Sequence[float] = ()
) -> Array:
    """Stacked bars from counts (groups, bins), with a line at each of the values `marks`."""
    (page, pen) = canvas(*size)
    floor = size[1] - LINE - 2

    def x(value: float) -> float:
        return float((value - edges[0]) / (edges[-1] - edges[0]) * (size[0] - 1))

    pen.rectangle((0, 0, size[0] - 1, floor), (225, 225, 225))
    tops = floor * (1 - np.cumsum(counts, axis=0) / max(counts.sum(axis=0).max(), 1))
    for color, row, own in zip(colors[::-1].tolist(), tops[::-1], counts[::-1], strict=True):
        for at in np.flatnonzero(own):
            pen.rectangle(
                (x(edges[at]), min(row[at], floor - 1), x(edges[at + 1]), floor), tuple(color)
            )
    for value in marks:
        pen.line((x(value), 0, x(value), floor), "black")
    for share, anchor in ((0, "la"), (0.5, "ma"), (1, "ra")):
        value = edges[0] + share * (edges[-1] - edges[0])
        pen.text((x(value), floor + 3), f"{value:.4g}", "black", anchor=anchor)
    return np.asarray(page)


def limits_of(values: Array, is_color: bool) -> Array:
    """Black and white (channels, 2) for (channels, ...). Those of a color picture are shared."""
    ndim = sum(size > 1 for size in values.shape[1:]) or 1
    stride = int((values[0].size / _SAMPLE) ** (1 / ndim)) or 1
    strides = (slice(None, None, min(stride, -(-size // 4))) for size in values.shape[1:])
    sample = values[:, *strides].reshape(len(values), -1).astype(float)
    found = []
    for seen in [sample] * len(sample) if is_color else sample:
        finite = seen[np.isfinite(seen)]
        low, most, high = np.quantile(finite, _LEVELS) if finite.size else (0, 1, 1)
        if low == most:  # nearly all is a flat background
            low = finite.min()
            most, high = (
                np.quantile(finite[finite > low], (0.5, 1)) if np.ptp(finite) else (low, low)
            )
        if high - low > _SPECK * (most - low):
            high = low + 2 * (most - low)
        if high == low > 0:  # all is one value, as in a saturated image
            low = 0
        found.append((low, high if high > low else low + max(abs(low), 1)))
    return np.array(found)


def composite(planes: Sequence[Array] | Array, limits: Array) -> Picture.Image:
    """One channel is gray, two are green and magenta, and more are red, green, blue and so on."""
    tints = {1: _GRAY, 2: _GREEN_AND_MAGENTA}.get(len(planes), _TINTS * len(planes))
    colors = np.zeros((3, *planes[0].shape), np.uint8)
    for plane, (black, white), tint in zip(planes, limits, tints, strict=False):
        levels = np.nan_to_num((plane - black) * (255 / (white - black))).clip(0, 255)
        for color in np.flatnonzero(tint):
            np.maximum(colors[color], levels.astype(np.uint8), out=colors[color])
    return Picture.fromarray(colors[0] if len(planes) == 1 else np.dstack(list(colors)))


def encoded(picture: Picture.Image, format: str, **options: Any) -> bytes:
    picture.save(file := io.BytesIO(), format, **options)
    return file.getvalue()


def informative_channels(planes: Array, labels: Array) -> list[int]:
    """Up to three: those in which the classes explain the largest share of the variance."""
    if len(planes) <= 3:
        return list(range(len(planes)))
    inside = labels > 0
    shares = []
    sizes = np.maximum(np.bincount(labels[inside]), 1)
    for plane in planes:
        centered = plane[inside] - plane[inside].mean(dtype=float)
        between = np.sum(np.bincount(labels[inside], centered) ** 2 / sizes)
        shares.append(between / (centered @ centered or 1))
    return sorted(np.argsort(shares)[-3:].tolist())
