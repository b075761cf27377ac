"""Label an input that fits in memory and write its outputs, or recall those of an earlier run."""

import io
import sys

import numpy as np

from segfcm._image.image import Array
from segfcm._image.working import bounds
from segfcm._io.aligned import blamed_on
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


def segment(job: Job, request: Request, origin: Record, progress: Progress) -> Record:
    style = request.labels_as
    suffix = split_name(job.output)[1]
    if style == "binary" and suffix not in ("", ".png", ".bmp", ".tif", ".tiff"):
        raise FileProblem(f"a {suffix} file has no 1-bit form; write .png or .tif")
    with OpenInput(job, request) as files:
        source = files.source
        truth = files.companion("truth")
        image = files.image()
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
        from segfcm._run.job_views import view_of_job

        record["_view"] = view_of_job(image.values, ranks_of(result), source, request)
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
            table = table * 255
            dtype = np.dtype(np.uint8)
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
        labels = files.open(job.output, "label map").read()
        truth = files.companion("truth")
        inside = labels != 0 if request.labels_as == "ids" else files.image().mask
    if "counts" not in stored:  # the format has no room for them
        counts = np.unique(labels if inside is None else labels[inside], return_counts=True)[1]
        stored = dict.fromkeys(("centers", "iterations", "converged", "objective", "settings"))
        stored |= {"classes": len(counts), "counts": counts.tolist(), "warnings": []}
    record = records.reported(stored)
    if truth is None:
        return record
    return records.scored(record, scoring.tally(labels, truth, inside), request.as_numbered)
