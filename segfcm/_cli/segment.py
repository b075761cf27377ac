"""`segfcm segment`"""

import shutil
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from segfcm import __version__
from segfcm._cli import options, terminal
from segfcm._cli.options import LARGE, MANY, OUTPUT, InputFlags, option, path_argument, path_option
from segfcm._cli.results import Gates, ResultPrinter, listed, tell_of_inputs
from segfcm._run import records
from segfcm._run.outputs import SIDE_OUTPUTS
from segfcm._settings import INPUT, Settings
from segfcm._text import SettingsError, with_flags

if TYPE_CHECKING:
    from segfcm._run.jobs import Job, Request
    from segfcm._run.planning import Batch


EXAMPLES = """\
segfcm segment scan.png -k 3 --preview
segfcm segment plate/ --preset fluorescence --channels 1 --report qc.html
segfcm segment t1.nii.gz -k 3 --mask nonzero -o tissue.nii.gz
segfcm segment slices/ --stack z -k 4 --mask auto -o rock.nrrd
segfcm segment scans/ --scribbles drawn/ --save-model rock.json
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
    scribbles: Annotated[
        Path | None,
        path_option(
            "--scribbles",
            "PATH",
            None,
            "Marks to learn the classes from, or to correct --preset or --load-model: a label "
            "image, a painted copy, a CSV of points, or a folder of such.",
        ),
    ] = None,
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
    report: Annotated[
        list[Path] | None,
        path_option("--report", "FILE", None, "A .csv table or an .html page of all results."),
    ] = None,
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
            "--save-model", "FILE", None, "Fit one set of classes to all inputs, and save it."
        ),
    ] = None,
    load_model: Annotated[
        Path | None, path_option("--load-model", "FILE", None, "Use saved classes.")
    ] = None,
    scheduler: Annotated[
        str | None,
        option(
            "--scheduler",
            "ADDRESS",
            LARGE,
            "Spread the files, or the blocks of a .zarr output, over this Dask cluster.",
        ),
    ] = None,
    block_size: Annotated[
        int | None, option("--block-size", "N", LARGE, "The side of a block, in pixels.", min=8)
    ] = None,
    **given: Any,
) -> int:
    """Label images and volumes. What you do not give is chosen from the images."""
    side_outputs = tuple(name for name in SIDE_OUTPUTS if given.pop(name))
    flags = InputFlags.taken_from(given)
    settings = Settings.of(**given)
    reports = report or []
    scoring = {"--min-sa": min_sa, "--min-dice": min_dice, "--as-numbered": as_numbered or None}
    for name, value in scoring.items():
        if value is not None and not truth:
            raise SettingsError(f"{name} needs a truth; add --truth PATH")
    if save_model and load_model:
        raise SettingsError("--save-model and --load-model contradict each other; give one")
    if batch_mode == "separate" and (save_model or load_model):
        raise SettingsError("--batch separate shares no model; leave it out, or the model")
    if scribbles and priors:
        raise SettingsError("--scribbles and --priors both say what the classes are; give one")
    if output == "-" and (as_json or side_outputs or skip_existing or sys.stdout.isatty()):
        raise SettingsError(
            "-o - writes a PNG and nothing else; send it to a file or a pipe, or name an output"
        )

    from segfcm._cli.sharing import load_networks, loaded
    from segfcm._run.planning import plan_batch
    from segfcm._run.reports import HEADER, is_page
    from segfcm._run.stamps import require_free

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
        request = replace(
            request, shared=loaded(load_model, settings, batch_mode), is_model_loaded=True
        )
    wanted = flags.inputs(
        inputs, recursive, truth=truth, scribbles=scribbles, **_prior_files(priors)
    )
    batch = plan_batch(wanted, request, output)
    if scribbles:
        _check_scribbles(batch, scribbles, request, quiet)
    blockwise = any(job.blockwise or job.problem for job in batch.jobs)
    if not blockwise and (
        block_size or (scheduler and len(inputs) == 1 and not inputs[0].is_dir())
    ):
        raise SettingsError("--scheduler and --block-size need a Zarr output; add -o NAME.zarr")
    further = [*(("--report", path) for path in reports), ("--save-model", save_model)]
    batch.check_apart(further, request, load_model)
    if not overwrite:
        for path in reports:
            require_free(path, "--report", None if is_page(path) else HEADER)
        if save_model:
            require_free(save_model, "--save-model")
    tell_of_inputs(batch, quiet)
    if batch.slices_folder and not quiet:
        terminal.note(f"{batch.slices_folder} looks like slices; --stack z makes them one volume")
    if batch.skipped and not quiet:
        terminal.note(f"passed over as earlier outputs, masks or truths: {listed(batch.skipped)}")
    stream = sys.stderr if output == "-" else sys.stdout
    names = [records.name_of(records.started(j.input.path, j.input.page)) for j in batch.jobs]
    results = ResultPrinter(
        names, as_json, quiet, Gates(min_sa, min_dice), bool(truth), stream, verbose
    )
    alone = len(batch.jobs) == 1
    request = replace(
        request, thumbnail=alone and terminal.colorful(stream) and not (quiet or as_json)
    )
    if any(map(is_page, reports)):
        from segfcm._pages.report import side_for

        request = replace(request, view_side=side_for(len(batch.jobs)))
    if request.uses_networks:
        load_networks(request, bool(scribbles))
    repeat = partial(_repeating, flags)
    _run(batch, request, results, reports, save_model, quiet, context.meta["words"], repeat)
    return results.finish()


def _prior_files(text: str | None) -> dict[str, Path]:
    if not text:
        return {}
    if "," not in text or Path(text).exists():
        return {"priors": Path(text)}
    return {f"prior {number}": Path(part) for number, part in enumerate(text.split(","), 1)}


def _check_scribbles(batch: "Batch", path: Path, request: "Request", quiet: bool) -> None:
    """Marks that belong to no input would be ignored without a word, or teach nonsense."""
    from segfcm._run.stamps import has_foreign_strokes

    if not (path.exists() or "*" in str(path)):
        raise ValueError(f"the scribbles {path} do not exist; check the path")
    if not any("scribbles" in job.companions or job.problem for job in batch.jobs):
        raise ValueError(
            f"the scribbles {path} match no input; name each as its image, or as STEM_scribbles"
        )
    for job in batch.jobs:
        marks = job.companions.get("scribbles")
        if marks != path and has_foreign_strokes(job, request):
            raise ValueError(
                f"{job.input.path}: the scribbles {marks} were drawn on another image of that "
                "name; name the folder with this one's, or that file itself to use it anyway"
            )
    if batch.unused_scribbles and not quiet and len(batch.jobs) > 1:
        terminal.warn(f"these scribbles match no input: {listed(batch.unused_scribbles)}")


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
    from segfcm._cli.sharing import sharing_in_words, with_model
    from segfcm._io.writing import atomic_write, remove_stale_parts
    from segfcm._run import pool
    from segfcm._run.executor import ClusterLost
    from segfcm._run.reports import write

    jobs, kept = batch.jobs, list[records.Record]()
    for folder in {p.parent for p in (*reports, save_model, *(j.output for j in jobs)) if p}:
        remove_stale_parts(folder)
    with ExitStack() as stack:
        bar = stack.enter_context(terminal.working("Segmenting", quiet))
        files = {path: stack.enter_context(atomic_write(path)) for path in reports}
        request = with_model(jobs, request, save_model, bar.update, quiet)
        results.centers = records.UsualCenters() if request.model else None
        if request.named_model:
            notes = request.named_model.messages
            results.introduce(notes.reasons, list(map(with_flags, notes.warnings)))
        progress = bar.update if len(jobs) == 1 else None  # one input counts iterations or blocks
        each = pool.run_all(jobs, request, progress)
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
        origin = {
            "command": terminal.quoted(["segfcm", "segment", *words]),
            "made": f"{time.strftime('%Y-%m-%d %H:%M %Z')}, by segfcm {__version__}",
            "shared": sharing_in_words(request, len(jobs)),
        }
        for path, file in files.items():
            write(file, path, kept, origin)


def _repeating(flags: InputFlags, job: "Job", request: "Request", record: records.Record) -> str:
    """What gives an input's labels again. Settings cannot hold what was learned."""
    if not record.get("settings"):
        return ""
    is_learned = "scribbles" in job.companions and not request.scribbles_correct
    is_part = job.input.page or job.input.parts or job.input.data
    has_priors = any(role.startswith("prior") for role in job.companions)
    if is_learned or is_part or has_priors or (request.model and request.model.is_trained):
        return "The command at the top of the page repeats its labels."
    paired = {role: path for role, path in job.companions.items() if role != "truth"}
    return terminal.quoted(flags.command([job.input.path], paired | record["settings"]))


def _joined(pages: Iterable[records.Record], batch: "Batch") -> list[records.Record]:
    """Put the pages into their one file. If any has failed, the others stay as they are."""
    from segfcm._io.formats.tiff import join_pages
    from segfcm._io.writing import atomic_write

    done, paths = list(pages), [job.output for job in batch.jobs]
    if not batch.joined or any("error" in record for record in done):
        return done
    with atomic_write(batch.joined) as file:
        join_pages(file, paths)
    shutil.rmtree(paths[0].parent)  # the hidden folder in which the pages waited
    return [record | {"output": str(batch.joined)} for record in done]
