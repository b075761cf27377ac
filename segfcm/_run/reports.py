"""The reports of a whole run: a CSV file, or a page."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import IO

from segfcm._io.writing import header_pattern, write_table
from segfcm._run.records import Record, UsualCenters, is_empty, name_of

_COLUMNS = (
    *("input", "output", "classes", "sa", "dice", "centers", "counts", "sizes", "size_unit"),
    *("iterations", "converged", "objective", "seconds", "settings", "warnings", "error"),
    *("version", "jaccard", "skipped", "runner_up", "gamma_curve", "preset", "reasons", "names"),
    *("stroke_accuracy", "page", "reliability", "failed_gates"),
)
_FOR_EACH_CLASS = {"shares": "share", "sizes": "size", "soft_sizes": "soft_size"}
# The first sixteen columns are those that every release has written.
HEADER = header_pattern(_COLUMNS[:16], [*_COLUMNS[16:], r"(share|size|soft_size)_\d+"])
_MOST_CLASS_COLUMNS = 256
_FEWEST_TO_COMPARE = 5
_UNUSUAL = 3.5  # robust deviations from the median, as Iglewicz and Hoaglin advise
_LEAST_DEVIATION = 0.5  # percent, so that in a uniform batch a trifle is not unusual


def is_page(path: Path) -> bool:
    return path.suffix.lower() in (".html", ".htm")


def write(file: IO[bytes], path: Path, records: list[Record], origin: Mapping[str, str]) -> None:
    """`origin` says how the run was made."""
    if is_page(path):
        from segfcm._pages.palette import in_words
        from segfcm._pages.report import render

        named = [r | {"name": name_of(r), "is_empty": is_empty(r)} for r in records]
        centers = UsualCenters()
        for record in records:
            centers.add(record)
        usual = {label: f"typically {in_words(at, is_rgb)}" for label, _, at, is_rgb in centers}
        if len(levels := {label: sum(at) for label, _, at, _ in centers}) > 1:
            darkest, *_, brightest = sorted(levels, key=levels.__getitem__)
            usual[darkest] = f"the darkest, {usual[darkest]}"
            usual[brightest] = f"the brightest, {usual[brightest]}"
        file.write(
            render(named, _oddities(records), origin, usual).encode(errors="backslashreplace")
        )
        return
    rows = [record | _plain_columns(record) for record in records]
    labels = sorted({label for record in records for label in _labels(record)})
    kinds = ["share", "size"]
    if any("soft_sizes" in record for record in records):
        kinds.append("soft_size")
    added = [f"{kind}_{label}" for kind in kinds for label in labels[:_MOST_CLASS_COLUMNS]]
    write_table(file, [*_COLUMNS, *added], rows)


def _labels(record: Record) -> list[int]:
    return record.get("label_values") or list(range(1, len(record.get("shares", ())) + 1))


def _plain_columns(record: Record) -> Record:
    return {
        f"{column}_{label}": value
        for key, column in _FOR_EACH_CLASS.items()
        for label, value in zip(_labels(record), record.get(key, ()), strict=False)
    }


def _oddities(records: list[Record]) -> list[tuple[float, str]]:
    """For each record, how far it is from the others; and in words, if that is unusual.

    The others are those with the same warnings. Empty images do not say what is usual.
    """
    groups, found = defaultdict(list), dict[int, tuple[float, str]]()
    for at, record in enumerate(records):
        groups[is_empty(record), *record.get("warnings", ())].append(at)
    for group in groups.values():
        found |= zip(group, _among([records[at] for at in group]), strict=True)
    return [found[at] for at in range(len(records))]


def _among(records: list[Record]) -> list[tuple[float, str]]:
    found, done = [(0.0, "")] * len(records), [r for r in records if "shares" in r]
    if len(done) < _FEWEST_TO_COMPARE:
        return found
    usual = Counter(len(record["shares"]) for record in done).most_common(1)[0][0]
    columns = list(zip(*(r["shares"] for r in done if len(r["shares"]) == usual), strict=True))
    middles = [statistics.median(column) for column in columns]
    spreads = [
        max(1.4826 * statistics.median(abs(x - middle) for x in column), _LEAST_DEVIATION)
        for column, middle in zip(columns, middles, strict=True)
    ]
    for at, record in enumerate(records):
        if len(shares := record.get("shares", ())) == usual:
            far, k = max((abs(shares[k] - middles[k]) / spreads[k], k) for k in range(usual))
            name = record["names"][k] if record.get("names") else f"label {_labels(record)[k]}"
            said = f"{name} has {shares[k]:.1f}%, and {middles[k]:.1f}% is usual"
            found[at] = far, said if far > _UNUSUAL else ""
        elif shares:
            found[at] = _UNUSUAL, f"it has {len(shares)} classes, and most have {usual}"
    return found
