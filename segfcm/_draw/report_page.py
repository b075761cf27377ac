"""One self-contained page for a run. All text is escaped, and the page may load nothing."""

import base64
import hashlib
from collections import Counter
from collections.abc import Sequence
from html import escape
from pathlib import Path
from string import Template
from typing import Any

from segfcm._draw import palette

Record = dict[str, Any]
_STATES = ("failed", "doubtful", "unusual", "fine")
_MOST_CLASSES, _FEW = 12, 4
_WIDTH, _HEIGHT = 1000, 160  # of the plot


def render(records: Sequence[Record], oddities: Sequence[tuple[float, str]]) -> str:
    """`oddities` say how far each record is from the others, and in words if that is unusual."""
    # A warning that most inputs share tells none of them apart, so it is shown once.
    heard = Counter(said for record in records for said in record.get("warnings", ()))
    common = [said for said, count in heard.items() if count > max(len(records) / 2, _FEW)]
    records = [
        r | {"warnings": [w for w in r.get("warnings", ()) if w not in common]} for r in records
    ]
    states = [
        0 if "error" in record else 1 if record.get("warnings") else 2 if said else 3
        for record, (_, said) in zip(records, oddities, strict=True)
    ]
    order = sorted(range(len(records)), key=lambda at: (states[at], -oddities[at][0]))
    classes = _classes(records)
    scores = [key for key in ("sa", "dice") if any(key in record for record in records)]
    heads = ["state", "outlines", "input", *(f"{name} %" for name, _ in classes.values())]
    heads += [{"sa": "SA", "dice": "least Dice"}[key] for key in scores] + ["preset", "notes"]
    rows = (
        _row(at, rank, records[at], states[at], oddities[at][1], list(classes), scores)
        for rank, at in enumerate(order)
    )
    script, counts = _part("js"), Counter(states)
    return Template(_part("html")).substitute(
        count=len(records),
        summary=", ".join(f"{counts[at]} {state}" for at, state in enumerate(_STATES)),
        common="".join(f"<p>{heard[said]} of them: {escape(said)}</p>" for said in common),
        legend="".join(
            f'<span><i style="background:{color}"></i>{escape(name)}</span>'
            for name, color in classes.values()
        ),
        plot=_plot(records, states, classes),
        heads="".join(f"<th><button>{escape(head)}</button></th>" for head in heads),
        rows="\n".join(rows),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _part(suffix: str) -> str:
    return Path(__file__).with_suffix(f".{suffix}").read_text("utf-8")


def _shares(record: Record) -> dict[int, float]:
    shares = record.get("shares", ())
    return dict(zip(record.get("label_values") or range(1, len(shares) + 1), shares, strict=True))


def _classes(records: Sequence[Record]) -> dict[int, tuple[str, str]]:
    """Each label's name and color."""
    names: dict[int, str] = {}
    for record in records:
        names |= dict(zip(_shares(record), record.get("names") or (), strict=False))
    labels = sorted({label for record in records for label in _shares(record)})[:_MOST_CLASSES]
    colors = [f"#{bytes(color).hex()}" for color in palette.colors(max(len(labels), 1))[1:]]
    return {
        n: (names.get(n, f"label {n}"), color) for n, color in zip(labels, colors, strict=False)
    }


def _row(
    at: int,
    rank: int,
    record: Record,
    state: int,
    oddity: str,
    labels: list[int],
    scores: list[str],
) -> str:
    def number(value: Any) -> str:
        value = min(value) if isinstance(value, list) else value
        return "<td></td>" if value is None else f'<td data-order="{value:.6g}">{value:.1f}</td>'

    picture = ""
    if jpeg := record.get("_outlines"):
        data = base64.b64encode(jpeg).decode()
        picture = f'<img loading="lazy" alt="" tabindex="0" src="data:image/jpeg;base64,{data}">'
    notes = filter(None, [record.get("error"), *record.get("warnings", ()), oddity])
    cells = [
        f'<td data-order="{rank}"><b class="{_STATES[state]}">{_STATES[state]}</b></td>',
        f'<td class="picture">{picture}</td><td class="name">{escape(record["name"])}</td>',
        *(number(_shares(record).get(label)) for label in labels),
        *(number(record.get(key)) for key in scores),
        f"<td>{escape(str(record.get('preset') or ''))}</td>",
        f"<td>{''.join(f'<p>{escape(note)}</p>' for note in notes)}</td>",
    ]
    return f'<tr id="image-{at}">{"".join(cells)}</tr>'


def _plot(records: Sequence[Record], states: list[int], classes: dict[int, tuple[str, str]]) -> str:
    """A stacked bar for each input, in the run's order, which links to its row."""
    width, bars = _WIDTH / max(len(records), 1), []
    for at, record in enumerate(records):
        parts, top = [], float(_HEIGHT)
        for label, share in _shares(record).items():
            top -= (height := share / 100 * _HEIGHT)
            color = classes.get(label, ("", "gray"))[1]
            parts.append(f'<rect y="{top:.1f}" width="1" height="{height:.1f}" fill="{color}"/>')
        if states[at] < len(_STATES) - 1:
            mark = f'y="{_HEIGHT + 3}" width="{max(1, 3 / width):.2f}" height="9"'
            parts.append(f'<rect class="{_STATES[states[at]]}" {mark}/>')
        place = f'transform="translate({at * width:.3f}) scale({width:.4f} 1)"'
        title = f"<title>{escape(record['name'])}</title>"
        bars.append(f'<a href="#image-{at}" tabindex="-1" {place}>{title}{"".join(parts)}</a>')
    return (
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT + 12}" preserveAspectRatio="none" role="img" '
        f'aria-label="The shares of each input">{"".join(bars)}</svg>'
    )
