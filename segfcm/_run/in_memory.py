"""Label an input that fits in memory and write its outputs, or recall those of an earlier run."""

import io
import sys
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from segfcm._image.image import Array, Box
from segfcm._image.working import bounds
from segfcm._io.aligned import AlignedFile, blamed_on
from segfcm._io.formats import WRITERS, split_name, write
from segfcm._io.reading import Input, opened
from segfcm._io.source import FileProblem, Output, is_rgb
from segfcm._measure import scoring
from segfcm._model import Result, ranks_of
from segfcm._pages import palette
from segfcm._run import records
from segfcm._run.jobs import STDOUT, Job, Request
from segfcm._run.loading import OpenInput
from segfcm._run.ownership import labels_digest
from segfcm._run.records import Record
from segfcm._threads import Progress

if TYPE_CHECKING:
    from segfcm._pages.report import View

_SIDE_SHOWN, _SLICES_TRIED = 2048, 9


def segment(job: Job, request: Request, origin: Record, progress: Progress) -> Record:
    style, suffix = request.labels_as, split_name(job.output)[1]
    if style == "binary" and suffix not in ("", ".png", ".bmp", ".tif", ".tiff"):
        raise FileProblem(f"a {suffix} file has no 1-bit form; write .png or .tif")
    with OpenInput(job, request) as files:
        source, truth, image = files.source, files.companion("truth"), files.image()
    model, result = request.label(image, progress)
    record = records.of_result(result, source, files.warnings)
    if request.wants_memberships:
        sums = result.memberships.sum(axis=(1, 2, 3, 4), dtype=float)
        record |= records.of_memberships(sums.tolist(), source)
    values, colors = _painted(result, style, image.values.dtype)
    if style == "binary":  # it has no value for what was left out
        origin = origin | {"box": [(part.start, part.stop) for part in bounds(result.labels > 0)]}
    if style != "centers" and (colors is None or values.itemsize == 1):  # or else it is a picture
        record["_labels"] = labels_digest(values[0])
        origin = origin | {"labels": record["_labels"]}
    stamp = records.stored(record, origin, source)
    label_map = Output(values, source, stamp, colors, has_no_data=style in ("ids", "palette"))
    if truth is not None:
        pairs = scoring.tally(result.labels, truth, result.labels)
        record = records.scored(record, pairs, request.as_numbered)
    if request.side_outputs:
        from segfcm._run.side_outputs import write_side_outputs

        write_side_outputs(job, request, source, image, truth, (model, result))
    # The label map comes last: once it stands, the job is done.
    if job.output == STDOUT:
        encoded = io.BytesIO()
        WRITERS[".png"](encoded, label_map)
        sys.stdout.buffer.write(encoded.getbuffer())
        sys.stdout.buffer.flush()
    else:
        write(job.output, label_map)
    record["_is_rgb"] = is_rgb(source, image.channels) and image.values.dtype == np.uint8
    if request.thumbnail:
        from segfcm._pages.previews import thumbnail

        record["_thumbnail"] = thumbnail(ranks_of(result), source)
    if request.view_side:
        from segfcm._pages.report import view_of

        record["_view"] = view_of(image.values, ranks_of(result), source, request.view_side)
    return record


def _painted(result: Result, style: str, dtype: np.dtype) -> tuple[Array, Array | None]:
    """The label map as (c, t, z, y, x), and its palette if it has one."""
    labels = ranks_of(result)
    count = len(result.centers)
    if style == "binary":  # what is left out is paper
        if count > 2:
            raise FileProblem(f"1 bit holds two classes, not {count}; add -k 2")
        is_blank = count == 1 and result.centers.any()
        return ((labels != 1) | is_blank)[None], None
    if style == "gray":
        # Black is kept for unlabelled pixels only if there are some.
        first = int(sum(result.counts) == labels.size and count > 1)
        levels = np.linspace(0, np.iinfo(labels.dtype).max, count + 1 - first).round()
        return np.r_[[0] * first, levels].astype(labels.dtype)[labels][None], None
    if style == "centers":
        table = np.vstack([np.zeros_like(result.centers[0]), result.centers]).T
        if dtype.kind == "f":
            return table.astype(np.result_type(dtype, np.float32))[:, labels], None
        if dtype.kind == "b":
            table, dtype = table * 255, np.dtype(np.uint8)
        table = table.round().clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
        return table.astype(dtype.name)[:, labels], None
    colors = palette.by_label(result.label_values) if style == "palette" else None
    return result.labels[None], colors


def recall(job: Job, request: Request) -> Record:
    """The record of a job that an earlier run finished, scored against today's truth."""
    with blamed_on("label map", job.output), opened(Input(job.output)) as saved:
        stored = saved.stamp
    if "counts" in stored and "truth" not in job.companions:
        return records.reported(stored)
    with OpenInput(job, request) as files:
        labels, truth = files.open(job.output, "label map").read(), files.companion("truth")
        inside = labels != 0 if request.labels_as == "ids" else files.image().mask
    if "counts" not in stored:  # the format has no room for them
        counts = np.unique(labels if inside is None else labels[inside], return_counts=True)[1]
        stored = dict.fromkeys(("centers", "iterations", "converged", "objective", "settings"))
        stored |= {"classes": len(counts), "counts": counts.tolist(), "warnings": []}
    record = records.reported(stored)
    if truth is None:
        return record
    return records.scored(record, scoring.tally(labels, truth, inside), request.as_numbered)


def view_from_files(job: Job, request: Request, record: Record) -> "View":
    with OpenInput(job, request) as files:
        label_map, source = files.open(job.output, "label map"), files.source
        box, place = _part_shown(label_map, source.extent) if job.blockwise else (None, "")
        values, labels = source.read(box)[0], label_map.read(box)
    ranks = _ranks(labels, record, request.labels_as)
    part = replace(source, shape=ranks.shape, axes="tzyx")
    from segfcm._pages.report import view_of

    return view_of(values, ranks, part, request.view_side, place)


def _part_shown(label_map: AlignedFile, extent: tuple[int, ...]) -> tuple[Box, str]:
    """The middle of one of a few slices, and its name."""
    starts = [max(size - _SIDE_SHOWN, 0) // 2 for size in extent[2:]]
    middle = [slice(at, min(at + _SIDE_SHOWN, n)) for at, n in zip(starts, extent[2:], strict=True)]
    depths = np.unique((2 * np.arange(_SLICES_TRIED) + 1) * extent[1] // (2 * _SLICES_TRIED))
    tried = [(slice(0, 1), slice(z, z + 1), *middle) for z in depths.tolist()]
    from segfcm._pages.report import fullest_slice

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
