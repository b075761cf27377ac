"""Files that are one image together, and files that are several images."""

import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from segfcm._io import format_table, reading
from segfcm._io.formats.tiff import count_pages
from segfcm._io.reading import Input, opened
from segfcm._io.source import FileProblem, decoding
from segfcm._io.stacks import in_order, numbers_of
from segfcm._run.finding import Found

_FEWEST_SLICES = 4
_LIKE_NEIGHBORS = 0.4  # a correlation that separate pictures of one kind seldom reach


def stacked(found: list[Found], axis: str) -> list[Found]:
    """All inputs as one image; or each folder's, if every one of several folders has several."""
    groups = list(_by_folder(found).values())
    if not all(len(group) > 1 and group[0].listed for group in groups):
        groups = [found]
    return [_joined(group, axis) for group in groups]


def _by_folder(found: list[Found]) -> dict[Path, list[Found]]:
    groups = defaultdict(list)
    for item in found:
        groups[item.input.path.parent].append(item)
    return groups


def _joined(group: list[Found], axis: str) -> Found:
    if len(group) == 1:
        return group[0]
    # A shell's * puts 10 before 2. Channels that are named one by one keep their order.
    if all(item.listed for item in group) or (axis != "c" and numbers_of(_paths(group))):
        ranks = {path: rank for rank, path in enumerate(in_order(_paths(group)))}
        group = sorted(group, key=lambda item: ranks[item.input.path])
    first, folder = group[0], group[0].input.path.parent
    path, stem, place = first.input.path, first.stem, first.place
    if first.listed and not first.input.slices:
        path, stem, place = folder, os.path.basename(os.path.abspath(folder)), place.parent
    suffix = ".tif" if first.suffix == ".png" and axis != "c" else first.suffix
    problem = next((f"{i.input.path.name}: {i.problem}" for i in group if i.problem), None)
    given = Input(path, parts=tuple(item.input for item in group), join=axis)
    return Found(given, place, stem, suffix, False, problem)


def _paths(group: list[Found]) -> list[Path]:
    return [item.input.path for item in group]


def folder_of_slices(found: list[Found]) -> Path | None:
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


def paged(found: list[Found]) -> Iterator[Found]:
    """Each page of a TIFF file as an image of its own."""
    for item in found:
        count, known = 1, format_table.recognize(format_table.head_of(item.input.path))
        if known and known.name == "TIFF" and not item.input.parts:
            try:
                with decoding(), open(item.input.path, "rb") as file:
                    count = count_pages(file)
            except FileProblem:
                pass  # it fails when its turn comes
        if count < 2:
            yield item
        for page in range(1, count + 1) if count > 1 else ():
            stem = f"{item.stem}_{page:0{max(len(str(count)), 3)}}"
            yield replace(item, input=replace(item.input, page=page), stem=stem)
