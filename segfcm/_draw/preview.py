"""Previews, and the panels with captions that they and contact sheets are made of."""

from collections.abc import Sequence
from pathlib import Path

import imageio.v3 as iio
import numpy as np
from PIL import Image, ImageDraw, ImageFont, PngImagePlugin

from segfcm._draw import palette
from segfcm._io.atomic import atomic_write
from segfcm._io.source import STAMP, Source
from segfcm._measure import scoring

Array = np.ndarray
Panel = tuple[str, Array]
_GAP, _LINE = 8, 16
_MARK = np.array([255, 80, 0], np.uint8)


def view(values: Array, source: Source, axis: int = 0, side: int = 480) -> Array:
    """The middle slice across z, y or x (`axis` 0 to 2) of the first frame of (..., t, z, y, x).

    It has square pixels, and at most `side` along the image's longest axis.
    """
    lengths = np.multiply(source.extent[1:], source.steps)
    zoom = side / lengths[np.array(source.extent[1:]) > 1].max(initial=lengths[2])
    if (magnified := zoom * min(source.steps[1:])) > 1:
        zoom *= int(magnified) / magnified  # whole pixels
    index = []
    for a, (size, length) in enumerate(zip(source.extent[1:], lengths, strict=True)):
        count = 1 if a == axis else int(np.clip(round(length * zoom), 1, side))
        index.append((2 * np.arange(count) + 1) * size // (2 * count))
    z, y, x = np.ix_(*index)
    plane = values[..., 0, z, y, x].squeeze(axis - 3)
    # Medical volumes count upward and to the front.
    upward = source.geometry.get("voxel_order") or (axis > 0 and "affine" in source.geometry)
    return plane[..., ::-1, :] if upward else plane


def shown(plane: Array) -> Array:
    """(channels, y, x) of any range as RGB bytes."""
    plane = plane[:3] if len(plane) >= 3 else plane[[0, -1, 0]]
    if plane.dtype != np.uint8:
        plane = plane.astype(float)
        finite = plane[np.isfinite(plane)]
        low, high = np.quantile(finite, (0.002, 0.998)) if finite.size else (0, 1)
        plane = np.nan_to_num((plane - low) / (high - low or 1) * 255).clip(0, 255)
    return np.moveaxis(plane, 0, -1).astype(np.uint8)


def draw(values: Array, labels: Array, truth: Array | None, source: Source) -> Image.Image:
    """The input, labels, outlines and errors; for a volume, in three orthogonal slices."""
    from skimage.segmentation import find_boundaries

    colors, rows = palette.colors(int(labels.max())), []
    partner = np.full(len(colors), np.nan)
    if truth is not None:
        for label, true in scoring.matching(scoring.tally(labels, truth, labels)).items():
            partner[int(label)] = true
    for axis in range(3 if source.size("z") > 1 else 1):
        picture, found = shown(view(values, source, axis)), view(labels, source, axis)
        across = f", middle {'zyx'[axis]} slice" if source.size("z") > 1 else ""
        edges = find_boundaries(found, mode="inner" if found.min() == 0 else "outer")
        edges &= found >= np.maximum(np.roll(found, 1, 0), np.roll(found, 1, 1))
        row = [
            (f"input{across}", picture),
            ("labels", colors[found]),
            ("outlines", np.where(edges[..., None], _MARK, picture)),
        ]
        if truth is not None:
            wrong = (partner[found] != view(truth, source, axis)) & (found > 0)
            row.append(("errors", np.where(wrong[..., None], _MARK, picture // 3)))
        rows.append(row)
    return sheet(rows)


def thumbnail(labels: Array, source: Source) -> list[list[int]]:
    return view(labels, source, side=40).tolist()


def sheet(rows: Sequence[Sequence[Panel]]) -> Image.Image:
    """Panels under their captions, which may have several lines."""
    font = ImageFont.load_default(13)
    panels = [panel for row in rows for panel in row]
    lines = [line for caption, _ in panels for line in caption.split("\n")]
    width = _GAP + max(*(p.shape[1] for _, p in panels), *(int(font.getlength(t)) for t in lines))
    top = _GAP // 2 + _LINE * (1 + max(caption.count("\n") for caption, _ in panels))
    heights = [top + _GAP + max(picture.shape[0] for _, picture in row) for row in rows]
    page = Image.new("RGB", (_GAP + width * max(map(len, rows)), _GAP + sum(heights)), "white")
    pen, y = ImageDraw.Draw(page), _GAP
    for row, height in zip(rows, heights, strict=True):
        for column, (caption, picture) in enumerate(row):
            pen.text((_GAP + column * width, y), caption, "black", font, spacing=3)
            page.paste(Image.fromarray(picture), (_GAP + column * width, y + top))
        y += height
    return page


def save(path: Path, page: Image.Image) -> None:
    notes = PngImagePlugin.PngInfo()
    notes.add_text(STAMP, "")
    with atomic_write(path) as file:
        iio.imwrite(file, np.asarray(page), extension=".png", plugin="pillow", pnginfo=notes)
