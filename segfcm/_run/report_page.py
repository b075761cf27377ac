"""From the records of a run to what its report page shows."""

import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path

from segfcm._auto.presets import preset_of
from segfcm._io.stacks import by_name
from segfcm._pages import palette
from segfcm._pages.drawing import encoded
from segfcm._pages.object_pictures import draw_sizes
from segfcm._pages.report import MOST_CLASSES, Column, Entry, Report, Swatch, render
from segfcm._pages.views import View, in_one_range
from segfcm._run.jobs import Request
from segfcm._run.oddities import oddities
from segfcm._run.records import Record, UsualCenters, class_names, is_one_class, labels_of, name_of

_SCORES = {"sa": "SA", "dice": "least Dice", "reliability": "reliability"}
_OBJECTS = {1: Swatch("object", "#ff00ff"), 2: Swatch("positive", "#ffe600")}
_BARS = "#0072b2"


def page_of(
    records: Sequence[Record], request: Request, origin: Mapping[str, str], table: bytes
) -> bytes:
    """`origin` says how the run was made, and `table` is the CSV file that the page offers."""
    entries = _entries(records, request)
    if counted := [record["_counted"] for record in records if "_counted" in record]:
        has_positives = "positive" in counted[0].objects
        legend = _OBJECTS if has_positives else {1: _OBJECTS[1]}
        chart = encoded(draw_sizes([each.objects for each in counted]), "png")
        columns = _columns_of_counts(records)
        report = Report(entries, columns, int(has_positives), legend, origin, table, chart)
    else:
        legend = _swatches(records)
        scores = _score_columns(records)
        columns = [*scores, *(_share_column(entries, *each) for each in legend.items())]
        plotted = len(scores) + _class_of_interest(records, [*legend], request)
        report = Report(entries, columns, plotted, legend, origin, table)
    return render(report).encode(errors="backslashreplace")


def _entries(records: Sequence[Record], request: Request) -> list[Entry]:
    names = [name_of(record) for record in records]
    places = {path: at for at, path in enumerate(by_name([*map(Path, dict.fromkeys(names))]))}
    each = zip(records, names, oddities(records), _views(records, request), strict=True)
    return [
        Entry(record, name, places[Path(name)], oddity, _only_class(record), view)
        for record, name, oddity, view in each
    ]


def _only_class(record: Record) -> str:
    if "count" in record:
        return "" if record["count"] else "no objects"
    if not is_one_class(record):
        return ""
    return f"all {class_names(record)[record['counts'].index(max(record['counts']))]}"


def _views(records: Sequence[Record], request: Request) -> list[View | None]:
    """Where the centers are shared, the same gray means the same value in every picture."""
    reference = request.shared.reference
    shown = [record for record in records if "_view" in record]
    views = [record["_view"] for record in shown]
    if request.model and (not reference or reference.shares_centers):
        views = in_one_range(views, [not is_one_class(record) for record in shown])
    by_record = dict(zip(map(id, shown), views, strict=True))
    return [by_record.get(id(record)) for record in records]


def _swatches(records: Sequence[Record]) -> dict[int, Swatch]:
    names: dict[int, str] = {}
    centers = UsualCenters()
    for record in records:
        own = dict(zip(labels_of(record), class_names(record), strict=True))
        names = names | own if record.get("names") else own | names
        centers.add(record)
    usual = {label: f"typically {palette.in_words(at, is_rgb)}" for label, _, at, is_rgb in centers}
    if len(levels := {label: sum(at) for label, _, at, _ in centers}) > 1:
        darkest, *_, brightest = sorted(levels, key=levels.__getitem__)
        usual[darkest] = f"the darkest, {usual[darkest]}"
        usual[brightest] = f"the brightest, {usual[brightest]}"
    labels = sorted(names)[:MOST_CLASSES]
    colors = palette.as_hex(palette.colors(max(len(labels), 1))[1:])
    return {
        label: Swatch(names[label], color, usual.get(label, ""))
        for label, color in zip(labels, colors, strict=False)
    }


def _score_columns(records: Sequence[Record]) -> list[Column]:
    def score(record: Record, key: str) -> float | None:
        value = record.get(key)
        return min(value) if isinstance(value, list) else value

    columns = (Column(head, [score(r, key) for r in records]) for key, head in _SCORES.items())
    return [column for column in columns if any(value is not None for value in column.values)]


def _share_column(entries: Sequence[Entry], label: int, swatch: Swatch) -> Column:
    shares = [_of_class(entry.record, "shares", label) for entry in entries]
    sizes = [_size_in_words(entry, label) for entry in entries]
    return Column(f"{swatch.name} %", shares, swatch.color, below=sizes)


def _of_class(record: Record, key: str, label: int) -> float | None:
    return dict(zip(labels_of(record), record.get(key, ()), strict=False)).get(label)


def _size_in_words(entry: Entry, label: int) -> str:
    if (size := _of_class(entry.record, "sizes", label)) is not None:
        unit = entry.record["size_unit"].replace("^2", "²").replace("^3", "³")
        return f"{size:,.0f} {unit}" if 1e3 < size < 1e12 else f"{size:.4g} {unit}"
    count = _of_class(entry.record, "counts", label)
    return f"{count:,} voxels" if count is not None and entry.view and entry.view.is_volume else ""


def _class_of_interest(records: Sequence[Record], labels: Sequence[int], request: Request) -> int:
    """Its place among the labels: the preset's objects, or else the class that is rarest."""
    if not labels or preset_of(request.preset).has_fixed_classes:
        return len(labels) - 1
    if sign := preset_of(request.preset).sign_of_objects:
        return len(labels) - 1 if sign > 0 else 0
    done = [record for record in records if "shares" in record]
    means = [statistics.fmean(_of_class(r, "shares", label) or 0 for r in done) for label in labels]
    return means.index(min(means))


def _columns_of_counts(records: Sequence[Record]) -> list[Column]:
    def of(key: str) -> list[float | None]:
        return [record.get(key) for record in records]

    units = [record.get("length_unit", "") for record in records]
    columns = [
        Column("count", of("count"), _BARS, "d"),
        Column("positive %", of("positive_percent"), _BARS),
        Column("median diameter", of("d50"), _BARS, ".3g", units),
        Column("covered %", of("share"), _BARS),
        Column("dropped", of("dropped"), _BARS, "d"),
    ]
    return [column for column in columns if any(value is not None for value in column.values)]
