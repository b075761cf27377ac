"""From a label map to its objects: their table, their parents, their map and their picture."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from segfcm._image.image import Array
from segfcm._io.aligned import AlignedFile, LabelMap, blamed_on, whole_numbers
from segfcm._io.reading import machine_memory
from segfcm._io.source import FileProblem
from segfcm._measure.columns import Regions, Table, table_of
from segfcm._measure.objects import connectivity_of, objects_of, parents_of, pieces_by
from segfcm._measure.rules import Rules
from segfcm._measure.splitting import with_holes_filled
from segfcm._run.jobs import Job, Request
from segfcm._run.objects import (
    MAP_BYTES,
    Counted,
    Frame,
    check_memory,
    grid_of,
    joined,
    write_map,
    write_preview,
)
from segfcm._run.ownership import check_replaceable

_FRAGMENT = 0.25  # of a value's largest piece: a smaller one is a crumb of it
_ZERO_IS_BORDER = (
    "its 0 is taken for pixels that were left out, so objects beside it touch the border; "
    "if 0 is a class, name it too in --names"
)
_CLASSES_AS_PARENTS = (
    "--within has a map of classes, so each class is one parent; "
    "give the STEM_objects map that measure --objects writes"
)


def count_objects(
    labels: LabelMap,
    label: int | None,
    others: Mapping[str, AlignedFile],
    job: Job,
    request: Request,
    rules: Rules,
) -> Counted:
    """Those of one class; or with no `label`, one for each value, which it keeps as its number.

    Each time point has objects of its own. One map serves all the time points of an image.
    """
    source = labels.source
    grid = grid_of(source)
    check_memory(source, MAP_BYTES, request.max_memory or machine_memory(), "leave out --objects")
    if label is None and rules.split:
        raise FileProblem("with --objects all each value is one object; leave out --split")
    check_replaceable(job, request, "")
    warnings: list[str] = []
    found = labels.read()
    parents = _parents(others.get("parents"), job, warnings)
    values = others["image"].read() if "image" in others else None
    has_outside = _has_outside(labels, found, label)
    if has_outside and rules.drop_border and not labels.classes:
        warnings.append(_ZERO_IS_BORDER)
    numbers = np.zeros(found.shape, np.uint32)
    frames: list[Frame] = []
    families: list[Table] = []
    for at, plane in enumerate(grid.squeezed(found)):
        outside = plane == 0 if has_outside else None
        if label is None:
            pieces, ids = _instances(plane, rules, warnings)
        else:
            pieces = pieces_by(rules, plane == label, grid)
            ids = None
        series = _images_for(values, at, len(found))
        # One map serves a whole series, so its rules are judged on the mean over time.
        image = None if series is None else grid.squeezed(_mean_over_time(series))
        objects, kept = objects_of(pieces, grid, rules, image, outside)
        own = objects.table
        own["object"] = (
            own["object"] + int(numbers[:at].max(initial=0)) if ids is None else ids[kept]
        )
        numbers[at] = np.r_[0, own["object"]][objects.labels].reshape(found.shape[1:])
        if parents is not None:
            own["parent"] = parents_of(objects.labels, grid.squeezed(parents[at]))
            families.append(_children(own["parent"], parents[at]))
        pixels = int(np.count_nonzero(plane)) if has_outside else plane.size
        if series is None or series.shape[1] == 1:
            frames.append(Frame(objects, pixels))
            continue
        for image in grid.squeezed(series.swapaxes(0, 1)):
            measured = table_of(Regions(objects.labels, grid, image))
            intensities = {name: measured[name] for name in measured if name[-1].isdecimal()}
            frames.append(Frame(replace(objects, table=own | intensities), pixels))
    counted = Counted.of(frames, source)
    counted.parents = joined(families) if families else None
    counted.warnings = [*dict.fromkeys(warnings + counted.warnings)]
    write_map(job, numbers, source)
    if request.side_outputs:
        is_object = found == label if label is not None else found != 0
        write_preview(job, is_object[None] if values is None else values, numbers, source, counted)
    return counted


def _images_for(values: Array | None, at: int, maps: int) -> Array | None:
    """The time points (channels, t, z, y, x) that one of so many maps is measured in."""
    return values if values is None or maps == 1 else values[:, at, None]


def _mean_over_time(series: Array) -> Array:
    return series[:, 0] if series.shape[1] == 1 else np.asarray(series.mean(axis=1))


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
    is_object = plane != 0
    objects = np.zeros(plane.shape, np.int32)
    values, ranks = np.unique(plane[is_object], return_inverse=True)
    objects[is_object] = ranks + 1
    ids: Array | None = np.r_[0, values.astype(np.int64)]
    pieces = label(objects, connectivity=connectivity_of(rules, plane.ndim))
    sizes = np.bincount(pieces[is_object])
    owners = np.zeros(len(sizes), int)
    largest = np.zeros(len(values))
    owners[pieces[is_object]] = ranks
    np.maximum.at(largest, owners[1:], sizes[1:])
    whole = int(np.sum(sizes[1:] >= _FRAGMENT * largest[owners[1:]]))
    if whole >= 2 * len(values) > 0:
        objects = pieces
        ids = None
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
