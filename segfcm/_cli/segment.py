"""`segfcm segment`"""

import shutil
import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from segfcm._cli import options, terminal
from segfcm._cli.options import (
    BEYOND_MEMORY,
    MANY,
    OUTPUT,
    InputFlags,
    option,
    path_argument,
    path_option,
)
from segfcm._cli.results import Gates, ResultPrinter, tell_of_inputs
from segfcm._run import records
from segfcm._run.outputs import SIDE_OUTPUTS
from segfcm._settings import INPUT
from segfcm._text import SettingsError, with_flags

if TYPE_CHECKING:
    from segfcm._run.jobs import Job, Request
    from segfcm._run.planning import Batch


EXAMPLES = """\
segfcm segment scan.png -k 3 --preview
segfcm segment plate/ --preset fluorescence --channels 1 --report qc.html
segfcm segment t1.nii.gz -k 3 --mask nonzero -o tissue.nii.gz
segfcm segment scan.png -k 3 --model pkmfcm --weight huber --kernel rbf
"""


@options.with_flags_for(side_outputs=True)
def command(
    inputs: Annotated[
        list[Path], path_argument("INPUT", "Files, folders, or - for standard input.")
    ],
    context: typer.Context,
    output: Annotated[
        str, option("-o --output", "PATH", None, "A folder (labels/ by default), a file, or -.")
    ] = "labels/",
    scribbles: options.Scribbles = None,
    correct: options.Correct = False,
    priors: Annotated[
        str | None,
        option(
            "--priors",
            "PATH,...",
            INPUT,
            "A probability map for each class, or one file that holds them all.",
        ),
    ] = None,
    recursive: options.Recursive = False,
    labels_as: Annotated[
        Literal["ids", "palette", "gray", "centers", "binary"],
        option(
            "--labels-as",
            "STYLE",
            OUTPUT,
            "ids (plain integers, the default), palette, gray (0-255), centers, or binary (1 bit).",
        ),
    ] = "ids",
    report: options.Report = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
    verbose: options.Verbose = False,
    truth: options.Truth = None,
    min_sa: options.MinSa = None,
    min_dice: options.MinDice = None,
    as_numbered: options.AsNumbered = False,
    batch_mode: Annotated[
        Literal["together", "separate", "fixed"] | None,
        option(
            "--batch",
            "HOW",
            MANY,
            "together (inputs that are alike share their classes; the default under auto), "
            "separate, or fixed (the same centers for all).",
        ),
    ] = None,
    skip_existing: Annotated[
        bool, option("--skip-existing", None, MANY, "Keep finished outputs, and still report them.")
    ] = False,
    save_model: Annotated[
        Path | None,
        path_option(
            "--save-model", "FILE", MANY, "Fit one set of classes to all inputs, and save it."
        ),
    ] = None,
    load_model: options.LoadModel = None,
    scheduler: Annotated[
        str | None,
        option(
            "--scheduler",
            "ADDRESS",
            BEYOND_MEMORY,
            "Spread the files, or the blocks of a .zarr output, over this Dask cluster.",
        ),
    ] = None,
    block_size: Annotated[
        int | None,
        option("--block-size", "N", BEYOND_MEMORY, "The side of a block, in pixels.", min=8),
    ] = None,
    **given: Any,
) -> int:
    """Label images and volumes. What you do not give is chosen from the images."""
    side_outputs = tuple(name for name in SIDE_OUTPUTS if given.pop(name))
    flags = InputFlags.taken_from(given)
    settings = options.settings_of(given, correct, scribbles)
    reports = report or []
    gates = Gates(min_sa, min_dice)
    _check_scoring(truth, gates, as_numbered)
    _check_model_flags(save_model, load_model, batch_mode, bool(scribbles and priors))
    if output == "-" and (as_json or side_outputs or skip_existing or sys.stdout.isatty()):
        raise SettingsError(
            "-o - writes a PNG and nothing else; send it to a file or a pipe, or name an output"
        )

    from segfcm._cli import sharing
    from segfcm._run.planning import plan_batch
    from segfcm._run.reports import with_views

    request = flags.request(
        settings,
        labels_as=labels_as,
        side_outputs=side_outputs,
        as_numbered=as_numbered,
        skip_existing=skip_existing,
        overwrite=overwrite,
        scheduler=scheduler,
        block_size=block_size,
        batch=batch_mode,
    )
    if load_model:
        request = sharing.with_loaded(request, load_model)
    wanted = flags.inputs(
        inputs, recursive, truth=truth, scribbles=scribbles, **_prior_files(priors)
    )
    batch = plan_batch(wanted, request, output)
    if scribbles:
        sharing.check_scribbles(batch, scribbles, request, quiet)
    _check_blocks(batch, request, inputs)
    _check_outputs(batch, request, reports, save_model, load_model)
    tell_of_inputs(batch, quiet, tells_skipped=True)
    stream = sys.stderr if output == "-" else sys.stdout
    names = [records.name_of(records.started(j.input.path, j.input.page)) for j in batch.jobs]
    results = ResultPrinter(names, as_json, quiet, gates, bool(truth), stream, verbose)
    has_thumbnail = len(names) == 1 and terminal.colorful(stream) and not (quiet or as_json)
    request = with_views(replace(request, thumbnail=has_thumbnail), reports, len(names))
    if request.uses_networks:
        sharing.load_networks(request, bool(scribbles))
    repeat = partial(_repeating, flags)
    _run(batch, request, results, reports, save_model, quiet, context.meta["words"], repeat)
    return results.finish()


def _check_scoring(truth: Path | None, gates: Gates, as_numbered: bool) -> None:
    scoring = {"--min-sa": gates.sa, "--min-dice": gates.dice, "--as-numbered": as_numbered or None}
    for name, value in scoring.items():
        if value is not None and not truth:
            raise SettingsError(f"{name} needs a truth; add --truth PATH")


def _check_model_flags(
    save_model: Path | None, load_model: Path | None, batch_mode: str | None, has_both_layers: bool
) -> None:
    if save_model and load_model:
        raise SettingsError("--save-model and --load-model contradict each other; give one")
    if batch_mode == "separate" and save_model:
        raise SettingsError("--batch separate shares no model; leave it out, or the model")
    if has_both_layers:
        raise SettingsError("--scribbles and --priors both say what the classes are; give one")


def _check_blocks(batch: "Batch", request: "Request", inputs: list[Path]) -> None:
    if any(job.blockwise or job.problem for job in batch.jobs):
        return
    is_one_file = len(inputs) == 1 and not inputs[0].is_dir()
    if request.block_size or (request.scheduler and is_one_file):
        raise SettingsError("--scheduler and --block-size need a Zarr output; add -o NAME.zarr")


def _check_outputs(
    batch: "Batch",
    request: "Request",
    reports: list[Path],
    save_model: Path | None,
    load_model: Path | None,
) -> None:
    from segfcm._run.reports import check_free
    from segfcm._run.stamps import require_free

    further = [*(("--report", path) for path in reports), ("--save-model", save_model)]
    batch.check_apart(further, request, load_model)
    if not request.overwrite:
        check_free(reports)
        if save_model:
            require_free(save_model, "--save-model")


def _prior_files(text: str | None) -> dict[str, Path]:
    if not text:
        return {}
    if "," not in text or Path(text).exists():
        return {"priors": Path(text)}
    return {f"prior {number}": Path(part) for number, part in enumerate(text.split(","), 1)}


def _run(
    batch: "Batch",
    request: "Request",
    results: ResultPrinter,
    reports: list[Path],
    save_model: Path | None,
    quiet: bool,
    words: list[str],
    repeat: Callable[["Job", "Request", records.Record], str],
) -> None:
    from segfcm._cli.sharing import origin_in_words, with_model
    from segfcm._io.writing import atomic_write, remove_stale_parts
    from segfcm._run import pool
    from segfcm._run.executor import ClusterLost
    from segfcm._run.reports import write_reports
    from segfcm._run.segmenting import segment_job
    from segfcm._run.shared_model import with_folder_mask

    jobs = batch.jobs
    kept = list[records.Record]()
    for folder in {p.parent for p in (*reports, save_model, *(j.output for j in jobs)) if p}:
        remove_stale_parts(folder)
    with ExitStack() as stack:
        bar = stack.enter_context(terminal.working("Segmenting", quiet))
        files = {path: stack.enter_context(atomic_write(path)) for path in reports}
        request = with_folder_mask(jobs, request)
        request = with_model(jobs, request, save_model, bar.update, quiet)
        results.centers = records.UsualCenters() if request.model else None
        if request.named_model:
            notes = request.named_model.messages
            results.introduce(notes.reasons, list(map(with_flags, notes.warnings)))
        progress = bar.update if len(jobs) == 1 else None  # one input counts iterations or blocks
        each = pool.run_all(jobs, request, pool.Task(segment_job), progress)
        try:
            for record in _joined(each, batch) if batch.joined else each:
                results.add(record)
                job = jobs[len(kept)]
                kept.append(record | {"_repeat": repeat(job, request, record)} if reports else {})
                if len(kept) < len(jobs):
                    bar.update(len(kept), len(jobs))
        except ClusterLost as error:  # the reports still say what was done
            left = [records.started(job.input.path, job.input.page) for job in jobs[len(kept) :]]
            kept += [record | {"error": str(error)} for record in left]
            results.give_up(left, str(error))
        origin = origin_in_words(["segment", *words], request, len(jobs))
        write_reports(files, kept, request, origin)


def _repeating(flags: InputFlags, job: "Job", request: "Request", record: records.Record) -> str:
    """What gives an input's labels again. Settings cannot hold what was learned."""
    if not record.get("settings"):
        return ""
    is_learned = "scribbles" in job.companions and not request.scribbles_correct
    is_part = job.input.page or job.input.parts or job.input.data
    has_priors = any(role.startswith("prior") for role in job.companions)
    if (
        is_learned
        or request.settings.corrects
        or is_part
        or has_priors
        or (request.model and request.model.is_trained)
    ):
        return "The command at the top of the page repeats its labels."
    paired = {role: path for role, path in job.companions.items() if role != "truth"}
    return terminal.quoted(flags.command([job.input.path], paired | record["settings"]))


def _joined(pages: Iterable[records.Record], batch: "Batch") -> list[records.Record]:
    """Put the pages into their one file. If any has failed, the others stay as they are."""
    from segfcm._io.formats.tiff import join_pages
    from segfcm._io.writing import atomic_write

    done = list(pages)
    paths = [job.output for job in batch.jobs]
    if not batch.joined or any("error" in record for record in done):
        return done
    with atomic_write(batch.joined) as file:
        join_pages(file, paths)
    shutil.rmtree(paths[0].parent)  # the hidden folder in which the pages waited
    return [record | {"output": str(batch.joined)} for record in done]
