"""`segfcm measure`"""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from segfcm._cli import options, tables, terminal
from segfcm._cli.options import OBJECTS, option, path_argument, path_option
from segfcm._cli.results import size_columns, tell_of_inputs
from segfcm._io.options import ReadOptions
from segfcm._run.outputs import SIDE_OUTPUTS
from segfcm._run.records import Record
from segfcm._settings import Settings, parse, parse_min_size
from segfcm._text import SettingsError

if TYPE_CHECKING:
    from segfcm._run.jobs import Job, Request
    from segfcm._run.measuring import Measuring


EXAMPLES = """\
segfcm measure labels/ --image scans/
segfcm measure labels/ --objects 2 --split --fill-holes --min-size auto -o tables/
segfcm measure spots/ --objects 2 --within 'nuclei/*_objects.tif' --preview
segfcm measure rock.tif --per slice
"""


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
    keep: options.Keep = None,
    drop_border: options.DropBorder = False,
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
    gap: Annotated[
        int,
        option(
            "--gap",
            "N",
            OBJECTS,
            "Leave out the N pixels next to each one's border: inside it, or outside with --ring.",
            min=0,
        ),
    ] = 0,
    within: Annotated[
        Path | None,
        path_option("--within", "MAP", OBJECTS, "Count them for each object of this other map."),
    ] = None,
    preview: options.ObjectPreview = False,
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
    for_objects = (split, fill_holes, min_size, keep, drop_border, neighbors, grow, gap, within)
    if not objects and (any(for_objects) or preview):
        raise SettingsError("those flags are for objects; name their class with --objects LABEL")
    if ring and grow <= gap:
        more = f"above --gap {gap}" if gap else ""
        raise SettingsError(f"--ring needs a width; add --grow N {more}".rstrip())
    if channels and not image:
        raise SettingsError("--channels picks from an image; add --image PATH")
    reading = ReadOptions.of(axes, channels, spacing)
    class_names = parse("names", names) if names else ()
    neighbors = None if neighbors is None else parse("neighbors", neighbors)
    least = parse_min_size(min_size)
    limit = options.memory_limit(max_memory)

    from segfcm._measure.rules import Rules, conditions
    from segfcm._run.jobs import Request
    from segfcm._run.measuring import Measuring
    from segfcm._run.planning import Inputs, plan_batch
    from segfcm._run.tables import OF_OBJECTS, check_free

    kept = conditions(keep, "keep")
    rules = Rules(split, fill_holes, least, grow, drop_border, ring, neighbors, gap, kept)
    request = Request(
        Settings(),
        reading=ReadOptions(reading.axes),
        overwrite=overwrite,
        side_outputs=("preview",) * preview,
        max_memory=limit,
    )
    companions = {"image": image, "parents": within}
    inputs = Inputs(labels, companions, recursive, None, True, ("objects", *SIDE_OUTPUTS))
    batch = plan_batch(inputs, request, f"{output}/", bool(objects), "objects")
    tell_of_inputs(batch, quiet)
    if not overwrite:
        further = [*OF_OBJECTS * bool(objects), *["parents.csv"] * bool(within)]
        check_free(output, ["classes.csv", *further])
    asked = Measuring(reading, class_names, objects, rules, per, limit)
    return _run(batch.jobs, request, asked, output, as_json, quiet)


def _run(
    jobs: Sequence["Job"],
    request: "Request",
    asked: "Measuring",
    folder: Path,
    as_json: bool,
    quiet: bool,
) -> int:
    from segfcm._run import pool
    from segfcm._run.measuring import measure, with_values
    from segfcm._run.objects import MAP_BYTES
    from segfcm._run.tables import write_classes, write_objects

    task = pool.Task(partial(measure, with_values(jobs, asked)), MAP_BYTES if asked.objects else 0)
    with terminal.working("Measuring", quiet) as bar:
        found = tables.gathered(pool.run_all(jobs, request, task), len(jobs), bar, as_json, quiet)
    done = [record for record in found if "error" not in record]
    written = [write_classes(folder, done)] if done else []
    if done and asked.objects:
        written += write_objects(folder, found)
    if not (quiet or as_json):
        tables.print_rows([_cells(each["input"], row) for each in done for row in each["classes"]])
        for line in tables.objects_in_words(done):
            terminal.say(line)
    return tables.finish(folder, written, found, quiet)


def _cells(name: str, row: Record) -> dict[str, str]:
    cells = {"input": name} | {per: str(row[per]) for per in ("frame", "slice") if per in row}
    cells |= {"label": str(row["label"]), "name": row["name"] or ""}
    cells["share"] = f"{row['share']:.1f}%"
    sizes = size_columns([row["size"]], tables.in_plural(row["size_unit"]))
    cells |= {terminal.safe(unit): size for unit, (size,) in sizes.items()}
    return cells | {"objects": str(row.get("objects", ""))}
