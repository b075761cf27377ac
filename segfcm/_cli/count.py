"""`segfcm count`"""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from segfcm._cli import options, tables, terminal
from segfcm._cli.options import MANY, OBJECTS, InputFlags, option, path_argument, path_option
from segfcm._cli.results import tell_of_inputs
from segfcm._io.options import Length, parse_length, unit_symbol
from segfcm._run import records
from segfcm._run.records import Record

if TYPE_CHECKING:
    from segfcm._run.counting import CountTask
    from segfcm._run.jobs import Job, Request
    from segfcm._run.planning import Batch

EXAMPLES = """\
segfcm count plate/ --channels DAPI --report qc.html
segfcm count particles.tif --objects dark --diameter 40nm --keep 'circularity>0.7'
segfcm count dishes/ --mask auto --preview
segfcm count slides/ --preset ihc
segfcm count plate/ --channels 1 --positive 'mean_2>400'
"""


@options.with_flags_for(("classes", "preset", "names", "gray", "features", "threads"))
def command(
    inputs: Annotated[
        list[Path], path_argument("INPUT", "Files, folders, or - for standard input.")
    ],
    context: typer.Context,
    output: Annotated[
        Path, path_option("-o --output", "FOLDER", None, "counts/ by default.")
    ] = Path("counts"),
    objects: Annotated[
        str | None,
        option(
            "--objects",
            "CLASS",
            OBJECTS,
            "bright, dark, a label or a name. By default, the class that forms pieces.",
        ),
    ] = None,
    diameter: Annotated[
        str | None,
        option(
            "--diameter",
            "SIZE",
            OBJECTS,
            "That of a typical object: 20 for pixels, or 12um. By default it is estimated.",
        ),
    ] = None,
    keep: options.Keep = None,
    positive: Annotated[
        str | None,
        option("--positive", "RULE", OBJECTS, "Which objects are positive, as in 'mean_2>400'."),
    ] = None,
    drop_border: options.DropBorder = False,
    preview: options.ObjectPreview = False,
    report: options.Report = None,
    scribbles: options.Scribbles = None,
    correct: options.Correct = False,
    load_model: options.LoadModel = None,
    batch_mode: Annotated[
        Literal["together", "separate", "fixed"] | None,
        option(
            "--batch",
            "HOW",
            MANY,
            "together (the default), separate (each input has its own classes and diameter), "
            "or fixed (the same centers for all).",
        ),
    ] = None,
    recursive: options.Recursive = False,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
    **given: Any,
) -> int:
    """Count and measure the objects in images and volumes."""
    flags = InputFlags.taken_from(given)
    settings = options.settings_of(given, correct, scribbles)
    size = None if diameter is None else parse_length("--diameter", diameter)
    reports = report or []

    from segfcm._cli import sharing
    from segfcm._count.counting import Counting, for_counting
    from segfcm._measure.rules import Condition, Rules, conditions
    from segfcm._run.counting import CountTask
    from segfcm._run.planning import plan_batch

    is_positive = None if positive is None else Condition.parse(positive, "positive")
    rules = Rules(drop_border=drop_border, keep=conditions(keep, "keep"), positive=is_positive)
    has_own_classes = bool(scribbles or load_model or given["classes"] == "auto")
    request = flags.request(
        for_counting(settings, objects, has_own_classes),
        side_outputs=("preview",) * preview,
        overwrite=overwrite,
        batch=batch_mode,
    )
    if load_model:
        request = sharing.with_loaded(request, load_model)
        settings = replace(settings, preset=request.preset)
    wanted = flags.inputs(inputs, recursive, scribbles=scribbles)
    batch = plan_batch(wanted, request, f"{output}/", ending="objects")
    if scribbles:
        sharing.check_scribbles(batch, scribbles, request, quiet)
    _check_outputs(batch, request, output, reports, load_model)
    tell_of_inputs(batch, quiet, tells_skipped=True)
    if request.uses_networks:
        sharing.load_networks(request, bool(scribbles))
    task = CountTask(Counting.of(settings, rules, objects), size)
    words = ["count", *context.meta["words"]]
    return _run(batch.jobs, request, task, output, reports, words, as_json, quiet)


def _check_outputs(
    batch: "Batch", request: "Request", folder: Path, reports: Sequence[Path], model: Path | None
) -> None:
    from segfcm._run import tables
    from segfcm._run.reports import check_free

    own = [("-o", folder / name) for name in tables.OF_OBJECTS]
    batch.check_apart([*own, *(("--report", path) for path in reports)], request, model)
    if not request.overwrite:
        tables.check_free(folder, tables.OF_OBJECTS)
        check_free(reports, tables.IMAGES_FORM)


def _run(
    jobs: Sequence["Job"],
    request: "Request",
    task: "CountTask",
    folder: Path,
    reports: Sequence[Path],
    words: Sequence[str],
    as_json: bool,
    quiet: bool,
) -> int:
    from segfcm._cli.sharing import origin_in_words
    from segfcm._io.writing import atomic_write, remove_stale_parts
    from segfcm._run import pool
    from segfcm._run.counting import PIXEL_BYTES
    from segfcm._run.reports import with_views, write_reports
    from segfcm._run.tables import IMAGES_FORM, write_objects

    remove_stale_parts(folder)
    request = with_views(request, reports, len(jobs))
    with ExitStack() as stack:
        bar = stack.enter_context(terminal.working("Counting", quiet))
        files = {path: stack.enter_context(atomic_write(path)) for path in reports}
        request, task = _with_what_is_shared(jobs, request, task, bar, quiet)
        each = pool.run_all(jobs, request, pool.Task(task, PIXEL_BYTES))
        found = tables.gathered(each, len(jobs), bar, as_json, quiet)
        origin = origin_in_words(words, request, len(jobs))
        write_reports(files, found, request, origin, IMAGES_FORM)
    done = [record for record in found if "error" not in record]
    if len(jobs) == 1 and done and done[0]["diameter"] and not (task.diameter or quiet):
        unit = done[0]["_counted"].images[0]["length_unit"]
        terminal.note(_diameter_in_words(Length(done[0]["diameter"], unit_symbol(unit))))
    written = write_objects(folder, found) if done else []
    if not (quiet or as_json):
        tables.print_rows([row for record in done for row in _rows(record)])
        for line in tables.objects_in_words(done):
            terminal.say(line)
    return tables.finish(folder, written, found, quiet)


def _with_what_is_shared(
    jobs: Sequence["Job"],
    request: "Request",
    task: "CountTask",
    bar: terminal.ProgressBar,
    quiet: bool,
) -> tuple["Request", "CountTask"]:
    """The mask, the diameter, the model and the objects' class, each of which needs the last."""
    from segfcm._cli.sharing import with_model
    from segfcm._run import counting
    from segfcm._run.shared_model import with_folder_mask

    request = with_folder_mask(jobs, request)
    is_learned = (
        any("scribbles" in job.companions for job in jobs) and not request.scribbles_correct
    )
    if is_learned:
        request = with_model(jobs, request, None, bar.update, quiet)
    if not task.diameter and request.batch != "separate" and len(jobs) > 1:
        task = counting.with_diameter(task, jobs, request)
        if task.diameter and not quiet:
            terminal.note(_diameter_in_words(task.diameter))
    if not is_learned:
        request = counting.with_windows(task, jobs, request)
        request = with_model(jobs, request, None, bar.update, quiet)
    return request, counting.with_class(task, jobs, request)


def _diameter_in_words(size: Length) -> str:
    return f"The objects are about {size.in_words} across. --diameter {size} repeats this."


def _rows(record: Record) -> list[dict[str, str]]:
    def shown(value: float | None, form: str) -> str:
        return "" if value is None else form.format(value)

    return [
        {
            "input": records.name_of(record),
            "frame": str(row.get("frame", "")),
            "count": str(row["count"]),
            "positives": str(row.get("positives", "")),
            "positive": shown(row.get("positive_percent"), "{:.1f}%"),
            "dropped": str(row["dropped"]),
            "share": f"{row['share']:.1f}%",
            f"median diameter ({tables.in_plural(row['length_unit'])})": shown(
                row["d50"], "{:.3g}"
            ),
        }
        for row in record["_counted"].images
    ]
