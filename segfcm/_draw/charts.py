"""Legends and histograms, as small pictures."""

from collections.abc import Sequence

import numpy as np

from segfcm._draw.panels import LINE, canvas

Array = np.ndarray
_MOST_LISTED = 12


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
    (page, pen), floor = canvas(*size), size[1] - LINE - 2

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
