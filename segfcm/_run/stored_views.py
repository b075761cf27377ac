"""The report page's view of a label map that is not in memory: an earlier one, or a store."""

from dataclasses import replace

import numpy as np

from segfcm._draw.report_view import View, fullest_slice, view_of
from segfcm._image.image import Array, Box
from segfcm._io.companions import Companion
from segfcm._run.jobs import Job, Request
from segfcm._run.loading import OpenInput
from segfcm._run.records import Record

_SIDE_SHOWN, _SLICES_TRIED = 2048, 9


def view_from_files(job: Job, request: Request, record: Record) -> View:
    with OpenInput(job, request) as files:
        label_map, source = files.open(job.output, "label map"), files.source
        box, place = _part_shown(label_map, source.extent) if job.blockwise else (None, "")
        values, labels = source.read(box)[0], label_map.read(box)
    ranks = _ranks(labels, record, request.labels_as)
    part = replace(source, shape=ranks.shape, axes="tzyx")
    return view_of(values, ranks, part, request.view_side, place)


def _part_shown(label_map: Companion, extent: tuple[int, ...]) -> tuple[Box, str]:
    """The middle of one of a few slices, and its name."""
    starts = [max(size - _SIDE_SHOWN, 0) // 2 for size in extent[2:]]
    middle = [slice(at, min(at + _SIDE_SHOWN, n)) for at, n in zip(starts, extent[2:], strict=True)]
    depths = np.unique((2 * np.arange(_SLICES_TRIED) + 1) * extent[1] // (2 * _SLICES_TRIED))
    tried = [(slice(0, 1), slice(z, z + 1), *middle) for z in depths.tolist()]
    box = tried[fullest_slice(np.concatenate([*map(label_map.read, tried)], axis=1))[1]]
    words = ["t = 0"] * (extent[0] > 1) + [f"z = {box[1].start}"] * (extent[1] > 1)
    return box, ", ".join(words + [f"the middle {_SIDE_SHOWN} pixels"] * any(starts))


def _ranks(labels: Array, record: Record, style: str) -> Array:
    """The classes from 1. In a map of grays or centers, the values that it has count in order."""
    values, count = record.get("label_values"), len(record["counts"])
    if values and style in ("ids", "palette"):
        return np.searchsorted([0, *values], labels)
    found, ranks = np.unique(labels, return_inverse=True)
    return np.asarray(ranks.reshape(labels.shape) + (len(found) <= count))
