"""Which images the inputs name, and which mask or truth belongs to each."""

import os
import sys
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from segfcm._io import format_table
from segfcm._io.format_table import split_name
from segfcm._io.marks import points
from segfcm._io.reading import Input, opened
from segfcm._io.source import STAMP, FileProblem, decoding
from segfcm._run.outputs import SIDE_OUTPUTS

_ENDINGS = {
    "truth": ("_truth", "_gt", "", "_mask"),
    "mask": ("_mask", "", "_truth", "_gt"),
    "scribbles": ("_scribbles", ""),
    "priors": ("_priors", ""),
}
_SIDE_OUTPUTS = tuple(f"_{name}.npy" for name in SIDE_OUTPUTS)  # these carry no stamp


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
    """Lists images. `avoid` holds folders not to enter; `skipped` gathers what was passed over."""

    recursive: bool = False
    avoid: Sequence[Path] = ()
    own_outputs: bool = False
    skipped: list[Path] = field(default_factory=list)

    def find(self, inputs: Sequence[Path]) -> list[Found]:
        found: dict[tuple[str, ...], Found] = {}
        for path in inputs:
            for item in self._named(path):
                files = item.input.slices or (item.input.path,)
                found.setdefault(tuple(map(os.path.abspath, files)), item)
        return list(found.values())

    def _named(self, path: Path) -> list[Found]:
        stem = split_name(path)[0]
        if str(path) == "-":
            if sys.stdin is None or sys.stdin.isatty():
                return [
                    Found(
                        Input(path),
                        Path(),
                        "stdin",
                        ".png",
                        problem="nothing is piped in; name a file",
                    )
                ]
            return [_piped(path, "stdin", sys.stdin.buffer.read())]
        if not os.path.isdir(path):
            if os.path.exists(path) and not os.path.isfile(path):
                return [_piped(path, stem, path.read_bytes())]
            if path.suffix.lower() == ".img" and os.path.isfile(path.with_suffix(".hdr")):
                path = path.with_suffix(".hdr")
            return [Found(Input(path), Path(), stem, _suffix(Input(path), _head(path)))]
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
            head = _head(path)
            known = format_table.recognize(head)
            named = suffix in (*format_table.READABLE, *format_table.UNREAD) or os.path.isdir(path)
            if not named and (not known or known.needs_suffix):
                continue
            if not self.own_outputs and is_own_output(path, head):
                self.skipped.append(path)
            elif known and known.name == "DICOM":
                dicoms.append(path)
            else:
                yield Found(Input(path), place, stem, _suffix(Input(path), head), True)
        if dicoms:
            yield from _series(folder, place, dicoms)
        avoided = {os.path.realpath(path) for path in self.avoid}
        for path in below if self.recursive else ():
            if os.path.realpath(path) not in seen | avoided and path.name != "__MACOSX":
                yield from self._listed(path, place / path.name, seen)


def _piped(path: Path, stem: str, data: bytes) -> Found:
    given = Input(path, data=data)
    return Found(given, Path(), stem, _suffix(given, data[: format_table.HEAD]))


def _series(folder: Path, place: Path, paths: list[Path]) -> Iterator[Found]:
    """A series takes its folder's name, and a number if the folder holds several."""
    from segfcm._io.formats import dicom

    with decoding():
        groups = sorted(dicom.series_in(paths))
    series = [group for group in groups if len(group) > 1]
    name = Path(os.path.abspath(folder)).name
    for number, group in enumerate(series, 1):
        stem = name if len(series) == 1 else f"{name}_{number}"
        yield Found(Input(folder, tuple(group)), place.parent, stem, ".nii.gz", True)
    for path, *others in groups:
        if not others:
            yield Found(Input(path), place, split_name(path)[0], ".nii.gz", True)


def _head(path: Path) -> bytes:
    try:
        if not path.is_file():
            return b""
        with open(path, "rb") as file:
            return file.read(format_table.HEAD)
    except OSError:
        return b""


def _suffix(given: Input, head: bytes) -> str:
    """An animation's frames need a stack, so they take TIFF."""
    known = format_table.recognize(head)
    if not known:
        return ".zarr" if os.path.isdir(given.path) else ".png"
    if known.name == "GIF" or (
        known.label_suffix == ".png" and (b"ANIM" in head or b"acTL" in head)
    ):
        try:
            with opened(given) as source:
                return ".tif" if source.size("t") > 1 else ".png"
        except FileProblem:
            pass
    return known.label_suffix


def is_own_output(path: Path, head: bytes | None = None) -> bool:
    head = _head(path) if head is None else head
    if STAMP.encode() in (format_table.unzipped(head) or head) or path.name.endswith(_SIDE_OUTPUTS):
        return True
    known = format_table.recognize(head)
    if not (known.name == "TIFF" if known else os.path.isdir(path)):
        return False
    try:
        with opened(Input(path)) as source:
            return source.record is not None
    except FileProblem:
        return False


class CompanionFinder:
    """Masks, truths and the like: one file for all inputs, or a folder matched by stem."""

    def __init__(self, path: Path, role: str, recursive: bool) -> None:
        self.path, self._role = path, role
        self._by_stem: dict[tuple[Path, str], list[Path]] | None = None
        self.files = [path]
        if os.path.isdir(path) and not format_table.is_zarr(path):
            found = [
                item
                for item in Finder(recursive, own_outputs=True).find([path])
                if not item.problem
            ]
            if role == "scribbles":
                tables = (p for p in path.glob("**/*" if recursive else "*") if _is_table(p))
                found += [Found(Input(p), p.parent.relative_to(path), p.stem, "") for p in tables]
            self.files = [item.input.path for item in found]
            self._by_stem = defaultdict(list)
            for item in found:
                self._by_stem[item.place, item.stem.removesuffix(".ome")].append(item.input.path)

    def of(self, image: Found, unique: bool = True) -> Path:
        """`unique` says that no other input has this stem, so a flat folder may serve a tree."""
        if found := self.find(image, unique):
            return found
        stem = image.stem.removesuffix(".ome")
        raise FileProblem(
            f"it has no {self._role} in {self.path}; add one named {stem} or {stem}_{self._role}"
        )

    def find(self, image: Found, unique: bool) -> Path | None:
        """Like `of`, for a companion that an image may lack."""
        if self._by_stem is None:
            return self.path
        stem = image.stem.removesuffix(".ome")
        for place in (image.place, Path()) if unique else (image.place,):
            for ending in _ENDINGS.get(self._role, ("",)):
                matches = [
                    path
                    for path in self._by_stem.get((place, stem + ending), ())
                    if os.path.realpath(path) != os.path.realpath(image.input.path)
                ]
                if len(matches) > 1:
                    matches = [p for p in matches if p.suffix == image.input.path.suffix] or matches
                if len(matches) > 1:
                    names = " and ".join(path.name for path in matches)
                    raise FileProblem(f"both {names} could be its {self._role}; keep one of them")
                if matches:
                    return matches[0]
        return None


def _is_table(path: Path) -> bool:
    return path.suffix.lower() in points.SUFFIXES and not path.name.startswith(".")


def without_sidecars(
    found: list[Found], skipped: list[Path], endings: Collection[str]
) -> list[Found]:
    """Leave out `a_truth`, `a_gt` and `a_mask` where a folder also holds `a`."""
    stems = {(item.input.path.parent, item.stem) for item in found}
    kept = []
    for item in found:
        stem, _, ending = item.stem.rpartition("_")
        if item.listed and ending in endings and (item.input.path.parent, stem) in stems:
            skipped.append(item.input.path)
        else:
            kept.append(item)
    return kept
