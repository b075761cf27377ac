"""The report page of `segment` and `count`: a plot, and a row for each input, the worst first."""

import base64
import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from itertools import islice
from typing import Any, NamedTuple

from segfcm._pages.document import assembled
from segfcm._pages.plots import Bar, Series, plots
from segfcm._pages.views import View
from segfcm._text import plural

Record = dict[str, Any]
MOST_CLASSES = 256
_LOW_DICE = 50
_ONE_CLASS = "one class"
_STATES = ("below limit", "failed", "low Dice", "doubtful", "unusual", "fine", _ONE_CLASS)
_FEW = 4  # inputs; a warning that more of them have, and most, stands at the top too
_MOST_PLOTS = 12


class Entry(NamedTuple):
    """One input.

    Attributes:
        place: Among the others, in the order of the names.
        oddity: How far it is from the others, and in words if that is unusual.
        only_class: As in "all positive", if one class has all of it.
    """

    record: Record
    name: str
    place: int
    oddity: tuple[float, str]
    only_class: str
    view: View | None


class Column(NamedTuple):
    """A number for each input. With a `color`, it can be plotted. `below` stands under each."""

    head: str
    values: Sequence[float | None]
    color: str = ""
    form: str = ".1f"
    below: Sequence[str] = ()


class Swatch(NamedTuple):
    name: str
    color: str
    remark: str = ""


@dataclass(frozen=True)
class Report:
    """`origin` says how the run was made. The column `plotted` is the one that is shown first."""

    entries: Sequence[Entry]
    columns: Sequence[Column]
    plotted: int
    legend: Mapping[int, Swatch]
    origin: Mapping[str, str]
    table: bytes
    chart: bytes = b""


def render(report: Report) -> str:
    entries = report.entries
    states = [_state(entry) for entry in entries]

    def urgency(at: int) -> tuple[int, float, int]:
        worst = 0.0
        if states[at] in ("below limit", "low Dice"):
            worst = min(entries[at].record["dice"])
        elif states[at] == "unusual":
            worst = -entries[at].oddity[0]
        return _STATES.index(states[at]), worst, entries[at].place

    order = sorted(range(len(entries)), key=urgency)
    rows = (_row(at, rank, states[at], report) for rank, at in enumerate(order))
    counts = Counter(_worded(states[at], entries[at]) for at in order)
    heard = Counter(said for entry in entries for said in entry.record.get("warnings", ()))
    heads = ["state", "outlines", "input", *(column.head for column in report.columns), "preset"]
    chart = (
        f'<img id="sizes" alt="The objects by size" src="{_address("image/png", report.chart)}">'
    )
    return assembled(
        "report",
        ["viewer"],
        summary=f"{plural(len(entries), 'image')}: "
        + escape(", ".join(f"{count} {state}" for state, count in counts.items())),
        common="".join(
            f"<p>{count} of them: {escape(said)}</p>"
            for said, count in heard.items()
            if count > max(len(entries) / 2, _FEW)
        ),
        origin="".join(
            f'<dt>{key}</dt><dd tabindex="0">{escape(text)}</dd>'
            for key, text in report.origin.items()
        ),
        legend=_legend(report.legend),
        plots=_plots(report, states),
        chart=chart if report.chart else "",
        table=_address("text/csv", report.table),
        states="".join(f"<option>{escape(state)}</option>" for state in counts),
        heads="".join(f'<th data-head="{h}"><button>{h}</button></th>' for h in map(escape, heads)),
        rows="\n".join(rows),
    )


def _state(entry: Entry) -> str:
    record = entry.record
    signs = {
        "below limit": record.get("failed_gates"),
        "failed": "error" in record,
        "low Dice": min(record.get("dice", [100])) < _LOW_DICE,
        "doubtful": record.get("warnings"),
        _ONE_CLASS: entry.only_class,
        "unusual": entry.oddity[1],
    }
    return next((state for state, sign in signs.items() if sign), "fine")


def _worded(state: str, entry: Entry) -> str:
    return entry.only_class if state == _ONE_CLASS else state


def _legend(swatches: Mapping[int, Swatch]) -> str:
    spans = [
        f'<span data-label="{label}" data-color="{color}">'
        f'<i class="swatch" style="background:{color}"></i>{escape(name)}'
        f"{f' <small>({remark})</small>' if remark else ''}</span>"
        for label, (name, color, remark) in swatches.items()
    ]
    more = f"Any further classes than these {MOST_CLASSES} are only in a CSV report."
    return " ".join(spans) + more * (len(swatches) == MOST_CLASSES)


def _plots(report: Report, states: Sequence[str]) -> str:
    columns = [*report.columns[report.plotted :][:1], *report.columns]
    plotted = {column.head: column for column in columns if column.color}
    every = [
        Series(head, column.values, column.color, head.endswith("%"))
        for head, column in islice(plotted.items(), _MOST_PLOTS)
    ]
    bars = [
        Bar(at, entry.name, "" if states[at] == "fine" else _css(states[at]))
        for at, entry in enumerate(report.entries)
    ]
    bars.sort(key=lambda bar: report.entries[bar.row].place)
    return plots(every, bars) if every else ""


def _row(at: int, rank: int, state: str, report: Report) -> str:
    entry = report.entries[at]
    record = entry.record
    notes = [*record.get("failed_gates", ()), record.get("error"), *record.get("warnings", ())]
    each = zip(record.get("_true_classes", ()), record.get("dice", ()), strict=False)
    overlaps = ", ".join(f"{dice:.1f} for {name}" for name, dice in islice(each, MOST_CLASSES))
    notes += [overlaps and f"Dice is {overlaps}", entry.oddity[1]]
    if state != _ONE_CLASS:
        notes.append(entry.only_class)
    how = [*(record.get("reasons") or ()), record.get("_repeat")]
    details = f"<details><summary>settings</summary>{_each('p', how)}</details>" if any(how) else ""
    worded = escape(_worded(state, entry))
    cells = [
        f'<td data-order="{rank}"><b class="{_css(state)}">{worded}</b></td>',
        f"<td>{_picture(entry.view, record) if entry.view else ''}</td>",
        f'<td data-order="{entry.place}"><span class="name">{escape(entry.name)}</span>',
        f'<div class="notes">{_each("p", notes)}</div>{details}</td>',
        *(_number(column, at) for column in report.columns),
        f'<td data-head="preset">{escape(record.get("preset") or "")}</td>',
    ]
    return f'<tr id="image-{at}" data-state="{worded}">{"".join(cells)}</tr>'


def _number(column: Column, at: int) -> str:
    if (value := column.values[at]) is None:
        return "<td></td>"
    text = format(value, column.form) + _each("small", column.below[at : at + 1])
    return f'<td data-head="{escape(column.head)}" data-order="{value:.6g}">{text}</td>'


def _css(state: str) -> str:
    return state.replace(" ", "-").lower()


def _each(tag: str, texts: Sequence[str | None]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts if text)


def _address(kind: str, data: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(data).decode()}"


def _picture(view: View, record: Record) -> str:
    labels = view.values or record.get("label_values") or range(1, len(record["counts"]) + 1)
    data = {"size": view.size, "values": list(labels[:255]), "numbers": view.numbers}
    attributes = " ".join(
        f'data-{key}="{json.dumps(value, separators=(",", ":"))}"' for key, value in data.items()
    )
    return (
        f'<button class="picture" aria-label="Enlarge" {attributes} '
        f'data-labels="{base64.b64encode(view.labels).decode()}">'
        f'<img loading="lazy" alt="" src="{_address("image/jpeg", view.picture)}">'
        f'<img loading="lazy" alt="" src="{_address("image/png", view.outlines)}"></button>'
        f"{_each('small', [view.caption])}"
    )
