"""Which mask, truth or other companion belongs to each input."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from segfcm._io.formats import POINTS, is_zarr, split_name
from segfcm._io.reading import Input, opened, split_member
from segfcm._io.source import FileProblem
from segfcm._io.stacks import numbers_of
from segfcm._run.finding import Finder, InputFile, paged
from segfcm._run.stamps import is_own_output
from segfcm._text import SettingsError

_ENDINGS = {
    "truth": ("_truth", "_gt", "", "_mask"),
    "mask": ("_mask", "", "_truth", "_gt"),
    "scribbles": ("_scribbles", ""),
    "priors": ("_priors", ""),
    "image": ("", "_image"),
    "parents": ("_objects", "", "_parents"),
}
_SEPARATOR = re.compile(r"[-_ /\\]+|(?<!\d)\.|\.(?!\d)")  # a decimal point is none


class PartnerFinder:
    """Masks, truths and the like: one file for all inputs, a folder matched by stem, or a pattern.

    `inputs` are all that need one, since a pattern has to pair them all in the same way.
    """

    def __init__(self, path: Path, role: str, recursive: bool, inputs: Sequence[InputFile]) -> None:
        self.path = path
        self._role = role
        self._is_alone = len(inputs) == 1
        self._by_stem: dict[tuple[Path, str], list[Path]] | None = None
        self.files = files_named(path)
        around = _pattern_of(path)
        self._pattern = around and Pattern(*around, inputs)
        self.warnings = self._pattern.warnings if self._pattern else []
        is_folder = os.path.isdir(path) and not is_zarr(path)
        found = []
        if is_folder or os.path.isfile(path):
            listed = Finder(recursive, own_outputs=role != "image").find([path])
            found = [item for item in paged(listed) if not item.problem]
        if is_folder or len(found) > 1:  # a file's scenes are paired as a folder's files are
            if role == "scribbles" and is_folder:
                tables = (p for p in path.glob("**/*" if recursive else "*") if _is_table(p))
                found += [
                    InputFile(Input(p), p.parent.relative_to(path), p.stem, "") for p in tables
                ]
            self.files = [item.input.path for item in found]
            self._by_stem = defaultdict(list)
            for item in found:
                self._by_stem[item.place, item.stem.removesuffix(".ome")].append(item.input.address)

    def of(self, image: InputFile, unique: bool = True) -> Path:
        """`unique` says that no other input has this stem, so a flat folder may serve a tree."""
        if found := self.find(image, unique):
            return found
        may_be_slices = self.path.is_dir() and (image.input.parts or self._role == "image")
        if may_be_slices and self._holds_slices(image):
            return self.path
        stem = image.stem.removesuffix(".ome")
        if self._pattern:
            raise FileProblem(
                f"it has no {self._role}: {self._pattern.expected(image)}; add that, or if * "
                "stands for another part of the name, spell the rest out, as in 'w2_*.tif'"
            )
        raise FileProblem(
            f"it has no {self._role} in {self.path}; add one named {stem} or {stem}_{self._role}"
        )

    def _holds_slices(self, image: InputFile) -> bool:
        """Whether the folder is one volume: it has the image's name, or numbered files."""
        named = os.path.basename(os.path.abspath(self.path)) == image.stem
        return named or (
            bool(numbers_of(self.files)) and (self._is_alone or bool(image.input.parts))
        )

    def of_parts(self, image: InputFile, unique: bool) -> dict[int, Path]:
        """For a stack of slices or frames, the files that are named after some, by position."""
        if (self._by_stem is None and not self._pattern) or image.input.join not in ("z", "t"):
            return {}
        if (whole := self.find(image, unique)) and is_own_output(whole) and _is_stack(whole):
            return {}  # `paint` has joined the parts' marks in it
        found = {}
        for at, part in enumerate(image.input.parts):
            stem = split_name(part.path)[0]
            if path := self.find(InputFile(part, image.place / image.stem, stem, ""), unique):
                found[at] = path
        # A stack may have the name of its first part, and one file of that name may mark it all.
        is_whole = [*found] == [0] and found[0] == self.find(image, unique) and _is_stack(found[0])
        return {} if is_whole else found

    def find(self, image: InputFile, unique: bool) -> Path | None:
        """Like `of`, for a companion that an image may lack."""
        if self._pattern:
            return self._pattern.partner(image)
        if self._by_stem is None:
            return self.path
        stem = image.stem.removesuffix(".ome")
        stems = [stem + ending for ending in _ENDINGS.get(self._role, ("",))]
        if self._role == "image":
            stems.append(stem.removesuffix("_objects"))
        for place in (image.place, Path()) if unique else (image.place,):
            for name in stems:
                matches = [
                    path
                    for path in self._by_stem.get((place, name), ())
                    if os.path.realpath(path) != os.path.realpath(image.input.path)
                ]
                if (
                    len(matches) > 1 and self._role == "scribbles"
                ):  # those of `paint` hold the others
                    matches = list(filter(is_own_output, matches)) or matches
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
        raise SettingsError(f"{path} has more than one *; it stands for a part of an input's name")
    return before, after


def files_named(path: Path) -> list[Path]:
    pattern = _pattern_of(path)
    return (
        [*map(Path, sorted(glob.glob("*".join(map(glob.escape, pattern)))))] if pattern else [path]
    )


class Pattern:
    """A path in which `*` stands for a stem less some words at its ends.

    Every input gives up as many words: the fewest with which any of them finds a file. So an input
    whose partner is missing cannot take that of one with a shorter name.
    """

    def __init__(self, before: str, after: str, inputs: Sequence[InputFile]) -> None:
        self._before = before
        self._after = after
        self._prefix = os.path.basename(before)
        self.warnings: list[str] = []
        stems = [(item, item.stem) for item in inputs]
        stems += [(item, _stem(part.path)) for item in inputs for part in item.input.parts]
        pair = self._fewest_dropped(stems)
        replaced = max(len(_SEPARATOR.findall(_stem(Path(f"x{after}")))), 1)
        if pair and self._dropped[1] > replaced and _SEPARATOR.match(after):
            self._check_against_neighbors(*pair, stems)

    def _fewest_dropped(self, stems: list[tuple[InputFile, str]]) -> tuple[InputFile, Path] | None:
        longest = max((len(stem) for _, stem in stems), default=0)
        for total in range(longest):
            for leading in range(total + 1 if self._prefix else 1):
                self._dropped = leading, total - leading
                for item, stem in stems:
                    if path := self._file(item, stem):
                        return item, path
        self._dropped = int(bool(self._prefix)), int(not self._prefix and self._after[:1] != ".")
        return None

    def _check_against_neighbors(
        self, item: InputFile, path: Path, stems: list[tuple[InputFile, str]]
    ) -> None:
        """More words go than the pattern puts back, so the file may be another sample's."""
        dropped = self._dropped
        own = item.input.path
        ending = _SEPARATOR.split(item.stem)[-1] + split_name(own)[1]
        neighbors = [(item, _stem(other)) for other in own.parent.glob(f"*{glob.escape(ending)}")]
        self._fewest_dropped([*stems, *neighbors])
        if self._dropped == dropped:
            self.warnings.append(f"{own} is paired with {path}; check that they are one sample's")

    def partner(self, image: InputFile) -> Path | None:
        return self._file(image, image.stem)

    def expected(self, image: InputFile) -> str:
        return f"there is no {self._before}{self._middle(image.stem) or '*'}{self._after}"

    def _middle(self, stem: str) -> str:
        """What `*` stands for. Where the pattern has no separator beside it, a letter is a word."""
        stem = stem.removesuffix(".ome").removesuffix("_objects")
        separators = [found.span() for found in _SEPARATOR.finditer(stem)]
        places = [at for at in range(1, len(stem)) if not stem[at - 1 : at + 1].isdecimal()]
        starts = [end for _, end in separators] if _SEPARATOR.match(self._prefix[-1:]) else places
        ends = [start for start, _ in separators] if _SEPARATOR.match(self._after) else places
        leading, trailing = self._dropped
        if leading > len(starts) or trailing > len(ends):
            return ""
        return stem[[0, *starts][leading] : [*ends, len(stem)][-1 - trailing]]

    def _file(self, image: InputFile, stem: str) -> Path | None:
        if not (middle := self._middle(stem)):
            return None
        for place in dict.fromkeys([Path() if self._prefix else image.place, Path()]):
            path = Path(f"{self._before}{place / middle}{self._after}")
            exists = os.path.exists(split_member(path)[0])
            if exists and os.path.realpath(path) != os.path.realpath(image.input.path):
                return path
        return None


def _stem(path: Path) -> str:
    return split_name(path)[0]


def unquoted_pattern_warnings(inputs: Sequence[Path], companions: Iterable[Path]) -> list[str]:
    """A shell gives a pattern's first file to the flag, and makes inputs of the others."""

    def kind(path: Path) -> tuple[Path, str]:
        stem, suffix = split_name(path)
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
    return path.suffix.lower() in POINTS and not path.name.startswith(".")


def _is_stack(path: Path) -> bool:
    with suppress(FileProblem), opened(Input(path)) as source:
        return source.extent[:2] != (1, 1)
    return True


def without_sidecars(
    found: list[InputFile], skipped: list[Path], endings: Collection[str]
) -> list[InputFile]:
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
