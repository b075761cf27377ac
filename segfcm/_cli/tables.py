"""What `measure` and `count` share on the terminal: each input's messages, and the last lines."""

import json
import os
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from segfcm._cli import terminal
from segfcm._cli.results import listed
from segfcm._run import records
from segfcm._run.records import Record
from segfcm._text import plural

_MOST_ROWS = 60


def gathered(
    each: Iterable[Record], total: int, bar: terminal.ProgressBar, as_json: bool, quiet: bool
) -> list[Record]:
    """The records, each of which is told of as it comes."""
    found = list[Record]()
    told = set[str]()
    for record in each:
        name = records.name_of(record)
        for note in () if quiet else record.get("_notes", ()):
            if note not in told:
                terminal.note(f"{name}{', and any like it' * (total > 1)}: {note}")
                told.add(note)
        if as_json:
            terminal.say(json.dumps(records.public(record)))
        if "error" in record:
            terminal.complain(f"{name}: {record['error']}")
        for warning in () if quiet else record.get("warnings", ()):
            terminal.warn(f"{name}: {warning}")
        found.append(record)
        bar.update(len(found), total)
    return found


def print_rows(rows: Sequence[dict[str, str]]) -> None:
    """A table without its empty columns."""
    heads = [*dict.fromkeys(head for row in rows for head in row if row[head])]
    heads.sort(key=[head for row in rows for head in row].index)
    cells = ([terminal.safe(row.get(head, "")) for head in heads] for row in rows[:_MOST_ROWS])
    numeric = [at for at, head in enumerate(heads) if head not in ("input", "name")]
    for at, line in enumerate(terminal.table([heads, *cells], numeric) if rows else ()):
        terminal.say(line, "" if at else "bold")
    if len(rows) > _MOST_ROWS:
        terminal.say(f"and {len(rows) - _MOST_ROWS} more rows")


def objects_in_words(done: Sequence[Record]) -> Iterator[str]:
    """How many there are, how large, and what was dropped."""
    diameters = defaultdict[str, list[float]](list)
    dropped = Counter[str]()
    for counted in (record["_counted"] for record in done if "_counted" in record):
        table = counted.objects
        dropped.update(counted.dropped)
        if len(table["object"]):
            # One map over a time series has each object in every frame.
            places = [name for name in table if name.startswith("centroid_")]
            columns = (table[name] for name in ("object", *places, "equivalent_diameter"))
            distinct = set(zip(*columns, strict=True))
            diameters[table["length_unit"][0]] += [float(row[-1]) for row in distinct]
    for unit, each in diameters.items():
        yield terminal.safe(
            f"{plural(len(each), 'object')}, {min(each):.3g} to {max(each):.3g} "
            f"{in_plural(unit)} across; the median is {statistics.median(each):.3g}"
        )
    if dropped:
        yield "dropped: " + ", ".join(f"{count} {reason}" for reason, count in dropped.items())


def in_plural(unit: str) -> str:
    return "pixels" if unit == "pixel" else unit


def finish(folder: Path, written: Sequence[Path], found: Sequence[Record], quiet: bool) -> int:
    """Say what was written, and return the exit status."""
    from segfcm._run.tables import left_from_earlier

    failed = [records.name_of(record) for record in found if "error" in record]
    if written and not quiet:
        failures = f"; {len(failed)} failed: {listed(failed)}" if failed else ""
        terminal.note(f"wrote {', '.join(map(os.fspath, written))}{failures}")
        for path in left_from_earlier(folder, written):
            terminal.warn(f"{path} is from an earlier run, and may not fit the new tables")
    return int(bool(failed))
