"""The reports of a whole run: a CSV file, or a page."""

import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, NamedTuple

from segfcm._io.writing import header_pattern, write_table
from segfcm._run.jobs import Request
from segfcm._run.records import Record, labels_of
from segfcm._run.stamps import require_free

_FIRST_COLUMNS = (  # every release has written these
    *("input", "output", "classes", "sa", "dice", "centers", "counts", "sizes", "size_unit"),
    *("iterations", "converged", "objective", "seconds", "settings", "warnings", "error"),
)
_LATER_COLUMNS = (
    *("version", "jaccard", "skipped", "runner_up", "gamma_curve", "preset", "reasons", "names"),
    *("stroke_accuracy", "page", "reliability", "failed_gates"),
)
_FOR_EACH_CLASS = {"share": "shares", "size": "sizes", "soft_size": "soft_sizes"}
_MOST_CLASS_COLUMNS = 256


class TableForm(NamedTuple):
    """How a command's records become a CSV file, and the pattern of that file's header."""

    write: Callable[[IO[bytes], Sequence[Record]], None]
    header: str


def _write_results(file: IO[bytes], records: Sequence[Record]) -> None:
    labels = sorted({label for record in records for label in labels_of(record)})
    kinds = list(_FOR_EACH_CLASS)
    if not any("soft_sizes" in record for record in records):
        kinds.remove("soft_size")
    added = [f"{kind}_{label}" for kind in kinds for label in labels[:_MOST_CLASS_COLUMNS]]
    rows = (record | _plain_columns(record) for record in records)
    write_table(file, [*_FIRST_COLUMNS, *_LATER_COLUMNS, *added], rows)


def _plain_columns(record: Record) -> Record:
    return {
        f"{kind}_{label}": value
        for kind, key in _FOR_EACH_CLASS.items()
        for label, value in zip(labels_of(record), record.get(key, ()), strict=False)
    }


RESULTS = TableForm(
    _write_results,
    header_pattern(_FIRST_COLUMNS, [*_LATER_COLUMNS, *(rf"{k}_\d+" for k in _FOR_EACH_CLASS)]),
)


def is_page(path: Path) -> bool:
    return path.suffix.lower() in (".html", ".htm")


def check_free(paths: Sequence[Path], form: TableForm = RESULTS) -> None:
    for path in paths:
        require_free(path, "--report", None if is_page(path) else form.header)


def with_views(request: Request, paths: Sequence[Path], inputs: int) -> Request:
    """The request with a picture for each input, if a page will show those."""
    if not any(map(is_page, paths)):
        return request
    from segfcm._pages.views import side_for

    return replace(request, view_side=side_for(inputs))


def write_reports(
    files: Mapping[Path, IO[bytes]],
    records: Sequence[Record],
    request: Request,
    origin: Mapping[str, str],
    form: TableForm = RESULTS,
) -> None:
    """`origin` says how the run was made."""
    for path, file in files.items():
        if is_page(path):
            from segfcm._run.report_page import page_of

            table = io.BytesIO()
            form.write(table, records)
            file.write(page_of(records, request, origin, table.getvalue()))
        else:
            form.write(file, records)
