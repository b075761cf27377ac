"""`segfcm measure`"""

import json
import os
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from segfcm._cli import options, terminal
from segfcm._cli.options import OBJECTS, option, path_argument, path_option
from segfcm._cli.results import listed, size_columns, tell_of_inputs
from segfcm._io.options import ReadOptions
from segfcm._run import records
from segfcm._run.outputs import SIDE_OUTPUTS
from segfcm._run.records import Record
from segfcm._settings import Settings, parse, parse_min_size
from segfcm._text import SettingsError, plural

if TYPE_CHECKING:
    from segfcm._run.measuring import Measured


EXAMPLES = """\
segfcm measure labels/ --image scans/
segfcm measure labels/ --objects 2 --split --fill-holes --min-size auto -o tables/
segfcm measure spots/ --objects 2 --within 'nuclei/*_objects.tif' --preview
segfcm measure rock.tif --per slice
"""
_MOST_ROWS = 60


def command(
    labels: Annotated[list[Path], path_argument("LABELS", "Label maps, or folders of them.")],
    output: Annotated[
        Path, path_option("-o --output", "FOLDER", None, "tables/ by default.")
    ] = Path("tables"),
    image: Annotated[
        Path | None,
        path_option(
            "--image",
            "PATH",
            None,
            "Add the intensities of this image: a file, a folder, or a quoted '*_gfp.tif'.",
        ),
    ] = None,
    names: Annotated[
        str | None, option("--names", "A,B,...", None, "Names for the labels, in their order.")
    ] = None,
    objects: Annotated[
        str | None,
        option(
            "--objects",
            "LABEL|all",
            OBJECTS,
            "Also measure each object of this class; with all, each value is one object.",
        ),
    ] = None,
    split: Annotated[bool, option("--split", None, OBJECTS, "Separate those that touch.")] = False,
    fill_holes: Annotated[
        bool, option("--fill-holes", None, OBJECTS, "Count what they enclose to them.")
    ] = False,
    min_size: Annotated[
        str | None,
        option(
            "--min-size",
            "N|auto",
            OBJECTS,
            "Drop those with fewer pixels; with auto, under 0.3 of the typical diameter.",
        ),
    ] = None,
    drop_border: Annotated[
        bool, option("--drop-border", None, OBJECTS, "Drop those that touch the border.")
    ] = False,
    neighbors: Annotated[
        int | None,
        option(
            "--neighbors", "N", OBJECTS, "Which pixels join one: 4 or 8; in volumes 6, 18 or 26."
        ),
    ] = None,
    grow: Annotated[
        int, option("--grow", "N", OBJECTS, "Grow each by N pixels, never into another.", min=0)
    ] = 0,
    ring: Annotated[
        bool, option("--ring", None, OBJECTS, "Measure only what --grow adds.")
    ] = False,
    within: Annotated[
        Path | None,
        path_option("--within", "MAP", OBJECTS, "Count them for each object of this other map."),
    ] = None,
    preview: Annotated[
        bool, option("--preview", None, OBJECTS, "Draw their outlines and numbers.")
    ] = False,
    per: Annotated[
        Literal["frame", "slice"] | None,
        option("--per", "frame|slice", None, "Give each its own rows of classes.csv."),
    ] = None,
    channels: options.Channels = None,
    spacing: options.Spacing = None,
    axes: options.Axes = None,
    recursive: options.Recursive = False,
    max_memory: options.MaxMemory = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
) -> int:
    """Measure the classes and objects of label maps."""
    if not objects and (
        split or fill_holes or min_size or drop_border or neighbors or grow or within or preview
    ):
        raise SettingsError("those flags are for objects; name their class with --objects LABEL")
    if ring and not grow:
        raise SettingsError("--ring needs a width; add --grow N")
    if channels and not image:
        raise SettingsError("--channels picks from an image; add --image PATH")
    reading, given = ReadOptions.of(axes, channels, spacing), parse("names", names) if names else ()
    neighbors = None if neighbors is None else parse("neighbors", neighbors)
    least, limit = parse_min_size(min_size), options.memory_limit(max_memory)

    from segfcm._measure.classes import Rules
    from segfcm._run.jobs import Request
    from segfcm._run.measuring import (
        Measuring,
        check_free,
        left_from_earlier,
        measure,
        with_values,
        write_tables,
    )
    from segfcm._run.planning import Inputs, plan_batch

    companions, sidecars = {"image": image, "parents": within}, ("objects", *SIDE_OUTPUTS)
    request = Request(Settings(), overwrite=overwrite, side_outputs=("preview",) * preview)
    inputs = Inputs(labels, companions, recursive, None, True, sidecars)
    batch = plan_batch(inputs, request, f"{output}/", bool(objects), "objects")
    tell_of_inputs(batch, quiet)
    if not overwrite:
        check_free(output, bool(objects), bool(within))
    rules, jobs = Rules(split, fill_holes, least, grow, drop_border, ring, neighbors), batch.jobs
    asked = with_values(jobs, Measuring(reading, given, objects, rules, per, preview, limit))
    done, failed, told = dict[str, "Measured"](), [], set[str]()
    with terminal.working("Measuring", quiet) as bar:
        for number, job in enumerate(jobs, 1):
            record = records.started(job.input.path)
            with records.failure_noted(record):
                if job.problem:
                    raise ValueError(job.problem)
                done[record["input"]] = found = measure(job, asked)
                record |= {
                    "classes": found.classes,
                    "warnings": found.warnings,
                    "reasons": found.reasons,
                }
            for reason in () if quiet else set(record.get("reasons", ())) - told:
                terminal.note(f"{record['input']}{', and any like it' * (len(jobs) > 1)}: {reason}")
                told.add(reason)
            if as_json:
                terminal.say(json.dumps(record))
            if "error" in record:
                failed.append(record["input"])
                terminal.complain(f"{record['input']}: {record['error']}")
            for warning in () if quiet else record.get("warnings", ()):
                terminal.warn(f"{record['input']}: {warning}")
            bar.update(number, len(jobs))
    written = write_tables(output, done) if done else []
    if done and not (quiet or as_json):
        for number, line in enumerate(_summary(done)):
            terminal.say(line, "" if number else "bold")
    if done and not quiet:
        failures = f"; {len(failed)} failed: {listed(failed)}" if failed else ""
        terminal.note(f"wrote {', '.join(map(os.fspath, written))}{failures}")
        for path in left_from_earlier(output, written):
            terminal.warn(f"{path} is from an earlier run, and may not fit the new tables")
    return int(bool(failed))


def _summary(done: dict[str, "Measured"]) -> Iterator[str]:
    rows = [_cells(name, row) for name, found in done.items() for row in found.classes]
    heads = [
        head for head in Counter(h for row in rows for h in row) if any(r.get(head) for r in rows)
    ]
    shown = [
        heads,
        *([terminal.safe(row.get(head, "")) for head in heads] for row in rows[:_MOST_ROWS]),
    ]
    numeric = [at for at, head in enumerate(heads) if head not in ("input", "name")]
    yield from terminal.table(shown, numeric) if rows else ()
    if len(rows) > _MOST_ROWS:
        yield f"and {len(rows) - _MOST_ROWS} more rows"
    diameters = defaultdict[str, list[float]](list)
    for table in (found.counted.objects for found in done.values() if found.counted):
        if len(table["object"]):
            # One map over a time series has each object in every frame.
            objects = zip(
                table["object"], table["centroid_x"], table["equivalent_diameter"], strict=True
            )
            diameters[table["length_unit"][0]] += [float(row[-1]) for row in set(objects)]
    for unit, each in diameters.items():
        yield terminal.safe(
            f"{plural(len(each), 'object')}, {min(each):.3g} to {max(each):.3g} "
            f"{_counted(unit)} across; the median is {statistics.median(each):.3g}"
        )


def _counted(unit: str) -> str:
    return "pixels" if unit == "pixel" else unit


def _cells(name: str, row: Record) -> dict[str, str]:
    cells = {"input": name} | {per: str(row[per]) for per in ("frame", "slice") if per in row}
    cells |= {"label": str(row["label"]), "name": row["name"] or ""}
    cells["share"] = f"{row['share']:.1f}%"
    sizes = size_columns([row["size"]], _counted(row["size_unit"]))
    cells |= {terminal.safe(unit): size for unit, (size,) in sizes.items()}
    return cells | {"objects": str(row.get("objects", ""))}
