"""From a label map to its objects: their table, their parents, their map and their picture."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from segfcm._image.image import Array
from segfcm._io.aligned import AlignedFile, LabelMap, blamed_on, whole_numbers
from segfcm._io.formats import write
from segfcm._io.reading import machine_memory, spoken_size
from segfcm._io.source import FileProblem, Output
from segfcm._measure.classes import Rules
from segfcm._measure.objects import (
    connectivity_of,
    measure_objects,
    parents_of,
    pieces_of,
    selected,
    with_holes_filled,
)
from segfcm._run.jobs import Job

Table = dict[str, Array]
_OBJECT_BYTES, _SPLIT_BYTES = 64, 160  # for each pixel
_FRAGMENT = 0.25  # of a value's largest piece: a smaller one is a crumb of it
_ZERO_IS_BORDER = (
    "its 0 is taken for pixels that were left out, so objects beside it touch the border; "
    "if 0 is a class, name it too in --names"
)
_CLASSES_AS_PARENTS = (
    "--within has a map of classes, so each class is one parent; "
    "give the STEM_objects map that measure --objects writes"
)


@dataclass
class Counted:
    objects: Table
    parents: Table | None
    warnings: list[str]

    def count(self, per: str | None, at: int) -> int:
        """Of all the objects, or of those that reach one frame or slice."""
        table = self.objects
        if per == "slice" and "start_z" in table:
            return int(np.sum((table["start_z"] <= at) & (at < table["stop_z"])))
        is_own = per == "frame" and "frame" in table
        return int(np.sum(table["frame"] == at)) if is_own else len(table["object"])


def count_objects(
    labels: LabelMap,
    label: int | None,
    others: Mapping[str, AlignedFile],
    job: Job,
    rules: Rules,
    preview: bool,
    limit: int | None,
) -> Counted:
    """Those of one class; or with no `label`, one for each value, which it keeps as its number.

    Each time point has objects of its own. One map serves all the time points of an image.
    """
    source, warnings = labels.source, list[str]()
    _check_memory(math.prod(source.extent), rules, limit or machine_memory())
    if label is None and rules.split:
        raise FileProblem("with --objects all each value is one object; leave out --split")
    flat, unit = () if source.ndim == 3 else (0,), source.unit if source.pixel_size else None
    steps = np.divide(
        source.steps[len(flat) :], 1 if unit else min(source.steps[len(flat) :])
    ).tolist()
    found, parents = labels.read(), _parents(others.get("parents"), job, warnings)
    values = others["image"].read() if "image" in others else None
    has_outside = _has_outside(labels, found, label)
    if has_outside and rules.drop_border and not labels.classes:
        warnings.append(_ZERO_IS_BORDER)
    numbers, tables, families, count = np.zeros(found.shape, np.uint32), [], [], 0
    for frame, plane in enumerate(each[flat] for each in found):
        outside = plane == 0 if has_outside else None
        if label is None:
            pieces, ids = _instances(plane, rules, warnings)
        else:
            pieces, ids = pieces_of(plane == label, steps, rules), None
        own, kept, said = selected(pieces, steps, rules, outside)
        known = {"object": count + 1 + np.arange(len(kept)) if ids is None else ids[kept]}
        numbers[frame], count = np.r_[0, known["object"]].astype(np.uint32)[own], count + len(kept)
        if parents is not None:
            known["parent"] = parents_of(own, parents[frame][flat])
            families.append(_children(known["parent"], parents[frame]))
        for at in range(values.shape[1]) if len(found) == 1 and values is not None else [frame]:
            seen = None if values is None else values[:, at].reshape(-1, *own.shape)
            tables.append(measure_objects(own, steps, seen, outside).table | known)
        warnings += said
    narrow = numbers.astype(np.uint16) if numbers.max() < 1 << 16 else numbers
    write(job.output, Output(narrow[None], source, has_no_data=True))
    if preview:
        from segfcm._pages.drawing import save_picture
        from segfcm._pages.previews import draw_objects

        background = found[None] == label if label is not None else found[None] != 0
        picture = draw_objects(background if values is None else values, numbers, source)
        save_picture(job.beside("preview"), picture)
    table = _joined(tables)
    table["size"] = table["size"] if unit else table["pixels"]
    units = {"size_unit": (source.pixel_size or (1, "pixel"))[1], "length_unit": unit or "pixel"}
    table |= {name: np.full(len(table["object"]), text, object) for name, text in units.items()}
    return Counted(table, _joined(families) if families else None, [*dict.fromkeys(warnings)])


def _check_memory(pixels: int, rules: Rules, limit: int) -> None:
    if (need := pixels * (_SPLIT_BYTES if rules.split else _OBJECT_BYTES)) > limit:
        raise FileProblem(
            f"its objects need {spoken_size(need)} of memory, and the limit is "
            f"{spoken_size(limit)}; raise --max-memory, or leave out --objects"
        )


def _has_outside(labels: LabelMap, found: Array, label: int | None) -> bool:
    """Whether pixels were left out. Where 0 is the only other label, it is background."""
    if label in (None, 0) or 0 in labels.names or found.all():
        return False
    return len(labels.classes) > 1 or bool(np.any((found != 0) & (found != label)))


def _instances(plane: Array, rules: Rules, warnings: list[str]) -> tuple[Array, Array | None]:
    """The objects numbered from 1 with no gap; and the value for each, unless they share values."""
    from skimage.measure import label

    if plane.min() < 0 or plane.max() >= 1 << 32:
        raise FileProblem("some of its values are no objects' numbers; use 0 to 4,294,967,295")
    is_object, objects = plane != 0, np.zeros(plane.shape, np.int32)
    values, ranks = np.unique(plane[is_object], return_inverse=True)
    objects[is_object] = ranks + 1
    ids: Array | None = np.r_[0, values.astype(np.int64)]
    pieces = label(objects, connectivity=connectivity_of(rules, plane.ndim))
    sizes = np.bincount(pieces[is_object])
    owners, largest = np.zeros(len(sizes), int), np.zeros(len(values))
    owners[pieces[is_object]] = ranks
    np.maximum.at(largest, owners[1:], sizes[1:])
    whole = int(np.sum(sizes[1:] >= _FRAGMENT * largest[owners[1:]]))
    if whole >= 2 * len(values) > 0:
        objects, ids = pieces, None
        warnings.append(
            f"its {len(values)} values lie in {whole} pieces, so each piece is one object"
        )
    elif whole > len(values):
        warnings.append(
            f"its {len(values)} values lie in {whole} pieces, and each value counts as one object; "
            "if objects share values, number them anew"
        )
    return with_holes_filled(objects) if rules.fill_holes else objects, ids


def _parents(file: AlignedFile | None, job: Job, warnings: list[str]) -> Array | None:
    if not file:
        return None
    if "counts" in file.source.stamp:
        warnings.append(_CLASSES_AS_PARENTS)
    values = file.read()
    with blamed_on("parents", job.companions["parents"]):
        return whole_numbers(values, None)


def _children(parent_of_each: Array, parents: Array) -> Table:
    values = np.unique(parents[parents != 0]).astype(np.int64)
    ranks = np.searchsorted(values, parent_of_each[parent_of_each != 0])
    return {"parent": values, "children": np.bincount(ranks, None, len(values))}


def _joined(tables: Sequence[Table]) -> Table:
    """Those of several time points get the column `frame`."""
    found = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    lengths = [len(next(iter(table.values()))) for table in tables]
    return found | ({"frame": np.repeat(range(len(tables)), lengths)} if len(tables) > 1 else {})
