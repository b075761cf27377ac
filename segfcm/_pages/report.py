"""The report page, and how a page becomes one document that loads nothing from elsewhere."""

import base64
import hashlib
import json
import math
import re
import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from itertools import islice
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
from PIL import Image as Picture

from segfcm._image.image import Array
from segfcm._io.source import Source, is_rgb
from segfcm._pages import palette
from segfcm._pages.drawing import (
    composite,
    edges_of,
    encoded,
    limits_of,
    mark_color,
    telling_channels,
    view_of_plane,
)
from segfcm._text import plural

_PAGE_PIXELS, _SIDES = 200_000_000, (256, 1024)  # in all views together; the least and most of one
_THUMBNAIL, _SAMPLED_SIDE = 160, 128


Record = dict[str, Any]
Classes = dict[int, tuple[str, str]]  # for each label, its name and color
_LOW_DICE = 50
_STATES = ("below limit", "failed", "low Dice", "doubtful", "unusual", "fine", "empty")
_MOST_CLASSES, _FEW = 256, 4
_WIDTH, _HEIGHT = 1000, 160  # of the plot
_SCORES = {"sa": "SA", "dice": "least Dice", "reliability": "reliability"}


_FOLDER = Path(__file__).with_name("static")
_POLICY = (
    "default-src 'none'; base-uri 'none'; form-action 'none'; connect-src 'self'; "
    "img-src data: blob:; style-src 'unsafe-inline'; script-src 'sha256-{}'"
)


@dataclass(frozen=True)
class View:
    """`picture` is a JPEG, and `outlines` a small PNG to lay over it.

    `labels` are deflated bytes, one for each pixel: 0, or a place in `label_values` from 1.
    """

    size: tuple[int, int]
    picture: bytes
    outlines: bytes
    labels: bytes
    caption: str


def side_for(inputs: int) -> int:
    """The views of a long run are smaller, so that its page still opens quickly."""
    return int(np.clip(math.sqrt(_PAGE_PIXELS / inputs), *_SIDES))


def view_of(values: Array, ranks: Array, source: Source, side: int, place: str = "") -> View:
    """`place` names the part of the input that the arrays hold, if they are not all of it."""
    frame, z = fullest_slice(ranks)
    at, side = [frame, z, 0, 0], min(side, max(source.extent[1:]))
    planes, labels = (view_of_plane(each, source, side=side, at=at) for each in (values, ranks))
    channels = telling_channels(planes, labels)
    planes, is_color = planes[channels], is_rgb(source, len(planes))
    picture = composite(planes, limits_of(planes, is_color))
    words = [place, *(f"t = {frame}",) * (len(ranks) > 1), *(f"z = {z}",) * (ranks.shape[1] > 1)]
    if len(values) > len(channels):
        numbers = [1 + (source.chosen[c] if source.chosen else c) for c in channels]
        words.append("channels {}, {} and {} as red, green and blue".format(*numbers))
    if picture.width < source.size("x"):
        words.append(f"reduced from {source.size('x')} to {picture.width} pixels across")
    return View(
        picture.size,
        encoded(picture, "jpeg", quality=80 if side > 2 * _SIDES[0] else 55),
        _outlines(view_of_plane(ranks, source, side=_THUMBNAIL, at=at), picture),
        zlib.compress(np.where(labels > 0, (labels - 1) % 255 + 1, 0).astype(np.uint8).tobytes()),
        ", ".join(filter(None, words)),
    )


def fullest_slice(ranks: Array) -> tuple[int, int]:
    """The frame and slice that have most of the classes, a rare one counting as a common one."""
    stride = max(max(ranks.shape[2:]) // _SAMPLED_SIDE, 1)
    planes = ranks[..., ::stride, ::stride].reshape(math.prod(ranks.shape[:2]), -1)
    counts = np.array([np.bincount(plane, minlength=int(planes.max()) + 1) for plane in planes])
    fullness = np.sqrt(counts[:, 1:] / np.maximum(counts[:, 1:].max(axis=0), 1)).sum(axis=1)
    return divmod(int(fullness.argmax()), ranks.shape[1])


def _outlines(labels: Array, picture: Picture.Image) -> bytes:
    lines = Picture.fromarray(edges_of(labels).astype(np.uint8))
    lines.putpalette([0, 0, 0, *mark_color(np.asarray(picture.convert("RGB")))])
    return encoded(lines, "png", transparency=0, bits=1)


def render(
    records: Sequence[Record],
    oddities: Sequence[tuple[float, str]],
    origin: Mapping[str, str],
    centers: Mapping[int, str],
) -> str:
    """`oddities` say how far each record is from the others, and in words if that is unusual.

    `origin` says how the run was made, and `centers` what each label usually looks like.
    """
    states = [_state(record, said) for record, (_, said) in zip(records, oddities, strict=True)]

    def urgency(at: int) -> tuple[int, float, float]:
        least = min(records[at]["dice"]) if states[at] in ("below limit", "low Dice") else 0
        return _STATES.index(states[at]), least, -oddities[at][0]

    classes, counts = _classes(records), Counter(states)
    scores = [key for key in _SCORES if any(record.get(key) is not None for record in records)]
    heads = ["state", "outlines", "input", *(_SCORES[key] for key in scores)]
    heads += [*(f"{name} %" for name, _ in classes.values()), "preset"]
    rows = (
        _row(at, rank, records[at], states[at], oddities[at][1], classes, scores)
        for rank, at in enumerate(sorted(range(len(records)), key=urgency))
    )
    heard = Counter(said for record in records for said in record.get("warnings", ()))
    present = [state for state in _STATES if counts[state]]
    return assembled(
        "report",
        ["viewer"],
        summary=f"{plural(len(records), 'image')}: "
        + ", ".join(f"{counts[state]} {state}" for state in present),
        common="".join(
            f"<p>{count} of them: {escape(said)}</p>"
            for said, count in heard.items()
            if count > max(len(records) / 2, _FEW)
        ),
        origin="".join(
            f'<dt>{key}</dt><dd tabindex="0">{escape(text)}</dd>' for key, text in origin.items()
        ),
        legend=_legend(classes, centers),
        plot=_plot(records, states, classes),
        first=escape(records[0]["name"]),
        last=escape(records[-1]["name"]) if len(records) > 1 else "",
        states="".join(f"<option>{state}</option>" for state in present),
        heads="".join(f'<th data-head="{h}"><button>{h}</button></th>' for h in map(escape, heads)),
        rows="\n".join(rows),
    )


def _state(record: Record, oddity: str) -> str:
    signs = {
        "below limit": record.get("failed_gates"),
        "failed": "error" in record,
        "low Dice": min(record.get("dice", [100])) < _LOW_DICE,
        "empty": record["is_empty"],
        "doubtful": record.get("warnings"),
        "unusual": oddity,
    }
    return next((state for state, sign in signs.items() if sign), "fine")


def _shares(record: Record) -> dict[int, float]:
    shares = record.get("shares", ())
    return dict(zip(record.get("label_values") or range(1, len(shares) + 1), shares, strict=True))


def _classes(records: Sequence[Record]) -> Classes:
    names: dict[int, str] = {}
    for record in records:
        names |= dict(zip(_shares(record), record.get("names") or (), strict=False))
    labels = sorted({label for record in records for label in _shares(record)})
    named = [names.get(label, f"label {label}") for label in labels[:_MOST_CLASSES]]
    colors = palette.as_hex(palette.colors(max(len(named), 1))[1:])
    return dict(zip(labels, zip(named, colors, strict=False), strict=False))


def _legend(classes: Classes, centers: Mapping[int, str]) -> str:
    spans = [
        f'<span data-label="{label}" data-color="{color}">'
        f'<i class="swatch" style="background:{color}"></i>{escape(name)}'
        f"{f' <small>({centers[label]})</small>' if label in centers else ''}</span>"
        for label, (name, color) in classes.items()
    ]
    more = f"Any further classes than these {_MOST_CLASSES} are only in a CSV report."
    return " ".join(spans) + more * (len(classes) == _MOST_CLASSES)


def _row(
    at: int, rank: int, record: Record, state: str, oddity: str, classes: Classes, scores: list[str]
) -> str:
    def number(head: str, value: Any) -> str:
        value = min(value) if isinstance(value, list) else value
        if value is None:
            return "<td></td>"
        return f'<td data-head="{escape(head)}" data-order="{value:.6g}">{value:.1f}</td>'

    shares, preset = _shares(record), record.get("preset") or ""
    notes = [*record.get("failed_gates", ()), record.get("error"), *record.get("warnings", ())]
    each = zip(record.get("_true_classes", ()), record.get("dice", ()), strict=False)
    overlaps = ", ".join(f"{dice:.1f} for {name}" for name, dice in islice(each, _MOST_CLASSES))
    notes.append(overlaps and f"Dice is {overlaps}")
    how = [*(record.get("reasons") or ()), record.get("_repeat")]
    details = f"<details><summary>settings</summary>{_each('p', how)}</details>" if any(how) else ""
    cells = [
        f'<td data-order="{rank}"><b class="{_css(state)}">{state}</b></td>',
        f"<td>{_picture(record['_view'], [*shares]) if '_view' in record else ''}</td>",
        f'<td><span class="name">{escape(record["name"])}</span>',
        f'<div class="notes">{_each("p", [*notes, oddity])}</div>{details}</td>',
        *(number(_SCORES[key], record.get(key)) for key in scores),
        *(number(f"{name} %", shares.get(label)) for label, (name, _) in classes.items()),
        f'<td data-head="preset">{escape(preset)}</td>',
    ]
    return f'<tr id="image-{at}" data-state="{state}">{"".join(cells)}</tr>'


def _css(state: str) -> str:
    return state.replace(" ", "-").lower()


def _each(tag: str, texts: Sequence[str | None]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts if text)


def _picture(view: View, labels: list[int]) -> str:
    def text(data: bytes) -> str:
        return base64.b64encode(data).decode()

    return (
        f'<button class="picture" aria-label="Enlarge" data-size="{json.dumps(view.size)}" '
        f'data-values="{json.dumps(labels[:255])}" data-labels="{text(view.labels)}">'
        f'<img loading="lazy" alt="" src="data:image/jpeg;base64,{text(view.picture)}">'
        f'<img loading="lazy" alt="" src="data:image/png;base64,{text(view.outlines)}"></button>'
        f"{_each('small', [view.caption])}"
    )


def _plot(records: Sequence[Record], states: list[str], classes: Classes) -> str:
    """A stacked bar for each input, in the run's order, which links to its row."""
    width, bars = _WIDTH / len(records), []
    for at, record in enumerate(records):
        parts, top = [], float(_HEIGHT)
        for label, share in _shares(record).items():
            top -= (height := share / 100 * _HEIGHT)
            color = classes.get(label, ("", "gray"))[1]
            parts.append(f'<rect y="{top:.1f}" width="1" height="{height:.1f}" fill="{color}"/>')
        if states[at] != "fine":
            mark = f'y="{_HEIGHT + 3}" width="{max(1, 3 / width):.2f}" height="9"'
            parts.append(f'<rect class="{_css(states[at])}" {mark}/>')
        place = f'transform="translate({at * width:.3f}) scale({width:.4f} 1)"'
        title = f"<title>{escape(record['name'])}</title>"
        bars.append(f'<a href="#image-{at}" tabindex="-1" {place}>{title}{"".join(parts)}</a>')
    return (
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT + 12}" preserveAspectRatio="none" role="img" '
        f'aria-label="The shares of each input">{"".join(bars)}</svg>'
    )


def assembled(name: str, modules: Sequence[str], **parts: str) -> str:
    """The page's script follows the `modules` that it imports. `parts` are escaped already."""
    script = "".join(_text(f"{module}.js") for module in (*modules, name))
    script = re.sub(r"(?m)^import .*\n", "", script)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return Template(_text(f"{name}.html")).substitute(
        parts,
        policy=_POLICY.format(digest),
        style=f"<style>{_text('common.css')}{_text(f'{name}.css')}</style>",
        script=f'<script type="module">{script}</script>',
    )


def _text(name: str) -> str:
    return (_FOLDER / name).read_text("utf-8")
