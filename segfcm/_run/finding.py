"""Which images the inputs name: a file may be several, and several files may be one."""

import glob
import os
import re
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from operator import itemgetter
from pathlib import Path

import numpy as np

from segfcm._io import reading
from segfcm._io.formats import HEAD, RAW, READABLE, UNREAD, head_of, is_zarr, recognize, split_name
from segfcm._io.formats.tiff import count_pages
from segfcm._io.reading import Input, all_files, opened, split_member
from segfcm._io.source import FileProblem, Format, decoding
from segfcm._io.stacks import in_order, numbers_of
from segfcm._run.stamps import start_of_file

_HEADERS = {".img": ".hdr", ".img.gz": ".hdr.gz"}  # of the pixels of a pair


_FEWEST_SLICES = 4
_CHANNEL_WORDS = ("c", "ch", "chan", "channel")
_LIKE_NEIGHBORS = 0.4  # a correlation that separate pictures of one kind seldom reach


@dataclass(frozen=True)
class InputFile:
    """An input, its `place` below its input folder, and the `suffix` that its label map takes."""

    input: Input
    place: Path
    stem: str
    suffix: str
    listed: bool = False
    problem: str | None = None
    may_have_scenes: bool = True


@dataclass
class Finder:
    """Lists images. `avoid` holds folders not to enter; `skipped` gathers what was passed over.

    With `raw`, files of bare numbers count too. `unread` gathers files that might hold images.
    """

    recursive: bool = False
    avoid: Sequence[Path] = ()
    own_outputs: bool = False
    raw: bool = False
    skipped: list[Path] = field(default_factory=list)
    unread: list[Path] = field(default_factory=list)

    def find(self, inputs: Sequence[Path]) -> list[InputFile]:
        """Each image once, also if it is named twice or spread over several files."""
        found = []
        seen = set[tuple[str, str | None]]()
        for item in (item for path in _expanded(inputs) for item in self._named(path)):
            member = split_member(item.input.path)[1]
            if (os.path.abspath(item.input.files[0]), member) not in seen:
                seen.update((os.path.abspath(path), member) for path in all_files(item.input))
                found.append(item)
        return found

    def _named(self, path: Path) -> list[InputFile]:
        file, member = split_member(path)
        stem = "_".join([split_name(file)[0], *(member.split("/") if member else ())])
        if str(path) == "-":
            if sys.stdin is None or sys.stdin.isatty():
                problem = "nothing is piped in; name a file"
                return [InputFile(Input(path), Path(), "stdin", ".png", problem=problem)]
            return [_piped(path, "stdin", sys.stdin.buffer.read())]
        if not os.path.isdir(path):
            if os.path.exists(path) and not os.path.isfile(path):
                return [_piped(path, stem, path.read_bytes())]
            if (header := _header_beside(path)) and not self.raw:
                return self._named(header)
            head = head_of(file)
            suffix = split_name(path)[1]
            return [
                InputFile(
                    Input(path), Path(), stem, self._suffix(path, head, recognize(head, suffix))
                )
            ]
        if is_zarr(path):
            return [InputFile(Input(path), Path(), stem, ".zarr")]
        if found := list(self._listed(path, Path(), set())):
            return found
        way = "check the path" if self.recursive else "check the path, or add --recursive"
        return [
            InputFile(
                Input(path), Path(), stem, ".png", problem=f"the folder holds no image; {way}"
            )
        ]

    def _listed(self, folder: Path, place: Path, seen: set[str]) -> Iterator[InputFile]:
        seen.add(os.path.realpath(folder))
        try:
            paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
        except OSError:
            problem = "the folder may not be read; check its permissions"
            yield InputFile(Input(folder), place, folder.name, ".png", True, problem)
            return
        dicoms = []
        below = []
        for path in paths:
            stem, suffix = split_name(path)
            if os.path.isdir(path) and not is_zarr(path):
                below.append(path)
                continue
            head, known, is_own, may_have_scenes = start_of_file(path)
            suffixes = (*READABLE, *UNREAD, *RAW * self.raw)
            named = suffix in suffixes or os.path.isdir(path)
            if not named and (not known or known.needs_suffix):
                if _might_hold_images(path, head):
                    self.unread.append(path)
                continue
            if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
                problem = "it is a pipe or a device; name it as an input of its own to read it"
                yield InputFile(Input(path), place, stem, ".png", True, problem)
            elif not self.own_outputs and is_own:
                self.skipped.append(path)
            elif known and known.name == "DICOM":
                dicoms.append(path)
            else:
                written_as = self._suffix(path, head, known)
                yield InputFile(Input(path), place, stem, written_as, True, None, may_have_scenes)
        if dicoms:
            yield from _series(folder, place, dicoms)
        avoided = {os.path.realpath(path) for path in self.avoid}
        for path in below if self.recursive else ():
            if os.path.realpath(path) not in seen | avoided and path.name != "__MACOSX":
                yield from self._listed(path, place / path.name, seen)

    def _suffix(self, path: Path, head: bytes, known: Format | None) -> str:
        is_raw = self.raw and split_name(path)[1] not in READABLE
        return ".tif" if is_raw and not os.path.isdir(path) else _suffix(Input(path), head, known)


def _expanded(paths: Sequence[Path]) -> Iterator[Path]:
    """The shells of Windows leave `*.png` to the program. A flag's pattern must stay as it is."""
    for path in paths:
        is_pattern = set("*?") & set(str(path)) and not os.path.lexists(split_member(path)[0])
        found = sorted(glob.glob(str(path).replace("[", "[[]"))) if is_pattern else []
        yield from [*map(Path, found)] or [path]


def _might_hold_images(path: Path, head: bytes) -> bool:
    """A video, a PDF, or a binary file of no known kind."""
    import mimetypes

    kind = mimetypes.guess_type(path.name)[0] or ""
    return kind.startswith(("video/", "image/", "application/pdf")) or b"\0" in head


def _header_beside(path: Path) -> Path | None:
    for pixels, header in _HEADERS.items():
        if path.name.lower().endswith(pixels):
            found = path.with_name(path.name[: -len(pixels)] + header)
            return found if os.path.isfile(found) else None
    return None


def _piped(path: Path, stem: str, data: bytes) -> InputFile:
    given = Input(path, data=data)
    return InputFile(given, Path(), stem, _suffix(given, data[:HEAD], recognize(data[:HEAD])))


def _series(folder: Path, place: Path, paths: list[Path]) -> Iterator[InputFile]:
    """A series takes its folder's name, and a number if the folder holds several."""
    from segfcm._io.formats.dicom import series_in

    with decoding():
        groups = sorted(series_in(paths))
    series = [group for group in groups if len(group) > 1]
    name = Path(os.path.abspath(folder)).name
    for number, group in enumerate(series, 1):
        stem = name if len(series) == 1 else f"{name}_{number}"
        yield InputFile(Input(folder, tuple(group)), place.parent, stem, ".nii.gz", True)
    for path, *others in groups:
        if not others:
            yield InputFile(Input(path), place, split_name(path)[0], ".nii.gz", True)


def _suffix(given: Input, head: bytes, known: Format | None) -> str:
    """An animation's frames need a stack, so they take TIFF."""
    if not known:
        return ".zarr" if os.path.isdir(given.path) else ".tif"
    if known.name == "GIF" or (
        known.label_suffix == ".png" and (b"ANIM" in head or b"acTL" in head)
    ):
        try:
            with opened(given) as source:
                return ".tif" if source.size("t") > 1 else ".png"
        except FileProblem:
            pass
    return known.label_suffix


def stacked(found: list[InputFile], axis: str) -> list[InputFile]:
    """All inputs as one image; or each folder's, if every one of several folders has several."""
    groups = list(_by_folder(found).values())
    if not all(len(group) > 1 and group[0].listed for group in groups):
        groups = [found]
    return [_joined(group, axis) for group in groups]


def _by_folder(found: list[InputFile]) -> dict[Path, list[InputFile]]:
    groups = defaultdict(list)
    for item in found:
        groups[item.input.path.parent].append(item)
    return groups


def _joined(group: list[InputFile], axis: str) -> InputFile:
    if len(group) == 1:
        return group[0]
    # A shell's * puts 10 before 2. Channels that are named one by one keep their order.
    if all(item.listed for item in group) or (axis != "c" and numbers_of(_paths(group))):
        ranks = {path: rank for rank, path in enumerate(in_order(_paths(group)))}
        group = sorted(group, key=lambda item: ranks[item.input.path])
    first = group[0]
    folder = group[0].input.path.parent
    path = first.input.path
    stem = first.stem
    place = first.place
    if first.listed and not first.input.slices:
        path = folder
        stem = os.path.basename(os.path.abspath(folder))
        place = place.parent
    suffix = ".tif" if first.suffix == ".png" and axis != "c" else first.suffix
    problem = next((f"{i.input.path.name}: {i.problem}" for i in group if i.problem), None)
    parts = tuple(item.input for item in group)
    try:
        parts = _by_channel(parts, axis)
    except FileProblem as found:
        problem = str(found)
    given = Input(path, parts=parts, join=axis)
    return InputFile(given, place, stem, suffix, False, problem)


def _by_channel(parts: tuple[Input, ...], axis: str) -> tuple[Input, ...]:
    """Files with two counters in their names, one of them for the channel, joined along that."""
    names = [re.split(r"(\d+(?:\.\d+)?)", split_name(p.path)[0]) for p in parts]
    if axis == "c" or len(set(map(len, names))) > 1 or numbers_of([p.path for p in parts]):
        return parts
    columns = list(zip(*names, strict=True))
    varying = [at for at, column in enumerate(columns) if len(set(column)) > 1]
    if len(varying) < 2 or any(len(set(columns[at])) == len(parts) for at in varying):
        return parts
    # A number goes by the letters before it, as in `z03` and `ch01`; a word by itself.
    words = {at: re.split(r"[\W_]", names[0][at - 1])[-1] if at % 2 else "" for at in varying}
    if axis == "t" and all(at % 2 and not word for at, word in words.items()):
        return parts  # a date and a time
    channel = next((at for at in varying if words[at].lower() in _CHANNEL_WORDS), None)
    if channel is None or len(varying) > 2:
        counters = " and ".join(words[at] + names[0][at].strip("-_. ") for at in varying)
        raise FileProblem(
            f"its files' names differ in more than one counter ({counters}); "
            "give a pattern in which only one varies"
        )
    groups = defaultdict(list)
    for part, name in zip(parts, names, strict=True):
        groups[(*name[:channel], *name[channel + 1 :])].append((float(name[channel]), part))
    channels = [[part for _, part in sorted(each, key=itemgetter(0))] for each in groups.values()]
    ranks = {path: rank for rank, path in enumerate(in_order([each[0].path for each in channels]))}
    channels.sort(key=lambda each: ranks[each[0].path])
    return tuple(Input(each[0].path, parts=tuple(each), join="c") for each in channels)


def _paths(group: list[InputFile]) -> list[Path]:
    return [item.input.path for item in group]


def folder_of_slices(found: list[InputFile]) -> Path | None:
    """The first folder whose files are numbered, and whose middle two look alike."""
    for folder, group in _by_folder([item for item in found if not item.problem]).items():
        if len(group) >= _FEWEST_SLICES and numbers_of(_paths(group)):
            paths = in_order(_paths(group))
            return folder if _are_neighbors(paths[len(paths) // 2 - 1 :][:2]) else None
    return None


def _are_neighbors(paths: list[Path]) -> bool:
    planes = []
    try:
        for path in paths:
            with opened(Input(path)) as source:
                if source.extent[:2] != (1, 1):
                    return False
                reading.check_memory(source, 1 << 30)
                planes.append(np.nan_to_num(source.read()[0][0, 0, 0, ::2, ::2].astype(float)))
    except FileProblem:
        return False
    if planes[0].shape != planes[1].shape or not all(map(np.ptp, planes)):
        return False
    return bool(np.corrcoef(planes[0].ravel(), planes[1].ravel())[0, 1] > _LIKE_NEIGHBORS)


def paged(found: list[InputFile], with_pages: bool = False) -> Iterator[InputFile]:
    """Each scene as an image of its own; and perhaps each page of a TIFF file."""
    for item in found:
        count = 1
        given = item.input
        is_single = given.parts or given.data or not (with_pages or item.may_have_scenes)
        known = None if is_single else recognize(head_of(given.path))
        if known and known.scenes:
            # A bad file fails when its turn comes.
            with suppress(FileProblem), decoding(), open(given.path, "rb") as file:
                count = known.scenes(file)
                if count < 2 and with_pages and known.name == "TIFF":
                    file.seek(0)
                    count = count_pages(file)
        if count < 2:
            yield item
        for page in range(1, count + 1) if count > 1 else ():
            stem = f"{item.stem}_{page:0{max(len(str(count)), 3)}}"
            yield replace(item, input=replace(given, page=page), stem=stem)
