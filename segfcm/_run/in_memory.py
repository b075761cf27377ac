"""Label an input that fits in memory, and write its outputs."""

import io
import sys
from dataclasses import replace

import numpy as np

from segfcm._draw import palette
from segfcm._image.working import bounds
from segfcm._io.companions import blamed_on
from segfcm._io.format_table import WRITERS, split_name
from segfcm._io.reading import Input, opened
from segfcm._io.source import FileProblem, Output
from segfcm._io.writing import write
from segfcm._measure import scoring
from segfcm._result import Result, ranks_of
from segfcm._run import ownership, records
from segfcm._run.jobs import STDOUT, Job, Request
from segfcm._run.loading import OpenInput
from segfcm._run.outputs import SIDE_OUTPUTS, Segmented
from segfcm._run.records import Record
from segfcm._threads import Progress

Array = np.ndarray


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
        record |= records.of_memberships(sums.tolist(), source.pixel_size)
    values, colors = _painted(result, style, image.values.dtype)
    if style == "binary":  # it has no value for what was left out
        origin = origin | {"box": [(part.start, part.stop) for part in bounds(result.labels > 0)]}
    stamp = records.stored(record, origin, source)
    label_map = Output(values, source, stamp, colors, has_no_data=style in ("ids", "palette"))
    if truth is not None:
        pairs = scoring.tally(result.labels, truth, result.labels)
        record = records.scored(record, pairs, request.as_numbered)
    _write_side_outputs(
        job, request, Segmented(source, image, truth, model, result, request.as_numbered)
    )
    # The label map comes last: once it stands, the job is done.
    if job.output == STDOUT:
        encoded = io.BytesIO()
        WRITERS[".png"](encoded, label_map)
        sys.stdout.buffer.write(encoded.getbuffer())
        sys.stdout.buffer.flush()
    else:
        write(job.output, label_map)
    if request.thumbnail:
        from segfcm._draw.preview import thumbnail

        record["_thumbnail"] = thumbnail(ranks_of(result), source)
    if request.view_side:
        from segfcm._draw.report_view import view_of

        record["_view"] = view_of(image.values, ranks_of(result), source, request.view_side)
    return record


def _write_side_outputs(job: Job, request: Request, done: Segmented) -> None:
    for output in map(SIDE_OUTPUTS.__getitem__, request.side_outputs):
        labels = done.result.label_values if output.for_each_class else [0]
        for rank, label in enumerate(labels):
            path = job.beside(output.name, label)
            if label and not (request.overwrite or ownership.is_free(path)):
                raise ownership.foreign(path)
            output.write(path, replace(done, rank=rank))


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
        stored = records.restored(saved.record)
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
