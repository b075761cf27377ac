"""Label an input that fits in memory, and write its outputs."""

import io
import sys

import numpy as np

from segfcm._draw import palette
from segfcm._io.companions import blamed_on
from segfcm._io.format_table import WRITERS
from segfcm._io.reading import Input, opened
from segfcm._io.source import Output
from segfcm._io.writing import write
from segfcm._measure import scoring
from segfcm._pipeline.core import Prediction
from segfcm._run import records
from segfcm._run.jobs import STDOUT, Job, Request
from segfcm._run.loading import OpenInput
from segfcm._run.outputs import SIDE_OUTPUTS, Segmented
from segfcm._run.records import Record
from segfcm._threads import Progress

Array = np.ndarray


def segment(job: Job, request: Request, progress: Progress) -> Record:
    with OpenInput(job, request) as files:
        source, truth, image = files.source, files.companion("truth"), files.image()
    done = Segmented(source, image, truth, request.label(image, progress))
    result = done.prediction.result
    record = records.of_result(result, source.pixel_size, files.warnings)
    values, colors = _painted(done.prediction, request.labels_as, image.values.dtype)
    label_map = Output(values, source, records.stored(record), colors)
    if truth is not None:
        record |= records.of_score(scoring.score(result.labels, truth, result.labels))
    # The label map comes last: once it stands, the job is done.
    for name in request.side_outputs:
        SIDE_OUTPUTS[name].write(job.beside(name), done)
    if job.output == STDOUT:
        WRITERS[".png"](encoded := io.BytesIO(), label_map)
        sys.stdout.buffer.write(encoded.getbuffer())
        sys.stdout.buffer.flush()
    else:
        write(job.output, label_map)
    if request.thumbnail:
        from segfcm._draw import preview

        record["_thumbnail"] = preview.thumbnail(done.prediction.ranks, source)
    return record


def _painted(prediction: Prediction, style: str, dtype: np.dtype) -> tuple[Array, Array | None]:
    """The label map as (c, t, z, y, x), and its palette if it has one."""
    result, labels = prediction.result, prediction.ranks
    count = len(result.centers)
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
    return result.labels[None], palette.by_label(
        result.label_values
    ) if style == "palette" else None


def recall(job: Job, request: Request) -> Record:
    """The record of a job that an earlier run finished, scored against today's truth."""
    with blamed_on("label map", job.output), opened(Input(job.output)) as saved:
        record = records.restored(saved.record)
    if record is not None and "truth" not in job.companions:
        return record
    with OpenInput(job, request) as files:
        labels, truth = files.open(job.output, "label map").read(), files.companion("truth")
        inside = labels != 0 if request.labels_as == "ids" else files.image().mask
    if record is None:  # the format has no room for one
        counts = np.unique(labels if inside is None else labels[inside], return_counts=True)[1]
        record = dict.fromkeys(("centers", "iterations", "converged", "objective", "settings"))
        record |= {"classes": len(counts), "counts": counts.tolist(), "warnings": []}
    return (
        record if truth is None else record | records.of_score(scoring.score(labels, truth, inside))
    )
