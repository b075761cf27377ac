"""Files that are one image together, and files that are several images."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from operator import itemgetter
from pathlib import Path

import numpy as np

from segfcm._io import format_table, reading
from segfcm._io.formats.tiff import count_pages
from segfcm._io.reading import Input, opened
from segfcm._io.source import FileProblem, decoding
from segfcm._io.stacks import in_order, numbers_of
from segfcm._run.finding import Found

_FEWEST_SLICES = 4
_CHANNEL_WORDS = ("c", "ch", "chan", "channel")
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
    parts = tuple(item.input for item in group)
    try:
        parts = _by_channel(parts, axis)
    except FileProblem as found:
        problem = str(found)
    given = Input(path, parts=parts, join=axis)
    return Found(given, place, stem, suffix, False, problem)


def _by_channel(parts: tuple[Input, ...], axis: str) -> tuple[Input, ...]:
    """Files with two counters in their names, one of them for the channel, joined along that."""
    names = [re.split(r"(\d+(?:\.\d+)?)", format_table.split_name(p.path)[0]) for p in parts]
    if axis == "c" or len(set(map(len, names))) > 1:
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
