"""What to do with each input, and where its outputs go, so that nothing is overwritten."""

import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from segfcm._io import format_table
from segfcm._io.format_table import split_name
from segfcm._io.source import FileProblem
from segfcm._run.finding import CompanionFinder, Finder, Found, is_own_output, without_sidecars
from segfcm._run.jobs import STDOUT, Job, Request
from segfcm._text import SettingsError


class Protected:
    """Files and stores that no output may replace or enter, under any of their names."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._known = {identity for path in paths if (identity := _identity(path))}
        self._stores = [
            path.resolve() for path in paths if os.path.isdir(path) and format_table.is_zarr(path)
        ]

    def __contains__(self, path: Path) -> bool:
        inside = any(store in path.resolve().parents for store in self._stores)
        return inside or _identity(path) in self._known


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        found = os.stat(path)
    except (OSError, ValueError):
        return None
    return found.st_dev, found.st_ino


@dataclass(frozen=True)
class Batch:
    jobs: list[Job]
    skipped: list[Path]
    protected: Protected
    unused_scribbles: list[Path]

    def check_free(
        self,
        paths: dict[str, Path | None],
        request: Request | None = None,
        also_read: Path | None = None,
    ) -> None:
        """Further outputs may replace nothing that is read, nor an output of the `request`."""
        read = Protected([also_read] if also_read else [])
        taken = {
            os.path.abspath(path)
            for job in self.jobs
            for path in (job.outputs(request.side_outputs) if request else ())
        }
        for name, path in paths.items():
            if path and (path in self.protected or path in read or os.path.abspath(path) in taken):
                raise SettingsError(
                    f"{name} {path} would replace another file of this run; name another"
                )
            taken.add(os.path.abspath(path or ""))


def plan(
    inputs: Sequence[Path],
    output: str,
    request: Request,
    companions: Mapping[str, Path | None],
    recursive: bool,
    writes: bool = True,
) -> Batch:
    """A job for each input. `companions` are files or folders, by role.

    `writes` says whether the label maps will be written.
    """
    given = {role: path for role, path in companions.items() if path}
    target, to_file = Path(output), names_a_file(output)
    finder = Finder(recursive, [target, *given.values()])
    everything = finder.find(inputs)
    found = without_sidecars(everything, finder.skipped, {"truth", "gt", "mask", *given})
    # A single mask or truth that lies in an input folder is no input.
    singles = Protected([path for path in given.values() if not os.path.isdir(path)])
    found = [item for item in found if not (item.listed and item.input.path in singles)] or found
    if to_file and len(found) > 1:
        raise SettingsError(
            f"-o {output} is one file, but there are {len(found)} inputs; name a folder"
        )
    helpers = {role: CompanionFinder(path, role, recursive) for role, path in given.items()}
    outputs = [target] if to_file else _distinct_outputs(found, target, request.side_outputs)
    stems = Counter(item.stem for item in found)
    jobs = []
    for item, path in zip(found, outputs, strict=True):
        job = Job(item.input, path, problem=item.problem)
        try:
            if not item.problem:
                job = Job(item.input, path, _matched(item, helpers, stems))
        except FileProblem as problem:
            job = replace(job, problem=str(problem))
        jobs.append(job)
    protected = Protected(
        [
            *(path for item in everything for path in item.input.slices or [item.input.path]),
            *(path for job in jobs for path in job.companions.values()),
            *(
                path
                for helper in helpers.values()
                for path in helper.files
                if not is_own_output(path)
            ),
        ]
    )
    if writes:
        jobs = [_guarded(job, request, protected, to_file) for job in jobs]
    used = {job.companions.get("scribbles") for job in jobs} | {i.input.path for i in found}
    unused = (
        [p for p in helpers["scribbles"].files if p not in used] if "scribbles" in given else []
    )
    return Batch(jobs, finder.skipped, protected, unused)


def _matched(
    item: Found, helpers: Mapping[str, CompanionFinder], stems: Counter[str]
) -> dict[str, Path]:
    """An input's companions. It may lack scribbles; a lone file is for the input it names."""
    unique, matched = stems[item.stem] == 1, {}
    for role, helper in helpers.items():
        if role != "scribbles":
            matched[role] = helper.of(item, unique)
        elif path := helper.find(item, unique):
            is_named = split_name(path)[0].removesuffix("_scribbles") == item.stem
            if is_named or stems.total() == 1 or path != helper.path:
                matched[role] = path
    return matched


def names_a_file(output: str) -> bool:
    path = Path(output)
    suffix = split_name(path)[1]
    if output == "-" or suffix == ".zarr":
        return True
    if os.path.isdir(path) or output.endswith(("/", os.sep)):
        return False
    if suffix not in format_table.WRITABLE and suffix in (
        *format_table.READABLE,
        *format_table.UNREAD,
    ):
        raise SettingsError(
            f"-o {output}: labels need a lossless format that segfcm writes; "
            f"use one of {', '.join(format_table.WRITABLE)}"
        )
    return suffix in format_table.WRITABLE


def _distinct_outputs(
    found: list[Found], folder: Path, side_outputs: tuple[str, ...]
) -> list[Path]:
    """Inputs that would share an output get their suffix, their folder or a number in its name."""
    stems = [item.stem for item in found]

    def claims(i: int) -> set[str]:
        job = Job(found[i].input, folder / found[i].place / (stems[i] + found[i].suffix))
        return {str(path).casefold() for path in job.outputs(side_outputs)}

    marks: list[Callable[[Found], str]] = [
        lambda item: item.input.path.suffix.lstrip("."),
        lambda item: Path(os.path.abspath(item.input.path)).parent.name,
    ]
    while True:
        owners: dict[str, list[int]] = {}
        for i in range(len(found)):
            for claim in claims(i):
                owners.setdefault(claim, []).append(i)
        if not (clashes := {tuple(group) for group in owners.values() if len(group) > 1}):
            break
        mark, renamed = marks.pop(0) if marks else None, dict[int, str]()
        for group in sorted(clashes):
            tags = [mark(found[i]) if mark else str(n) for n, i in enumerate(group, 1)]
            if len({tag.casefold() for tag in tags}) > 1:
                renamed |= {
                    i: f"{stems[i]}_{tag}" for i, tag in zip(group, tags, strict=True) if tag
                }
        stems = [renamed.get(i, stem) for i, stem in enumerate(stems)]
    return [
        folder / item.place / (stem + item.suffix) for item, stem in zip(found, stems, strict=True)
    ]


def _guarded(job: Job, request: Request, protected: Protected, named: bool) -> Job:
    """Beside the inputs, only segfcm's own earlier outputs and a file named by -o are replaced."""
    if job.problem or job.output == STDOUT:
        return job
    among_inputs = _identity(job.output.parent) == _identity(job.input.path.parent)
    for path in job.outputs(request.side_outputs):
        if path in protected:
            problem = f"its output {path} would replace an input, mask or truth; choose another -o"
            return replace(job, problem=problem)
        if among_inputs and not named and os.path.exists(path) and not is_own_output(path):
            cause = "would replace a file that segfcm did not write"
            return replace(job, problem=f"its output {path} {cause}; choose another -o")
    return job
