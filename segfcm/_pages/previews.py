"""The previews of labels and of objects, and the contact sheet of `compare`."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from PIL import Image as Picture

from segfcm._image.image import Array, Image
from segfcm._image.pixels import sample_indices, values_at
from segfcm._image.working import to_gray
from segfcm._io.source import Source
from segfcm._measure import scoring
from segfcm._model import Result, ranks_of
from segfcm._pages import palette
from segfcm._pages.drawing import (
    GAP,
    Panel,
    histogram,
    informative_channels,
    legend,
    mark_color,
    middle,
    outlined,
    sheet,
    shown,
    upright,
    view_of_plane,
)
from segfcm._text import shortest

_STRIP_HEIGHT, _CHART_HEIGHT, _LEGEND_WIDTH, _BINS = 160, 130, 260, 96


SIDE = 256
_MOST_DRAWN = 200
_SELF_EXPLAINING = ("preset", "model", "kernel", "penalty", "weight")


def draw_preview(
    image: Image, result: Result, truth: Array | None, source: Source, as_numbered: bool = False
) -> Picture.Image:
    """The input, labels, outlines and errors; for a volume, in three orthogonal slices.

    Of a series it shows the first, middle and last frame.

    With scribbles, also the marks and the least certain places. The slices then go through marks.
    """
    ranks = ranks_of(result)
    marks = image.layers.get("scribbles")
    colors = palette.colors(len(result.counts))
    at = _place(marks, source)
    partner = np.full(len(colors), np.nan)
    if truth is not None:
        pairs = scoring.matching(scoring.tally(result.labels, truth, ranks), as_numbered)
        partner[1:] = [pairs.get(label, np.nan) for label in result.label_values]
    grid = []
    is_volume = source.size("z") > 1
    frames = source.size("t")
    bands = informative_channels(
        *(view_of_plane(each, source, at=at) for each in (image.values, ranks))
    )
    values = image.values[bands] if len(bands) < image.channels else image.values

    views = [(at[0], axis) for axis in range(3 if is_volume else 1)]
    views += [(frame, 0) for frame in {0, frames // 2, frames - 1} - {at[0]}]
    for frame, axis in sorted(views):

        def cut(values: Array, axis: int = axis, frame: int = frame) -> Array:
            return view_of_plane(values, source, axis, at=[frame, *at[1:]])

        picture = shown(cut(values), source, cut(values, 0))
        labels = cut(ranks)
        words = ["input", *[f"t = {frame}"] * (frames > 1)]
        words += [f"{'zyx'[axis]} = {at[1 + axis]}"] * is_volume
        if len(bands) < image.channels:
            numbers = (1 + (source.chosen[c] if source.chosen else c) for c in bands)
            words.append("channels {}, {} and {}".format(*numbers))
        caption = ", ".join(words)
        marked = picture
        if marks is not None:
            strokes = cut(marks)
            caption = f"{caption}, with the scribbles"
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
    width = max(sum(picture.shape[1] + GAP for _, picture in grid[0]) - GAP, 600)
    names = result.names or [""] * len(result.counts)
    texts = [
        f"{label} {name}".rstrip() + f": {share:.1f}%"
        for label, name, share in zip(result.label_values, names, result.shares, strict=True)
    ]
    below = [
        [
            ("classes", legend(colors[1:], texts, _LEGEND_WIDTH)),
            _histogram(image, result, colors, width - _LEGEND_WIDTH - GAP),
        ],
        [_strip(values, ranks, source, at, width)],
    ]
    return sheet(grid, below)


def thumbnail(ranks: Array, source: Source) -> list[list[int]]:
    return view_of_plane(ranks, source, side=40).tolist()


def _place(marks: Array | None, source: Source) -> list[int]:
    """The middle of the image; or the frame and slices with the most marks."""
    if marks is None or not marks.any():
        return middle(source)
    return [int(np.bincount(along).argmax()) for along in np.nonzero(marks)]


def _lit(picture: Array, amount: Array) -> Array:
    """A dimmed picture, lit where `amount` is near 1."""
    share = amount[..., None].astype(np.float32)
    return (picture // 3 * (1 - share) + mark_color(picture) * share).astype(np.uint8)


def _histogram(image: Image, result: Result, colors: Array, width: int) -> Panel:
    chosen = sample_indices(Image(image.values).within(result.labels > 0), 1 << 16)

    def brightness(points: Array) -> Array:
        return to_gray(Image(points[:, None, None, None].astype(float))).flat[0]

    values = brightness(values_at(image.values, chosen))
    ranks = ranks_of(result).ravel()[chosen]
    centers = brightness(result.centers.T)
    low, high = np.quantile(values, (0.001, 0.999))
    low = min(low, centers.min())
    high = max(high, centers.max())
    edges = np.linspace(low, high if high > low else low + max(abs(low), 1), _BINS + 1)
    if image.values.dtype.kind in "iu":  # or some bins would hold one value more than others
        step = max(np.ceil((high - low) / _BINS), 1)
        edges = np.arange(np.floor(low) - 0.5, high + step + 0.5, step)
    counts = np.histogram2d(ranks, values, (np.arange(len(colors)) + 0.5, edges))[0]
    chart = histogram(
        np.sqrt(counts), edges, colors[1:], (width, _CHART_HEIGHT), centers[:64].tolist()
    )
    return "brightness (the root of its counts), and the centers", chart


def _strip(values: Array, ranks: Array, source: Source, at: list[int], width: int) -> Panel:
    """The part of a slice that has the most outline, beside itself with that outline."""
    plane = values[:, at[0], at[1]]
    labels = ranks[at[0], at[1]]
    width = (width - GAP) // 2
    borders = labels[:-1, :-1] != labels[1:, 1:]
    box = list[slice]()
    for axis, length in enumerate((_STRIP_HEIGHT, width)):
        totals = np.r_[0, np.cumsum(borders[*box].sum(axis=1 - axis))]
        start = int((totals[length:] - totals[:-length]).argmax()) if len(totals) > length else 0
        box.append(slice(start, start + length))
    picture = shown(upright(plane[:, *box], source), source, view_of_plane(values, source, at=at))
    gap = np.full((len(picture), GAP, 3), 255, np.uint8)
    both = np.hstack([picture, gap, outlined(picture, upright(labels[*box], source))])
    return f"at full resolution, from y = {box[0].start} and x = {box[1].start}", both


class Candidate(NamedTuple):
    """One way to label the image: the settings asked for, and a view of its labels."""

    settings: dict[str, Any]
    measures: dict[str, float]
    classes: int
    view: np.ndarray | None


def draw_contact_sheet(
    values: np.ndarray, truth: np.ndarray | None, source: Source, ranked: Sequence[Candidate]
) -> Picture.Image:
    """The input, the truth, and the candidates, each with the settings that set it apart."""
    drawn = [("input", shown(view_of_plane(values, source, side=SIDE), source))]
    if truth is not None:
        true = view_of_plane(truth, source, side=SIDE)
        inside = ranked[0].view != 0
        classes, which = np.unique(true[inside], return_inverse=True)
        # True classes take their colors as labels do, darkest first.
        brightness = np.bincount(which, drawn[0][1].mean(axis=2)[inside]) / np.bincount(which)
        numbers = np.zeros(true.shape, int)
        numbers[inside] = 1 + np.argsort(np.argsort(brightness))[which]
        drawn.append(("truth", palette.colors(len(classes))[numbers]))
    same = dict(set.intersection(*(set(each.settings.items()) for each in ranked)))
    for rank, (settings, measures, count, view) in enumerate(ranked[:_MOST_DRAWN], 1):
        if view is not None:
            apart = {k: v for k, v in settings.items() if k not in same} or {
                "model": settings["model"]
            }
            drawn.append((_caption(rank, measures, apart), palette.colors(count)[view]))
    across = math.ceil(math.sqrt(1.6 * len(drawn)))
    return sheet([drawn[at : at + across] for at in range(0, len(drawn), across)])


def _caption(rank: int, measures: dict[str, float], settings: dict[str, object]) -> str:
    words = []
    for name, value in settings.items():
        text = shortest(value) if isinstance(value, float) else str(value)
        words.append(text if name in _SELF_EXPLAINING else f"{name}={text}")
    scored = "sa" in measures
    score = f"SA {measures['sa']:.2f}" if scored else f"score {measures['score']:.1f}"
    return "\n".join([f"{rank}. {score}", *textwrap.wrap(" ".join(words), 36)])
