"""`segfcm score`"""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from segfcm._cli import options
from segfcm._cli.options import path_argument
from segfcm._cli.results import Gates, ResultPrinter, tell_of_inputs
from segfcm._io.options import ReadOptions
from segfcm._run import records
from segfcm._run.outputs import SIDE_OUTPUTS
from segfcm._settings import Settings
from segfcm._text import SettingsError

if TYPE_CHECKING:
    from segfcm._io.reading import Input


EXAMPLES = """\
segfcm score labels/scan.png scan_truth.png --min-sa 95
segfcm score labels/ truth/ --mask nonzero --json
"""


def command(
    labels: Annotated[Path, path_argument("LABELS", "A label map, or a folder of them.")],
    truth: Annotated[
        Path, path_argument("TRUTH", "The true classes: a file, or a folder matched by stem.")
    ],
    mask: options.Mask = None,
    axes: options.Axes = None,
    recursive: options.Recursive = False,
    max_memory: options.MaxMemory = None,
    min_sa: options.MinSa = None,
    min_dice: options.MinDice = None,
    as_numbered: options.AsNumbered = False,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
) -> int:
    """Score label maps: SA, and Dice and Jaccard for each true class."""
    limit = options.memory_limit(max_memory)
    how = ReadOptions.of(axes)
    if options.named_mask(mask) == "auto":
        raise SettingsError("--mask auto needs the image; --mask nonzero leaves out label 0")

    from segfcm._run.jobs import Request
    from segfcm._run.planning import Inputs, plan_batch

    companions = {"mask": options.mask_file(mask), "truth": truth}
    sidecars = ("truth", "gt", "mask", *SIDE_OUTPUTS)
    inputs = Inputs([labels], companions, recursive, are_label_maps=True, sidecars=sidecars)
    batch = plan_batch(inputs, Request(Settings()), writes=False)
    tell_of_inputs(batch, quiet)
    jobs = batch.jobs
    names = [job.input.path for job in jobs]
    results = ResultPrinter(names, as_json, quiet, Gates(min_sa, min_dice), True)
    for job in jobs:
        record = records.started(job.input.path)
        with records.failure_noted(record):
            if job.problem:
                raise ValueError(job.problem)
            inside = job.companions.get("mask", mask)
            record |= _scored(job.input, job.companions["truth"], inside, how, limit, as_numbered)
        results.add(record)
    return results.finish()


def _scored(
    given: "Input",
    truth: Path,
    mask: Path | str | None,
    how: ReadOptions,
    limit: int | None,
    as_numbered: bool,
) -> records.Record:
    from segfcm._io import reading
    from segfcm._io.aligned import AlignedFile, as_plane
    from segfcm._measure import scoring

    with ExitStack() as stack:
        source = stack.enter_context(reading.opened(given, how)).without_guessed_channels()
        reading.check_memory(source, limit)
        source = source.with_indices(must_number=True) if as_numbered else source
        pixels = source.read()
        paths = {"mask": mask, "truth": truth}
        others = {
            role: AlignedFile(path, role, source, limit, stack, as_numbered and role == "truth")
            for role, path in paths.items()
            if isinstance(path, Path)
        }
        inside = as_plane(*pixels, "mask") if mask == "nonzero" else None
        inside = others["mask"].read() if "mask" in others else inside
        pairs = scoring.tally(as_plane(*pixels, "labels"), others["truth"].read(), inside)
    warnings = [warning for other in others.values() for warning in other.warnings]
    scores = records.scored({"warnings": warnings}, pairs, as_numbered)
    return {"truth": str(truth), "classes": len(scores["dice"]), **scores}
