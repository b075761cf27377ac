"""Which mask, truth or other companion belongs to each input."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from segfcm._io import format_table
from segfcm._io.reading import Input, opened, split_member
from segfcm._io.source import FileProblem
from segfcm._io.stacks import numbers_of
from segfcm._run.finding import Finder, Found
from segfcm._text import SettingsError

_ENDINGS = {
    "truth": ("_truth", "_gt", "", "_mask"),
    "mask": ("_mask", "", "_truth", "_gt"),
    "scribbles": ("_scribbles", ""),
    "priors": ("_priors", ""),
    "image": ("", "_image"),
    "parents": ("_objects", "", "_parents"),
}


class CompanionFinder:
    """Masks, truths and the like: one file for all inputs, a folder matched by stem, or a pattern.

    `is_alone` says that there is only one input.
    """

    def __init__(self, path: Path, role: str, recursive: bool, is_alone: bool = False) -> None:
        self.path, self._role, self._is_alone = path, role, is_alone
        self._by_stem: dict[tuple[Path, str], list[Path]] | None = None
        self.files, self._pattern = files_named(path), _pattern_of(path)
        if os.path.isdir(path) and not format_table.is_zarr(path):
            found = [
                item
                for item in Finder(recursive, own_outputs=role != "image").find([path])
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
        may_be_slices = not self._pattern and (image.input.parts or self._role == "image")
        if may_be_slices and self._holds_slices(image):
            return self.path
        stem = image.stem.removesuffix(".ome")
        if self._pattern:
            raise FileProblem(
                f"{self.path} names no {self._role} for it; * stands for a start of {stem}"
            )
        raise FileProblem(
            f"it has no {self._role} in {self.path}; add one named {stem} or {stem}_{self._role}"
        )

    def _holds_slices(self, image: Found) -> bool:
        """Whether the folder is one volume: it has the image's name, or numbered files."""
        named = os.path.basename(os.path.abspath(self.path)) == image.stem
        return named or (
            bool(numbers_of(self.files)) and (self._is_alone or bool(image.input.parts))
        )

    def of_parts(self, image: Found, unique: bool) -> dict[int, Path]:
        """For a stack of slices or frames, the files that are named after some, by position."""
        if (self._by_stem is None and not self._pattern) or image.input.join not in ("z", "t"):
            return {}
        found = {}
        for at, part in enumerate(image.input.parts):
            stem = format_table.split_name(part.path)[0]
            if path := self.find(Found(part, image.place / image.stem, stem, ""), unique):
                found[at] = path
        # A stack may have the name of its first part, and one file of that name may mark it all.
        is_whole = [*found] == [0] and found[0] == self.find(image, unique) and _is_stack(found[0])
        return {} if is_whole else found

    def find(self, image: Found, unique: bool) -> Path | None:
        """Like `of`, for a companion that an image may lack."""
        if self._pattern:
            return _matching(*self._pattern, image)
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


def _pattern_of(path: Path) -> tuple[str, str] | None:
    """The text before and after its `*`, unless a file has that very name."""
    if "*" not in str(path) or os.path.exists(split_member(path)[0]):
        return None
    before, _, after = str(path).partition("*")
    if "*" in after:
        raise SettingsError(f"{path} has more than one *; it stands for a start of an input's name")
    return before, after


def files_named(path: Path) -> list[Path]:
    pattern = _pattern_of(path)
    return (
        [*map(Path, sorted(glob.glob("*".join(map(glob.escape, pattern)))))] if pattern else [path]
    )


def _matching(before: str, after: str, image: Found) -> Path | None:
    """By the longest start of its stem that names another file, and that cuts no number in two."""
    stem, is_name = image.stem, not os.path.basename(before)
    for place in dict.fromkeys([image.place if is_name else Path(), Path()]):
        for end in range(len(stem), 0, -1):
            path = Path(f"{before}{place / stem[:end]}{after}")
            is_other = os.path.realpath(path) != os.path.realpath(image.input.path)
            if (
                not re.fullmatch(r"\d\d", stem[end - 1 : end + 1])
                and is_other
                and os.path.exists(split_member(path)[0])
            ):
                return path
    return None


def unquoted_pattern_warnings(inputs: Sequence[Path], companions: Iterable[Path]) -> list[str]:
    """A shell gives a pattern's first file to the flag, and makes inputs of the others."""

    def kind(path: Path) -> tuple[Path, str]:
        stem, suffix = format_table.split_name(path)
        return path.parent, "".join(re.findall(r"[_-][^_-]*$", stem)) + suffix

    found = []
    for path in filter(os.path.isfile, companions):
        alike = [each for each in inputs if kind(each) == kind(path) and os.path.isfile(each)]
        if 0 < len(alike) < len(inputs) and path not in alike and path.name < min(alike).name:
            found.append(
                f"{path} serves all the inputs, and {alike[0]} is read as an input; "
                f"if you meant a pattern, quote it: '{path.with_name('*' + kind(path)[1])}'"
            )
    return found


def _is_table(path: Path) -> bool:
    return path.suffix.lower() in format_table.POINTS and not path.name.startswith(".")


def _is_stack(path: Path) -> bool:
    with suppress(FileProblem), opened(Input(path)) as source:
        return source.extent[:2] != (1, 1)
    return True


def without_sidecars(
    found: list[Found], skipped: list[Path], endings: Collection[str]
) -> list[Found]:
    """Leave out `a_truth`, `a_gt` and `a_mask` where a folder also holds `a`."""
    stems = {(item.input.path.parent, item.stem) for item in found}
    kept = []
    for item in found:
        whole = re.sub(r"(?<=_membership)_\d+$", "", item.stem)
        stem, _, ending = whole.rpartition("_")
        if item.listed and ending in endings and (item.input.path.parent, stem) in stems:
            skipped.append(item.input.path)
        else:
            kept.append(item)
    return kept
