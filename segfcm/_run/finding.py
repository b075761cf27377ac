"""Which images the inputs name."""

import glob
import os
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from segfcm._io import format_table
from segfcm._io.format_table import head_of, split_name
from segfcm._io.reading import Input, all_files, opened, split_member
from segfcm._io.source import FileProblem, decoding
from segfcm._run.ownership import is_own_output

_HEADERS = {".img": ".hdr", ".img.gz": ".hdr.gz"}  # of the pixels of a pair


@dataclass(frozen=True)
class Found:
    """An input, its `place` below its input folder, and the `suffix` that its label map takes."""

    input: Input
    place: Path
    stem: str
    suffix: str
    listed: bool = False
    problem: str | None = None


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

    def find(self, inputs: Sequence[Path]) -> list[Found]:
        """Each image once, also if it is named twice or spread over several files."""
        found, seen = [], set[tuple[str, str | None]]()
        for item in (item for path in _expanded(inputs) for item in self._named(path)):
            member = split_member(item.input.path)[1]
            if (os.path.abspath(item.input.files[0]), member) not in seen:
                seen.update((os.path.abspath(path), member) for path in all_files(item.input))
                found.append(item)
        return found

    def _named(self, path: Path) -> list[Found]:
        file, member = split_member(path)
        stem = "_".join([split_name(file)[0], *(member.split("/") if member else ())])
        if str(path) == "-":
            if sys.stdin is None or sys.stdin.isatty():
                problem = "nothing is piped in; name a file"
                return [Found(Input(path), Path(), "stdin", ".png", problem=problem)]
            return [_piped(path, "stdin", sys.stdin.buffer.read())]
        if not os.path.isdir(path):
            if os.path.exists(path) and not os.path.isfile(path):
                return [_piped(path, stem, path.read_bytes())]
            if (header := _header_beside(path)) and not self.raw:
                return self._named(header)
            return [Found(Input(path), Path(), stem, self._suffix(path, head_of(file)))]
        if format_table.is_zarr(path):
            return [Found(Input(path), Path(), stem, ".zarr")]
        if found := list(self._listed(path, Path(), set())):
            return found
        way = "check the path" if self.recursive else "check the path, or add --recursive"
        return [
            Found(Input(path), Path(), stem, ".png", problem=f"the folder holds no image; {way}")
        ]

    def _listed(self, folder: Path, place: Path, seen: set[str]) -> Iterator[Found]:
        seen.add(os.path.realpath(folder))
        try:
            paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
        except OSError:
            problem = "the folder may not be read; check its permissions"
            yield Found(Input(folder), place, folder.name, ".png", True, problem)
            return
        dicoms, below = [], []
        for path in paths:
            stem, suffix = split_name(path)
            if os.path.isdir(path) and not format_table.is_zarr(path):
                below.append(path)
                continue
            head = head_of(path)
            known = format_table.recognize(head)
            suffixes = (*format_table.READABLE, *format_table.UNREAD, *format_table.RAW * self.raw)
            named = suffix in suffixes or os.path.isdir(path)
            if not named and (not known or known.needs_suffix):
                if _might_hold_images(path, head):
                    self.unread.append(path)
                continue
            if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
                problem = "it is a pipe or a device; name it as an input of its own to read it"
                yield Found(Input(path), place, stem, ".png", True, problem)
            elif not self.own_outputs and is_own_output(path, head):
                self.skipped.append(path)
            elif known and known.name == "DICOM":
                dicoms.append(path)
            else:
                yield Found(Input(path), place, stem, self._suffix(path, head), True)
        if dicoms:
            yield from _series(folder, place, dicoms)
        avoided = {os.path.realpath(path) for path in self.avoid}
        for path in below if self.recursive else ():
            if os.path.realpath(path) not in seen | avoided and path.name != "__MACOSX":
                yield from self._listed(path, place / path.name, seen)

    def _suffix(self, path: Path, head: bytes) -> str:
        is_raw = self.raw and split_name(path)[1] not in format_table.READABLE
        return ".tif" if is_raw and not os.path.isdir(path) else _suffix(Input(path), head)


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


def _piped(path: Path, stem: str, data: bytes) -> Found:
    given = Input(path, data=data)
    return Found(given, Path(), stem, _suffix(given, data[: format_table.HEAD]))


def _series(folder: Path, place: Path, paths: list[Path]) -> Iterator[Found]:
    """A series takes its folder's name, and a number if the folder holds several."""
    from segfcm._io.dicom.series import series_in

    with decoding():
        groups = sorted(series_in(paths))
    series = [group for group in groups if len(group) > 1]
    name = Path(os.path.abspath(folder)).name
    for number, group in enumerate(series, 1):
        stem = name if len(series) == 1 else f"{name}_{number}"
        yield Found(Input(folder, tuple(group)), place.parent, stem, ".nii.gz", True)
    for path, *others in groups:
        if not others:
            yield Found(Input(path), place, split_name(path)[0], ".nii.gz", True)


def _suffix(given: Input, head: bytes) -> str:
    """An animation's frames need a stack, so they take TIFF."""
    if not (known := format_table.recognize(head, split_name(given.path)[1])):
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
