"""The view of a job for a report page: from its arrays, or from the files of an earlier run."""

import math
from dataclasses import replace

import numpy as np

from segfcm._image.image import Array, Box
from segfcm._io.aligned import AlignedFile
from segfcm._io.source import Source
from segfcm._pages.views import View, fullest_slice, view_of
from segfcm._run.jobs import Job, Request
from segfcm._run.loading import OpenInput, crop_box
from segfcm._run.records import Record

_SIDE_SHOWN = 2048  # pixels of a store's slice
_SLICES_TRIED = 9


def view_of_job(values: Array, ranks: Array, source: Source, request: Request) -> View:
    return view_of(values, ranks, source, request.view_side, crop_box(request.crop, source))


def view_from_files(job: Job, request: Request, record: Record) -> View:
    with OpenInput(job, request) as files:
        label_map = files.open(job.output, "label map")
        source = files.source
        if not job.blockwise:
            ranks = _ranks(label_map.read(), record, request.labels_as)
            return view_of_job(source.read()[0], ranks, source, request)
        whole = tuple(slice(0, size) for size in source.extent)
        box, place = _part_shown(label_map, crop_box(request.crop, source) or whole)
        ranks = _ranks(label_map.read(box), record, request.labels_as)
        view = view_of(source.read(box)[0], ranks, source, request.view_side, place=place)
    return replace(view, is_volume=source.ndim == 3)


def _part_shown(label_map: AlignedFile, region: Box) -> tuple[Box, str]:
    """The middle of one of a few slices of the `region`, and its name."""
    extent = [part.stop - part.start for part in region]
    margins = [max(size - _SIDE_SHOWN, 0) // 2 for size in extent[2:]]
    middle = [slice(p.start + m, p.stop - m) for p, m in zip(region[2:], margins, strict=True)]
    depths = np.unique((2 * np.arange(_SLICES_TRIED) + 1) * extent[1] // (2 * _SLICES_TRIED))
    tried = [(slice(0, 1), slice(z, z + 1), *middle) for z in (region[1].start + depths).tolist()]
    box = tried[fullest_slice(np.concatenate([*map(label_map.read, tried)], axis=1))[1]]
    words = ["t = 0"] * (extent[0] > 1) + [f"z = {box[1].start}"] * (extent[1] > 1)
    return box, ", ".join(words + [f"the middle {_SIDE_SHOWN} pixels"] * any(margins))


def _ranks(labels: Array, record: Record, style: str) -> Array:
    """The classes from 1. In a map of grays or centers, a value is known by its count of pixels."""
    if record.get("label_values") and style in ("ids", "palette"):
        return np.searchsorted([0, *record["label_values"]], labels)
    values, places, found = np.unique(labels, return_inverse=True, return_counts=True)
    counts = np.array([math.prod(labels.shape) - sum(record["counts"]), *record["counts"]])
    ranks = np.flatnonzero(counts)
    if len(ranks) == len(values):
        by_count = np.argsort(np.argsort(found, kind="stable"))
        ranks = ranks[np.argsort(counts[ranks], kind="stable")][by_count]
    else:
        ranks = np.arange(len(values)) + (len(values) < len(counts))
    return np.asarray(ranks[places].reshape(labels.shape))
