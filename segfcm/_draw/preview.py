"""The picture that `--preview` writes, and its small version for a terminal."""

import numpy as np
from PIL import Image as Picture

from segfcm._draw import charts, palette, panels
from segfcm._draw.panels import Panel, outlined, shown, view
from segfcm._image.image import Array, Image
from segfcm._image.sampling import sample_indices, values_at
from segfcm._image.working import to_gray
from segfcm._io.source import Source
from segfcm._measure import scoring
from segfcm._result import Result, ranks_of

_STRIP_HEIGHT, _CHART_HEIGHT, _LEGEND_WIDTH, _BINS = 160, 130, 260, 96


def draw(
    image: Image, result: Result, truth: Array | None, source: Source, as_numbered: bool = False
) -> Picture.Image:
    """The input, labels, outlines and errors; for a volume, in three orthogonal slices.

    With scribbles, also the marks and the least certain places. The slices then go through marks.
    """
    ranks, marks = ranks_of(result), image.layers.get("scribbles")
    colors, at = palette.colors(len(result.counts)), _place(marks, source)
    partner = np.full(len(colors), np.nan)
    if truth is not None:
        pairs = scoring.matching(scoring.tally(result.labels, truth, ranks), as_numbered)
        partner[1:] = [pairs.get(label, np.nan) for label in result.label_values]
    grid, is_volume = [], source.size("z") > 1
    for axis in range(3 if is_volume else 1):

        def cut(values: Array, axis: int = axis) -> Array:
            return view(values, source, axis, at=at)

        picture, labels = shown(cut(image.values)), cut(ranks)
        caption = f"input, {'zyx'[axis]} = {at[1 + axis]}" if is_volume else "input"
        marked = picture
        if marks is not None:
            strokes, caption = cut(marks), f"{caption}, with the scribbles"
            paints = palette.by_label(result.label_values)
            marked = np.where(strokes[..., None] > 0, paints.take(strokes, 0, mode="clip"), picture)
        row = [
            (caption, marked),
            ("labels", colors[labels]),
            ("outlines", outlined(picture, labels)),
        ]
        if marks is not None or result.stroke_accuracy is not None:
            doubt = np.clip(2 - 2 * cut(result.memberships).max(axis=0), 0, 1) * (labels > 0)
            row.append(("least certain: the next stroke helps here", _lit(picture, doubt)))
        if truth is not None:
            row.append(("errors", _lit(picture, (partner[labels] != cut(truth)) & (labels > 0))))
        grid.append(row)
    width = max(sum(picture.shape[1] + panels.GAP for _, picture in grid[0]) - panels.GAP, 600)
    names = result.names or [""] * len(result.counts)
    texts = [
        f"{label} {name}".rstrip() + f": {share:.1f}%"
        for label, name, share in zip(result.label_values, names, result.shares, strict=True)
    ]
    below = [
        [
            ("classes", charts.legend(colors[1:], texts, _LEGEND_WIDTH)),
            _histogram(image, result, colors, width - _LEGEND_WIDTH - panels.GAP),
        ],
        [_strip(image.values, ranks, source, at, width)],
    ]
    return panels.sheet(grid, below)


def thumbnail(ranks: Array, source: Source) -> list[list[int]]:
    return view(ranks, source, side=40).tolist()


def _place(marks: Array | None, source: Source) -> list[int]:
    """The middle of the image; or the frame and slices with the most marks."""
    if marks is None or not marks.any():
        return panels.middle(source)
    return [int(np.bincount(along).argmax()) for along in np.nonzero(marks)]


def _lit(picture: Array, amount: Array) -> Array:
    """A dimmed picture, lit where `amount` is near 1."""
    share = amount[..., None].astype(np.float32)
    return (picture // 3 * (1 - share) + panels.mark_color(picture) * share).astype(np.uint8)


def _histogram(image: Image, result: Result, colors: Array, width: int) -> Panel:
    chosen = sample_indices(Image(image.values).within(result.labels > 0), 1 << 16)

    def brightness(points: Array) -> Array:
        return to_gray(Image(points[:, None, None, None].astype(float))).flat[0]

    values, ranks = brightness(values_at(image.values, chosen)), ranks_of(result).ravel()[chosen]
    centers = brightness(result.centers.T)
    low, high = np.quantile(values, (0.001, 0.999))
    low, high = min(low, centers.min()), max(high, centers.max())
    edges = np.linspace(low, high if high > low else low + max(abs(low), 1), _BINS + 1)
    if image.values.dtype.kind in "iu":  # or some bins would hold one value more than others
        step = max(np.ceil((high - low) / _BINS), 1)
        edges = np.arange(np.floor(low) - 0.5, high + step + 0.5, step)
    counts = np.histogram2d(ranks, values, (np.arange(len(colors)) + 0.5, edges))[0]
    chart = charts.histogram(
        np.sqrt(counts), edges, colors[1:], (width, _CHART_HEIGHT), centers[:64].tolist()
    )
    return "brightness (the root of its counts), and the centers", chart


def _strip(values: Array, ranks: Array, source: Source, at: list[int], width: int) -> Panel:
    """The part of a slice that has the most outline, beside itself with that outline."""
    plane, labels, width = values[:, at[0], at[1]], ranks[at[0], at[1]], (width - panels.GAP) // 2
    borders, box = labels[:-1, :-1] != labels[1:, 1:], list[slice]()
    for axis, length in enumerate((_STRIP_HEIGHT, width)):
        totals = np.r_[0, np.cumsum(borders[*box].sum(axis=1 - axis))]
        start = int((totals[length:] - totals[:-length]).argmax()) if len(totals) > length else 0
        box.append(slice(start, start + length))
    picture = shown(panels.upright(plane[:, *box], source), view(values, source, at=at))
    gap = np.full((len(picture), panels.GAP, 3), 255, np.uint8)
    both = np.hstack([picture, gap, outlined(picture, panels.upright(labels[*box], source))])
    return f"at full resolution, from y = {box[0].start} and x = {box[1].start}", both
