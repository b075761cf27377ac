"""`segfcm cluster`"""

import os
import sys
import time
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any, Literal

from segfcm._cli import options, terminal
from segfcm._cli.options import option, path_argument
from segfcm._cli.results import Gates, ResultPrinter
from segfcm._run import records
from segfcm._settings import DECLARATIONS, INPUT, Settings
from segfcm._text import SettingsError

EXAMPLES = """\
segfcm cluster flowers.csv -k 3 --truth-column species
segfcm cluster survey.csv --columns age,income -o grouped.csv --memberships
"""
_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".dat")
_DELIMITERS: dict[str | None, str] = {"tab": "\t", "space": " "}
_FOR_IMAGES = ("noise", "gray", "min_size", "reach", "order")


@options.with_flags_for([name for name in DECLARATIONS if name not in _FOR_IMAGES], inputs=False)
def command(
    table: Annotated[Path, path_argument("TABLE", "A CSV or TSV file, or - for standard input.")],
    output: Annotated[
        str,
        option(
            "-o --output",
            "PATH",
            None,
            "A folder (labels/ by default), a .csv file, or - for standard output.",
        ),
    ] = "labels/",
    columns: Annotated[
        str | None,
        option(
            "--columns",
            "LIST",
            None,
            "The features, by name or position from 1: a,b or 1-4. "
            "By default, all numbers but ids.",
        ),
    ] = None,
    header: Annotated[
        bool | None,
        option(
            "--header/--no-header",
            None,
            INPUT,
            "Whether a row names the columns, if the guess is wrong.",
        ),
    ] = None,
    decimal: Annotated[
        Literal[".", ","] | None,
        option("--decimal", "MARK", INPUT, "The decimal mark, . or , where it is ambiguous."),
    ] = None,
    delimiter: Annotated[
        Literal[",", ";", "|", "tab", "space"] | None,
        option("--delimiter", "MARK", INPUT, "What parts the cells, if the guess is wrong."),
    ] = None,
    memberships: Annotated[
        bool, option("--memberships", None, None, "Add a column for each class.")
    ] = False,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
    verbose: options.Verbose = False,
    truth_column: Annotated[
        str | None,
        option(
            "--truth-column",
            "COLUMN",
            None,
            "The true classes: a name, a position from 1, or -1 for the last.",
        ),
    ] = None,
    min_sa: options.MinSa = None,
    **given: Any,
) -> int:
    """Cluster the rows of a table. It is written back with a label column."""
    settings = Settings.of(**given)
    if min_sa is not None and truth_column is None:
        raise SettingsError("--min-sa needs a truth; add --truth-column COLUMN")
    if output == "-" and as_json:
        raise SettingsError("-o - and --json both need standard output; name an output file")
    target = Path(output)
    piped = str(table) == "-"
    if output != "-" and (
        os.path.isdir(target) or output.endswith("/") or target.suffix.lower() not in _SUFFIXES
    ):
        target /= (
            "stdin.csv"
            if piped
            else table.stem + (table.suffix if table.suffix.lower() in _SUFFIXES else ".csv")
        )

    from segfcm import _api
    from segfcm._io.source import decoding
    from segfcm._io.table import read_table
    from segfcm._io.table_layout import recognize
    from segfcm._io.writing import atomic_write
    from segfcm._measure import scoring
    from segfcm._run.planning import Protected
    from segfcm._run.stamps import foreign, is_free

    record = records.started(table)
    began = time.perf_counter()
    with terminal.working("Clustering", quiet), records.failure_noted(record):
        if target in Protected([table]):
            raise ValueError(f"its output {target} would replace it; choose another -o")
        if table.is_dir():
            raise ValueError("it is a folder; name one table")
        with decoding():
            data = sys.stdin.buffer.read() if piped else table.read_bytes()
        rows = read_table(
            recognize(data, header, _DELIMITERS.get(delimiter, delimiter)),
            columns,
            truth_column,
            decimal,
        )
        if not (overwrite or output == "-" or is_free(target, rows.first_line)):
            raise foreign(target)
        result = _api.cluster(
            rows.features, **settings.as_dict(), **settings.given("threads", "names")
        )
        record |= {"output": str(target), "columns": rows.names} | records.of_result(
            result, None, rows.warnings
        )
        if rows.truth is not None:
            record |= records.scored(
                record, scoring.tally(result.labels, rows.truth, result.labels)
            )
        with nullcontext(sys.stdout.buffer) if output == "-" else atomic_write(target) as file:
            rows.write(file, result.labels, result.memberships if memberships else None)
        record["seconds"] = round(time.perf_counter() - began, 3)
    stream = sys.stderr if output == "-" else sys.stdout
    results = ResultPrinter(
        [table], as_json, quiet, Gates(min_sa), truth_column is not None, stream, verbose
    )
    results.add(record)
    return results.finish()
