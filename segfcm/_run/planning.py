"""What to do with each input, and where its outputs go, so that nothing is overwritten."""

import os
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from segfcm._io.formats import (
    READABLE,
    UNREAD,
    WRITABLE,
    holds_zarr,
    is_zarr,
    labelled_store,
    split_name,
)
from segfcm._io.reading import Input, all_files, split_member
from segfcm._io.source import FileProblem
from segfcm._run.finding import Finder, InputFile, folder_of_slices, paged, stacked
from segfcm._run.jobs import STDOUT, Job, Request
from segfcm._run.outputs import SIZES_CHART
from segfcm._run.ownership import check_unchanged, stems_of, superseded
from segfcm._run.pairing import (
    PartnerFinder,
    files_named,
    unquoted_pattern_warnings,
    without_sidecars,
)
from segfcm._run.stamps import foreign, is_free, is_own_output, require_free
from segfcm._text import SettingsError


class Protected:
    """Files and stores that no output may replace or enter, under any of their names."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._known = {found for path in paths if (found := _identity(split_member(path)[0]))}
        self._stores = {path.resolve() for path in paths if os.path.isdir(path) and is_zarr(path)}

    def __contains__(self, path: Path) -> bool:
        """A store's folder `labels` is there to be written to."""
        above = set(path.resolve().parents) if self._stores else set()
        if image := labelled_store(path):
            above -= {image.resolve(), *image.resolve().parents}
        return not above.isdisjoint(self._stores) or _identity(path) in self._known


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        found = os.stat(path)
    except (OSError, ValueError):
        return None
    return found.st_dev, found.st_ino


@dataclass(frozen=True)
class Batch:
    """`joined` is the one file that the jobs' pages go into, if `-o` names it."""

    jobs: list[Job]
    skipped: list[Path]
    protected: Protected
    unused_scribbles: list[Path]
    slices_folder: Path | None = None
    joined: Path | None = None
    warnings: Sequence[str] = ()
    unread: Sequence[Path] = ()

    def check_apart(
        self,
        paths: Sequence[tuple[str, Path | None]],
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
        for name, path in paths:
            if path and (path in self.protected or path in read or os.path.abspath(path) in taken):
                raise SettingsError(
                    f"{name} {path} would replace another file of this run; name another"
                )
            taken.add(os.path.abspath(path or ""))


@dataclass(frozen=True)
class Inputs:
    """What a command reads.

    Attributes:
        companions: Masks, truths and the like, as files or folders, by role.
        stack: The axis along which the inputs are joined, if they are.
        are_label_maps: Whether segfcm's own outputs count as inputs.
        sidecars: Endings of files that are no input, as `a_gt` is where the folder holds `a`.
    """

    paths: Sequence[Path]
    companions: Mapping[str, Path | None]
    recursive: bool = False
    stack: str | None = None
    are_label_maps: bool = False
    sidecars: Collection[str] = ("truth", "gt", "mask")


def plan_batch(
    inputs: Inputs, request: Request, output: str = "./", writes: bool = True, ending: str = ""
) -> Batch:
    """A job for each input, whose output has its stem and `ending`, unless `output` is a file.

    `writes` says whether those outputs will be written.
    """
    given = {role: path for role, path in inputs.companions.items() if path}
    target = Path(output)
    to_file = names_a_file(output)
    is_segmented = writes and not inputs.are_label_maps
    avoided = [target, *given.values()]
    finder = Finder(inputs.recursive, avoided, inputs.are_label_maps, bool(request.reading.raw))
    everything = finder.find(inputs.paths)
    found = _without_companions(everything, inputs, finder.skipped)
    found, warnings = _without_stale(found, inputs)
    slices = folder_of_slices(found) if is_segmented and not inputs.stack else None
    found = _as_images(found, inputs)
    if to_file:
        _check_single(found, output)
    if is_segmented and request.has_pages and not (inputs.stack or request.reading.axes):
        found = _as_pages(found)
    joined = target if to_file and len(found) > 1 else None
    outputs = _outputs(found, target, to_file, ending, request)

    finders = {
        role: PartnerFinder(path, role, inputs.recursive, found) for role, path in given.items()
    }
    stems = Counter(item.stem for item in found)
    jobs = [_job(*pair, finders, stems, inputs) for pair in zip(found, outputs, strict=True)]
    protected = _protected(everything, jobs, finders)
    if joined:
        _check_joined(joined, request, protected)
    if writes:
        jobs = [_guarded(replace(job, is_named=to_file), request, protected) for job in jobs]
    if is_segmented and not to_file:
        jobs = _with_namesakes(jobs, request)

    warnings += unquoted_pattern_warnings(inputs.paths, given.values())
    warnings += [warning for each in finders.values() for warning in each.warnings]
    unused = _unused_scribbles(jobs, finders)
    unread = [path for path in finder.unread if path not in protected]
    return Batch(jobs, finder.skipped, protected, unused, slices, joined, warnings, unread)


def _without_stale(found: list[InputFile], inputs: Inputs) -> tuple[list[InputFile], list[str]]:
    """Without the label maps that newer ones have replaced, and a warning that names those."""
    listed = [item.input.path for item in found if item.listed]
    if not (inputs.are_label_maps and (stale := superseded(listed))):
        return found, []
    names = ", ".join(map(str, stale))
    warning = f"passed over, since a newer map of the same input lies beside it: {names}"
    return [item for item in found if item.input.path not in stale], [warning]


def _as_images(found: list[InputFile], inputs: Inputs) -> list[InputFile]:
    """Files that are stacked become one image, and a file of several scenes becomes several."""
    if inputs.stack:
        return stacked(found, inputs.stack)
    return found if inputs.are_label_maps else list(paged(found))


def _as_pages(found: list[InputFile]) -> list[InputFile]:
    each = ([item] if item.input.page else paged([item], with_pages=True) for item in found)
    return [page for pages in each for page in pages]


def _check_single(found: list[InputFile], output: str) -> None:
    if len(found) > 1:
        first = found[0].input
        way = f"pick one scene as {first.address}" if first.page else "join them with --stack"
        raise SettingsError(
            f"-o {output} is one file, but there are {len(found)} inputs; name a folder, or {way}"
        )


def _outputs(
    found: list[InputFile], target: Path, to_file: bool, ending: str, request: Request
) -> list[Path]:
    if to_file:
        return _page_outputs(found, target) if len(found) > 1 else [target]
    renamed = [_renamed(item, ending) for item in found]
    return distinct_outputs(renamed, target, request.side_outputs)


def _unused_scribbles(jobs: list[Job], finders: Mapping[str, PartnerFinder]) -> list[Path]:
    used = {job.companions.get("scribbles") for job in jobs} | {job.input.path for job in jobs}
    used |= {path for job in jobs for path in job.marked_parts.values()}
    marks = finders["scribbles"].files if "scribbles" in finders else []
    return [path for path in marks if path not in used]


def _without_companions(
    found: list[InputFile], inputs: Inputs, skipped: list[Path]
) -> list[InputFile]:
    """A mask, a truth or a chart that lies in an input folder is no input."""
    given = {role: path for role, path in inputs.companions.items() if path}
    found = without_sidecars(found, skipped, {*inputs.sidecars, *given})
    singles = Protected(
        [file for path in given.values() if not os.path.isdir(path) for file in files_named(path)]
    )

    def is_input(item: InputFile) -> bool:
        path = item.input.path
        return not item.listed or not (path in singles or path.name == SIZES_CHART)

    return list(filter(is_input, found)) or found


def _renamed(item: InputFile, ending: str) -> InputFile:
    """PNG cannot number any count of objects, and a store is not written in one piece."""
    if not ending:
        return item
    suffix = ".tif" if item.suffix in (".png", ".zarr") else item.suffix
    return replace(item, stem=f"{item.stem}_{ending}", suffix=suffix)


def _job(
    item: InputFile,
    output: Path,
    finders: Mapping[str, PartnerFinder],
    stems: Counter[str],
    inputs: Inputs,
) -> Job:
    """With its companions. Scribbles may be missing, and one file of them serves one input."""
    if item.problem:
        return Job(item.input, output, problem=item.problem)
    matched = {}
    marked_parts = {}
    for role, finder in finders.items():
        # The label maps of several methods, in folders of their own, may share one truth.
        unique = stems[item.stem] == 1 or (
            inputs.are_label_maps and role not in ("image", "parents")
        )
        try:
            if role == "scribbles" and (marked_parts := finder.of_parts(item, stems.total() == 1)):
                matched[role] = finder.path
                continue
            path = finder.find(item, unique) if role == "scribbles" else finder.of(item, unique)
        except FileProblem as problem:
            return Job(item.input, output, problem=str(problem))
        if role == "scribbles" and path == finder.path and stems.total() > 1:
            is_named = split_name(finder.path)[0].removesuffix("_scribbles") == item.stem
            path = path if is_named else None
        if path:
            matched[role] = path
    return Job(item.input, output, matched, marked_parts=marked_parts, stem=item.stem)


def _protected(
    found: list[InputFile], jobs: list[Job], finders: Mapping[str, PartnerFinder]
) -> Protected:
    """All that is read, and the user's other files in the folders of companions."""
    paths = [path for item in found for path in all_files(item.input)]
    paths += [path for job in jobs for path in job.companions.values()]
    others = (path for finder in finders.values() for path in finder.files)
    return Protected([*paths, *(path for path in others if not is_own_output(path))])


def _page_outputs(pages: list[InputFile], target: Path) -> list[Path]:
    """Where each page waits until all are joined in the TIFF file `target`."""
    suffix = split_name(target)[1]
    if suffix not in (".tif", ".tiff"):
        raise SettingsError(
            f"-o {target} holds one page, but there are {len(pages)}; name a .tif file or a folder"
        )
    folder = target.with_name(f".{target.name}.partial")
    return [folder / f"{page.input.page}{suffix}" for page in pages]


def names_a_file(output: str) -> bool:
    path = Path(output)
    suffix = split_name(path)[1]
    if output == "-" or suffix == ".zarr" or labelled_store(path):
        return True
    if os.path.isdir(path) or output.endswith(("/", os.sep)):
        return False
    if suffix not in WRITABLE and suffix in (
        *READABLE,
        *UNREAD,
    ):
        raise SettingsError(
            f"-o {output}: labels need a lossless format that segfcm writes; "
            f"use one of {', '.join(WRITABLE)}"
        )
    return suffix in WRITABLE


def distinct_outputs(
    found: list[InputFile], folder: Path, side_outputs: tuple[str, ...]
) -> list[Path]:
    """Inputs that would share an output get their suffix, their folder or a number in its name."""
    stems = [item.stem for item in found]

    def claims(i: int) -> set[str]:
        job = Job(found[i].input, folder / found[i].place / (stems[i] + found[i].suffix))
        return {str(path).casefold() for path in job.outputs(side_outputs)}

    marks: list[Callable[[InputFile], str]] = [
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
        mark = marks.pop(0) if marks else None
        renamed = dict[int, str]()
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


def _guarded(job: Job, request: Request, protected: Protected) -> Job:
    """Only segfcm's own earlier outputs are replaced. `ownership` looks closer, in each job."""
    if job.problem or job.output == STDOUT:
        return job
    for path in job.outputs(request.side_outputs):
        if path in protected:
            problem = f"its output {path} would replace an input, mask or truth; choose another -o"
            return replace(job, problem=problem)
        # A whole folder goes only if it is a store.
        is_allowed = request.overwrite and (not os.path.isdir(path) or holds_zarr(path))
        if not (is_allowed or is_free(path)):
            return replace(job, problem=str(foreign(path)))
    return job


def _check_joined(target: Path, request: Request, protected: Protected) -> None:
    """The one file for all the pages may hold nothing of the user's."""
    if target in protected:
        raise SettingsError(f"-o {target} would replace an input, mask or truth; choose another")
    if request.overwrite:
        return
    require_free(target, "-o")
    if target.is_file() and target.stat().st_size:
        whole = InputFile(Input(target), Path(), target.stem, target.suffix, False)
        try:
            for page in paged([whole], with_pages=True):
                check_unchanged(page.input)
        except FileProblem as problem:
            raise SettingsError(str(problem)) from None


def _with_namesakes(jobs: list[Job], request: Request) -> list[Job]:
    """An input that gains or loses a namesake gets another output, and its old one stays."""
    written = {path for job in jobs for path in job.outputs(request.side_outputs)}
    others = defaultdict[tuple[Path, str], list[Path]](list)
    for folder in filter(os.path.isdir, {job.output.parent for job in jobs}):
        for path in sorted(set(folder.iterdir()) - written):
            for stem in stems_of(path)[:2] if split_name(path)[1] in WRITABLE else ():
                others[folder, stem].append(path)
    return [replace(job, namesakes=tuple(others[job.output.parent, job.stem])) for job in jobs]
