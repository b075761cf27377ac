"""`segfcm compare`"""

import json
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from segfcm._cli import options, terminal
from segfcm._cli.options import OUTPUT, InputFlags, option, path_argument, path_option
from segfcm._run import records
from segfcm._settings import Settings
from segfcm._text import SettingsError

if TYPE_CHECKING:
    from segfcm._image.image import Array
    from segfcm._io.source import Source
    from segfcm._run.compare import Combination


EXAMPLES = """\
segfcm compare scan.png -k 2 --preset all
segfcm compare scan.png -k 3 --truth scan_truth.png
segfcm compare square.png -k 2 --truth square_truth.png --noise gaussian:10 --repeats 5
segfcm compare scan.png -k 3 --model pkmfcm --weight all --gamma 0.05,0.2
"""
_NAMED = (
    "preset",
    "model",
    "kernel",
    "penalty",
    "weight",
    "neighbors",
    "gamma",
    "fuzziness",
    "filter",
)
_FURTHER_COLUMNS = ("seconds", "iterations", "command", "warnings", "error", "version")
_MEASURES = {
    "sa": "SA",
    "sa_sd": "sd",
    "dice": "Dice",
    "score": "score",
    "xie_beni": "Xie-Beni",
    "partition_coefficient": "PC",
}
_COLUMNS = ("rank", *_NAMED, *_MEASURES, *_FURTHER_COLUMNS)


@options.with_flags_for()
def command(
    image: Annotated[Path, path_argument("INPUT", "One image or volume.")],
    output: Annotated[
        Path,
        path_option(
            "-o --output",
            "FOLDER",
            None,
            "Where STEM_compare.csv and STEM_compare.png go; compare/ by default.",
        ),
    ] = Path("compare"),
    repeats: Annotated[int, option("--repeats", "N", None, "Average over N seeds.", min=1)] = 1,
    truth: options.Truth = None,
    report: Annotated[
        Path | None, path_option("--report", "FILE.csv", OUTPUT, "Write the table here instead.")
    ] = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
    **given: Any,
) -> int:
    """Rank settings on one image. Each takes a comma-separated list, or all.

    By default it runs the twelve models and auto.
    """
    flags = InputFlags.taken_from(given)
    request = flags.request(Settings())

    from segfcm._io.formats import split_name
    from segfcm._io.writing import header_pattern
    from segfcm._pages.drawing import save_picture, view_of_plane
    from segfcm._pages.previews import SIDE
    from segfcm._run.compare import combinations, compare
    from segfcm._run.loading import OpenInput
    from segfcm._run.planning import plan_batch
    from segfcm._run.stamps import require_free

    combinations(given, 2)  # usage errors come before any file is read
    batch = plan_batch(flags.inputs([image], truth=truth), request, f"{output}/", False)
    job, *others = batch.jobs
    if others:
        raise SettingsError(f"{image} holds {len(batch.jobs)} images; compare takes one")
    stem = output / f"{split_name(job.output)[0]}_compare"
    if output.suffix in (".csv", ".png") and not output.is_dir():
        stem = output.with_suffix("")
    table = report or Path(f"{stem}.csv")
    sheet = Path(f"{stem}.png")
    batch.check_apart([("the table", table), ("the contact sheet", sheet)])
    if not overwrite:
        header = header_pattern(_COLUMNS[:1], _COLUMNS[1:])
        require_free(table, "the table", header)
        require_free(sheet, "the contact sheet")
    failure = records.started(image)
    with terminal.working("Comparing", quiet) as bar, records.failure_noted(failure):
        if job.problem:
            raise ValueError(job.problem)
        with OpenInput(replace(job, output=sheet), request) as files:
            source = files.source
            true = files.companion("truth")
            pixels = files.image()
        grid = combinations(given, pixels.ndim)
        look = partial(view_of_plane, source=source, side=SIDE)
        trials = compare(pixels, true, grid, repeats, look, bar.update)

        def spelled(further: dict[str, Any]) -> str:
            return terminal.quoted(flags.command([image], further))

        rows = [
            _row(rank, trial, job.companions, spelled, image)
            for rank, trial in enumerate(trials, 1)
        ]
        _write_table(table, rows, list(trials[0].measures))
        save_picture(sheet, _sheet(pixels.values, true, source, trials))
    if "error" in failure:
        if as_json:
            terminal.say(json.dumps(failure))
        raise ValueError(f"{image}: {failure['error']}")
    for warning in [] if quiet else files.warnings:
        terminal.warn(f"{image}: {warning}")
    for row in rows:
        if as_json:
            terminal.say(json.dumps(row))
        if "error" in row:
            terminal.complain(f"{row['command']}: {row['error']}")
    if not quiet:
        if not as_json:
            _show([row for row in rows if "error" not in row])
        if not truth:
            terminal.note(
                "Ranked by the score with which auto chooses, and blank results last. "
                "It is no measure of accuracy: look at the contact sheet."
            )
        terminal.note(f"wrote {table} and {sheet}")
    return int(any("error" in row for row in rows))


def _sheet(
    values: "Array", truth: "Array | None", source: "Source", trials: list["Combination"]
) -> Any:
    import numpy as np

    from segfcm._image.working import add_noise
    from segfcm._pages.previews import Candidate, draw_contact_sheet

    if noise := trials[0].settings.noise:
        values = add_noise(np.nan_to_num(values), noise, trials[0].settings.seed)
    ranked = [
        Candidate(t.settings.as_dict(), t.measures, t.resolved.get("classes", 0), t.view)
        for t in trials
    ]
    return draw_contact_sheet(values, truth, source, ranked)


def _row(
    rank: int,
    trial: "Combination",
    companions: dict[str, Path],
    spelled: Callable[[dict[str, Any]], str],
    image: Path,
) -> records.Record:
    asked = trial.settings.as_dict()
    flags = {name: value for name, value in asked.items() if (name, value) != ("seed", 0)}
    row = records.started(image) | {
        "rank": rank,
        **{name: (trial.resolved | asked).get(name) for name in _NAMED},
    }
    outcome = (
        {"error": trial.error}
        if trial.error
        else {
            "settings": {k: v for k, v in trial.resolved.items() if k != "preset"},
            "warnings": trial.warnings,
        }
    )
    return row | trial.measures | outcome | {"command": spelled(companions | flags)}


def _write_table(path: Path, rows: list[records.Record], measures: list[str]) -> None:
    from segfcm._io.writing import atomic_write, write_table

    columns = [name for name in _COLUMNS if name in measures or name not in _MEASURES]
    with atomic_write(path) as file:
        write_table(file, columns, rows)


def _show(rows: list[records.Record]) -> None:
    names = [
        name
        for name in _MEASURES
        if name in rows[0] and ("sa" not in rows[0] or name in ("sa", "sa_sd", "dice"))
    ]
    lines = [["rank", *(_MEASURES[name] for name in names), "command"]]
    for row in rows:
        numbers = [f"{row[name]:.{2 if 'sa' in row or name == 'score' else 4}f}" for name in names]
        lines.append([str(row["rank"]), *numbers, terminal.safe(row["command"])])
    for number, line in enumerate(terminal.table(lines, range(len(names) + 1))):
        terminal.say(line, "" if number else "bold")
