"""`segfcm segment`"""

import sys
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from segfcm._cli import options, terminal
from segfcm._cli.options import OUTPUT, option
from segfcm._cli.results import Results, listed
from segfcm._settings import Settings, SettingsError, flag

if TYPE_CHECKING:
    from segfcm._run.planning import Plan, Task

EXAMPLES = """Examples:

segfcm segment scan.png -k 3 --preview

segfcm segment scans/ -k 3 -o out/ --truth truth/ --report scores.csv

segfcm segment t1.nii.gz -k 3 --mask nonzero -o tissue.nii.gz --memberships

segfcm segment square.png -k 2 --noise gaussian:10 --model pkmfcm --gamma 3.8
"""
_MANY, _LARGE = "Many images", "Larger than memory"


@options.with_settings()
def command(
    inputs: Annotated[
        list[Path],
        typer.Argument(
            metavar="INPUT", readable=False, help="Files, folders, or - for standard input."
        ),
    ],
    output: Annotated[
        str,
        option(
            "-o",
            "--output",
            metavar="PATH",
            help="A folder (labels/ by default), a file for one input, "
            "or - for a PNG on standard output.",
        ),
    ] = "labels/",
    mask: options.Mask = None,
    axes: options.Axes = None,
    recursive: options.Recursive = False,
    max_memory: options.MaxMemory = None,
    labels_as: Annotated[
        Literal["ids", "palette", "gray", "centers"],
        option(
            "--labels-as",
            panel=OUTPUT,
            metavar="STYLE",
            help="ids (plain integers, the default), palette, gray (0-255), or centers.",
        ),
    ] = "ids",
    preview: Annotated[
        bool, option("--preview", panel=OUTPUT, help="Also draw STEM_preview.png.")
    ] = False,
    memberships: Annotated[
        bool, option("--memberships", panel=OUTPUT, help="Also write STEM_memberships.")
    ] = False,
    save_corrected: Annotated[
        bool,
        option(
            "--save-corrected",
            panel=OUTPUT,
            help="Also write STEM_corrected, the image that the solver saw.",
        ),
    ] = False,
    save_field: Annotated[
        bool,
        option(
            "--save-field",
            panel=OUTPUT,
            help="Also write STEM_field, the shading or background removed.",
        ),
    ] = False,
    report: Annotated[
        Path | None,
        option(
            "--report",
            panel=OUTPUT,
            metavar="FILE.csv",
            readable=False,
            help="Write one row for each input.",
        ),
    ] = None,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
    truth: options.Truth = None,
    min_sa: options.MinSa = None,
    skip_existing: Annotated[
        bool,
        option(
            "--skip-existing", panel=_MANY, help="Keep finished outputs, and still report them."
        ),
    ] = False,
    save_model: Annotated[
        Path | None,
        option(
            "--save-model",
            panel=_MANY,
            metavar="FILE",
            readable=False,
            help="Fit one set of classes on all inputs, use it, and save it.",
        ),
    ] = None,
    load_model: Annotated[
        Path | None,
        option(
            "--load-model", panel=_MANY, metavar="FILE", readable=False, help="Use saved classes."
        ),
    ] = None,
    scheduler: Annotated[
        str | None,
        option(
            "--scheduler",
            panel=_LARGE,
            metavar="ADDRESS",
            help="Solve the blocks of a .zarr output on this Dask cluster.",
        ),
    ] = None,
    block_size: Annotated[
        int | None,
        option(
            "--block-size", panel=_LARGE, metavar="N", min=8, help="The side of a block, in pixels."
        ),
    ] = None,
    **given: Any,
) -> int:
    """Label images and volumes. With only -k, the other settings are chosen from each image."""
    settings, limit = Settings.of(**given), options.memory_limit(max_memory)
    asked = {
        "memberships": memberships,
        "preview": preview,
        "corrected": save_corrected,
        "field": save_field,
    }
    extras = tuple(name for name, wanted in asked.items() if wanted)
    if min_sa is not None and not truth:
        raise SettingsError("--min-sa needs a truth; add --truth PATH")
    if save_model and load_model:
        raise SettingsError("--save-model and --load-model contradict each other; give one")
    if output == "-" and (as_json or extras or skip_existing or sys.stdout.isatty()):
        raise SettingsError(
            "-o - writes a PNG and nothing else; send it to a file or a pipe, or name an output"
        )

    from segfcm._run.planning import Task, plan

    task = Task(settings, axes, mask == "nonzero", labels_as, extras, skip_existing, limit)
    task = replace(task, scheduler=scheduler, block_size=block_size)
    if load_model:
        task = _with_model(task, _loaded(load_model, given))
    planned = plan(inputs, output, task, options.mask_file(mask), truth, recursive)
    blockwise = any(job.blockwise or job.problem for job in planned.jobs)
    if (scheduler or block_size) and not blockwise:
        raise SettingsError("--scheduler and --block-size need a Zarr output; add -o NAME.zarr")
    planned.check_free({"--report": report, "--save-model": save_model}, task, load_model)
    if planned.skipped and not quiet:
        terminal.note(f"passed over as earlier outputs, masks or truths: {listed(planned.skipped)}")
    stream = sys.stderr if output == "-" else sys.stdout
    results = Results(
        [job.input.path for job in planned.jobs], as_json, quiet, min_sa, bool(truth), stream
    )
    alone = len(planned.jobs) == 1
    task = replace(task, thumbnail=alone and terminal.colorful(stream) and not (quiet or as_json))
    _run(planned, task, results, report, save_model, quiet)
    return results.finish()


def _run(
    planned: "Plan",
    task: "Task",
    results: Results,
    report: Path | None,
    save_model: Path | None,
    quiet: bool,
) -> None:
    from segfcm._io import atomic
    from segfcm._io.csv_files import REPORT_COLUMNS, cell, rows_to
    from segfcm._run import pool

    jobs = planned.jobs
    for folder in {path.parent for path in (report, save_model, *(j.output for j in jobs)) if path}:
        atomic.remove_stale_parts(folder)
    with ExitStack() as stack:
        progress = stack.enter_context(terminal.working("Segmenting", quiet))
        if report:
            put = stack.enter_context(rows_to(stack.enter_context(atomic.atomic_write(report))))
            put(REPORT_COLUMNS)
        if save_model:
            task = _with_model(task, _fitted(planned, task, save_model))
        tick = progress.tick if len(jobs) == 1 else None  # one input counts iterations or blocks
        for done, record in enumerate(pool.run_all(jobs, task, tick), 1):
            results.add(record)
            if report:
                put([cell(record.get(column)) for column in REPORT_COLUMNS])
            if done < len(jobs):
                progress.tick(done, len(jobs))


def _fitted(planned: "Plan", task: "Task", path: Path) -> Settings:
    """A resumed batch keeps its model, or the earlier labels would no longer match the later."""
    from segfcm._io import models
    from segfcm._run import together

    try:
        if not (task.skip_existing and path.exists()):
            models.save(path, fitted := together.fit(planned.jobs, task))
            return fitted
        return models.load(path)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _loaded(path: Path, given: dict[str, Any]) -> Settings:
    from segfcm._io import models

    try:
        model = models.load(path)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    for name, value in given.items():
        if value is None or name in ("threads", "noise", "seed"):
            continue
        if getattr(Settings.of(**{name: value}), name) != getattr(model, name):
            raise SettingsError(f"{flag(name)} contradicts the model in {path}; leave it out")
    return model


def _with_model(task: "Task", model: Settings) -> "Task":
    own = task.settings
    settings = replace(model, threads=own.threads, noise=own.noise, seed=own.seed)
    return replace(task, settings=settings, channels=sum(map(len, model.centers)) // model.classes)
