"""Several files as one image: its slices, time points or channels."""

import os
import re
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from segfcm._io import orientation
from segfcm._io.formats import split_name
from segfcm._io.formats.tiff_metadata import shift_between
from segfcm._io.options import unit_factor
from segfcm._io.source import CANONICAL, FileProblem, Source

Array = np.ndarray
Pixels = tuple[Array, Array | None]
Opener = Callable[[], AbstractContextManager[Source]]
_MOST_KEPT_OPEN = 32


def in_order(paths: Sequence[Path]) -> list[Path]:
    """By the one number in which their names differ; or else so that 2 comes before 10."""
    numbers = dict(zip(paths, numbers_of(paths), strict=False))
    if numbers and len({path.parent for path in paths}) == 1:
        return sorted(paths, key=numbers.__getitem__)
    from natsort import natsorted, ns

    return natsorted(paths, key=str, alg=ns.IGNORECASE)


def by_name(paths: Sequence[Path]) -> list[Path]:
    """As a reader expects them, so that a dose of 0.025 comes before one of 0.1."""
    if numbers_of(paths):
        return in_order(paths)

    def key(path: Path) -> list[str | float]:
        parts = re.split(r"(\d+(?:\.\d+)?)", str(path).casefold())
        return [float(part) if at % 2 else part for at, part in enumerate(parts)]

    return sorted(paths, key=key)


def numbers_of(paths: Sequence[Path]) -> list[float]:
    """Each file's number, if their names differ in nothing else; otherwise none.

    A dash is a minus where some names lack it, or where it follows another separator.
    """
    stems = [split_name(path)[0].casefold() for path in paths]
    for number in (r"(?<![a-z\d])-\d+(?:\.\d+)?|\d+(?:\.\d+)?", r"-?\d+(?:\.\d+)?", r"\d+"):
        names = [re.split(f"({number})", stem) for stem in stems]
        if len(set(map(len, names))) == 1:
            columns = enumerate(zip(*names, strict=True))
            varying = [(at, parts) for at, parts in columns if len(set(parts)) > 1]
            if len(varying) == 1 and varying[0][0] % 2:
                found = [float(text) for text in varying[0][1]]
                if len(set(found)) == len(set(stems)):  # unlike 1.1 and 1.10, which count up
                    return found
    return []


def join(paths: Sequence[Path], openers: Sequence[Opener], axis: str, stack: ExitStack) -> Source:
    """The files along `axis`, which is c, t or z. They must agree in all else."""
    parts: list[_Part] = []
    spill = _Spill(stack)
    for path, opener in zip(paths, openers, strict=True):
        with ExitStack() as own:
            try:
                source = own.enter_context(opener())
            except FileProblem as problem:
                raise FileProblem(f"{path.name}: {problem}") from None
            if is_open := bool(source.lazy) and len(paths) <= _MOST_KEPT_OPEN:
                stack.enter_context(own.pop_all())
        parts.append(_Part(path, source, opener, is_open, spill))
    first = _check_agreement(parts, axis)
    sizes = {a: first.size(a) for a in CANONICAL} | {axis: sum(p.source.size(axis) for p in parts)}
    order = "xyztc" if first.geometry.get("voxel_order") else "tzyxc"
    axes = "".join(a for a in order if sizes[a] > 1 or a in "yx" or (a == "z" and a in first.axes))
    names = first.channel_names
    if axis == "c":
        stems = tuple(split_name(path)[0] for path in paths)
        names = stems if sizes["c"] == len(parts) else ()
    warnings = dict.fromkeys(w for part in parts for w in part.source.warnings)
    return Stack(
        tuple(sizes[a] for a in axes),
        np.result_type(*{part.source.dtype for part in parts}),
        axes,
        first.load,
        lazy=lambda: None,
        guess=first.guess,
        spacing=first.spacing,
        unit=first.unit,
        size_origin=first.size_origin,
        geometry=first.geometry | {"joined": axis},
        warnings=(*warnings, *(_gaps(numbers_of(paths), axis) if axis != "c" else ())),
        channel_names=names,
        lossy=first.lossy,
        parts=tuple(parts),
    )


def _check_agreement(parts: Sequence["_Part"], axis: str) -> Source:
    """The first file of the commonest kind. The odd one out is named."""

    def kind(source: Source) -> tuple[Any, ...]:
        sizes = (source.size(a) for a in "ctzyx" if a != axis)
        return *sizes, axis == "c" or source.dtype.newbyteorder("=")

    def described(part: _Part) -> str:
        return f"{part.path.name} is {' x '.join(map(str, part.source.shape))} {part.source.dtype}"

    usual = Counter(kind(part.source) for part in parts).most_common(1)[0][0]
    first = next(part for part in parts if kind(part.source) == usual)
    for part in parts:
        if kind(part.source) != usual:
            raise FileProblem(f"{described(part)}, but {described(first)}; stack files of one kind")
        if axis != "z" and not _overlay(part.source, first.source):
            raise FileProblem(
                f"{part.path.name} does not overlay {first.path.name}; resample it to that grid"
            )
    return first.source


def _overlay(source: Source, like: Source) -> bool:
    """What one of them does not say cannot disagree."""
    if "affine" in source.geometry and "affine" in like.geometry:
        return orientation.is_same_grid(source.affine(like.unit), like)
    try:
        if shift_between(source, like) is not None:
            return False
    except FileProblem:
        return False
    places = [[t for t in s.geometry.get("tiff_tags", ()) if t[0] < 34735] for s in (source, like)]
    if all(places) and places[0] != places[1]:
        return False
    factor = unit_factor(source.unit, like.unit)
    shared = source.spacing.keys() & like.spacing.keys() if source.unit and like.unit else ()
    return all(np.isclose(source.spacing[a] * factor, like.spacing[a], 1e-3, 0) for a in shared)


def _gaps(places: list[float], axis: str) -> list[str]:
    """A warning about uneven numbers. Slices that are missing would shrink every volume."""
    steps = np.round(np.diff(places), 9)
    if not (steps := steps[steps > 0]).size:
        return []
    usual, times = min(Counter(steps.tolist()).most_common(), key=lambda pair: (-pair[1], pair[0]))
    # Numbers that were rounded, as 0.3, 0.7 and 1.0, stray by less than half a step.
    spans = (np.arange(a + usual, b - usual / 2, usual)[:9] for a, b in pairwise(places))
    if not (missing := [f"{number:g}" for span in spans for number in span]):
        return []
    listed = ", ".join(missing[:8]) + (" and more" if len(missing) > 8 else "")
    if axis == "z" and 2 * times >= len(steps) > 2:
        raise FileProblem(
            f"no file has the number {listed}, so its volumes would be too small; add the missing "
            "slices, stack each unbroken run by itself, or number the files anew if none is missing"
        )
    return [f"no file has the number {listed}; the others are joined with no gap"]


@dataclass(frozen=True)
class Stack(Source):
    """A source that reads its `parts`."""

    parts: tuple["_Part", ...] = ()

    def _features(self, box: tuple[slice, ...] | None) -> Pixels:
        letter = self.geometry["joined"]
        axis = CANONICAL.index(letter)
        start = 0
        found = []
        for part in self.parts:
            if box is None or letter == "c":
                found.append(part.read(box))
                continue
            wanted = box[axis - 1]
            size = part.source.size(letter)
            own = slice(max(wanted.start - start, 0), min(wanted.stop - start, size))
            start += size
            if own.start < own.stop:
                found.append(part.read((*box[: axis - 1], own, *box[axis:])))
        values = np.concatenate([values for values, _ in found], axis)
        if all(visible is None for _, visible in found):
            return values, None
        shown = [np.ones(v.shape[1:], bool) if seen is None else seen for v, seen in found]
        return values, np.concatenate(shown, axis - 1) if axis else np.all(shown, axis=0)


@dataclass
class _Part:
    """One file. Unless it `is_open`, it is decoded once, and its boxes come from the spill."""

    path: Path
    source: Source
    opener: Opener
    is_open: bool
    spill: "_Spill"

    def read(self, box: tuple[slice, ...] | None) -> Pixels:
        try:
            if self.is_open:
                return self.source.read(box)
            return self._whole() if box is None else self.spill.read(self.path, self._whole, box)
        except FileProblem as problem:
            raise FileProblem(f"{self.path.name}: {problem}") from None

    def _whole(self) -> Pixels:
        with self.opener() as source:
            return source.read()


class _Spill:
    """Decoded files in one temporary file, so that boxes need no second decoding."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._lock = threading.Lock()
        self._file: Any = None
        self._places: dict[Path, list[Any]] = {}

    def read(self, path: Path, decode: Callable[[], Pixels], box: tuple[slice, ...]) -> Pixels:
        with self._lock:
            if path not in self._places:
                self._places[path] = [a if a is None else self._kept(a) for a in decode()]
            values, visible = (
                place
                and np.array(
                    np.memmap(self._file, mode="r", **place)[
                        (slice(None),) * (len(place["shape"]) - 4) + box
                    ]
                )
                for place in self._places[path]
            )
        return values, visible

    def _kept(self, values: Array) -> dict[str, Any]:
        try:
            self._file = self._file or self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            offset = self._file.seek(0, os.SEEK_END)
            self._file.write(np.ascontiguousarray(values).data)
            self._file.flush()
        except OSError:
            raise FileProblem("the temporary folder has no room for it; set TMPDIR") from None
        return {"dtype": values.dtype, "offset": offset, "shape": values.shape}
