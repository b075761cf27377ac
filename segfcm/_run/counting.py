"""The run of `count`: what a folder's images share, and each image from its file to its objects."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from segfcm._count.counting import Counting, Segmented, count, estimated_diameter, spread_out
from segfcm._image.image import Array
from segfcm._io import reading
from segfcm._io.options import Length, is_length, unit_factor
from segfcm._io.source import FileProblem, Source
from segfcm._run import records
from segfcm._run.jobs import Job, Request
from segfcm._run.loading import OpenInput, opened_input
from segfcm._run.objects import (
    Counted,
    Frame,
    check_memory,
    grid_of,
    length_unit,
    write_map,
    write_preview,
)
from segfcm._run.ownership import check_replaceable
from segfcm._run.records import Record
from segfcm._run.stamps import content_of
from segfcm._threads import Progress, thread_limit

PIXEL_BYTES = 96  # at the peak, for each pixel of an image
_MOST_TRIED = 100  # images in which objects are sought, to judge their size
_VOTERS = 3  # images that say which class the objects are


@dataclass(frozen=True)
class CountTask:
    """It counts one job. Without a `diameter`, each image's own is estimated."""

    counting: Counting
    diameter: Length | None = None
    is_estimated: bool = False

    def __call__(self, job: Job, request: Request, progress: Progress = None) -> Record:
        content = content_of(job)
        check_replaceable(job, request, content)
        with OpenInput(job, request) as files:
            source = files.source
            limit = request.max_memory or reading.machine_memory()
            check_memory(source, PIXEL_BYTES, limit, "count a part with --crop")
            image = files.image()
        grid = grid_of(source)

        def segmented(diameter: float | None) -> Segmented:
            result = _sized(request, diameter and diameter / grid.finest).label(image, progress)[1]
            return Segmented(image, result, grid)

        diameter = self.diameter_in(source)
        final = segmented(diameter)
        if not diameter:
            diameter = estimated_diameter([final], self.counting.objects)
            final = segmented(diameter) if diameter and not request.model else final
        measured = _every_channel(job, request, source, image.values)
        labels = final.result.labels
        each = zip(count(final, self.counting, diameter, measured), labels, strict=True)
        frames = [Frame(objects, int(np.count_nonzero(own))) for objects, own in each]
        numbers = _numbered_through(frames).reshape(labels.shape)
        counted = Counted.of(frames, source)
        write_map(job, numbers, source, content)
        if request.side_outputs:
            write_preview(job, measured, numbers, source, counted)

        record = records.of_result(final.result, source, files.warnings)
        record["warnings"] += counted.warnings
        record |= {"output": str(job.output), "_counted": counted} | counted.summary
        record |= {"objects": final.label_of(self.counting.objects), "diameter": diameter}
        if request.view_side:
            from segfcm._pages.views import view_of_objects

            record["_view"] = view_of_objects(
                measured, numbers, source, counted.objects, request.view_side
            )
        return record

    def diameter_in(self, source: Source) -> float | None:
        """In the unit of the source's grid. None if it is to be estimated."""
        if not self.diameter:
            return None
        size, unit = self.diameter
        if not unit:
            return size * grid_of(source).finest
        if unit == length_unit(source) or (is_length(unit) and is_length(length_unit(source))):
            return size * unit_factor(unit, source.unit)
        if self.is_estimated:
            return None
        raise FileProblem(
            f"it has no pixel size in {unit}; give --diameter in pixels, or add --spacing"
        )


def _sized(request: Request, pixels: float | None) -> Request:
    """Strokes that correct, and a label among chosen classes, mean the result of `segment`."""
    if request.settings.corrects or request.settings.classes == "auto":
        return request
    return replace(request, settings=replace(request.settings, diameter=pixels))


def _every_channel(job: Job, request: Request, source: Source, segmented: Array) -> Array:
    """All the channels of the input, and not only those that were segmented."""
    if not source.chosen:
        return segmented
    with reading.opened(job.input, replace(request.reading, channels=())) as whole:
        return whole.read()[0]


def _numbered_through(frames: Sequence[Frame]) -> Array:
    """One map of all the time points. The numbers go on from each to the next, in its table too."""
    maps = []
    before = 0
    for objects, _ in frames:
        maps.append(np.where(objects.labels > 0, objects.labels + before, 0).astype(np.uint32))
        objects.table["object"] += before
        before += len(objects)
    return np.stack(maps)


def _some_segmented(jobs: Sequence[Job], request: Request) -> Iterator[tuple[Source, Segmented]]:
    """From all over the folder. One that fails is passed over here, and reported in its turn."""
    ordered = sorted(jobs, key=lambda job: (job.input.path.name, job.input.path))
    for job in spread_out([job for job in ordered if not job.problem])[:_MOST_TRIED]:
        with suppress(ValueError), thread_limit(request.settings.threads):
            with OpenInput(job, request) as files:
                image = files.image()
            result = request.label(image)[1]
            yield files.source, Segmented(image, result, grid_of(files.source))


def with_diameter(task: CountTask, jobs: Sequence[Job], request: Request) -> CountTask:
    """The task with one diameter for all the jobs, from those that have the first one's unit."""
    units: list[str | None] = []

    def comparable() -> Iterator[Segmented]:
        for source, segmented in _some_segmented(jobs, request):
            units.append(length_unit(source))
            if units[-1] == units[0]:
                yield segmented

    size = None
    with suppress(ValueError):
        size = estimated_diameter(comparable(), task.counting.objects)
    return replace(task, diameter=Length(size, units[0]), is_estimated=True) if size else task


def with_windows(task: CountTask, jobs: Sequence[Job], request: Request) -> Request:
    """The request with the diameter in pixels, from which a shared model takes its windows."""
    for job in jobs:
        with suppress(ValueError), opened_input(job, request) as source:
            diameter = task.diameter_in(source)
            return _sized(request, diameter and diameter / grid_of(source).finest)
    return request


def with_class(task: CountTask, jobs: Sequence[Job], request: Request) -> CountTask:
    """Where the labels mean the same in all the images, the objects are the same class in all."""
    if task.counting.objects or not request.model or len(jobs) == 1:
        return task
    labels = (segmented.label_of(None) for _, segmented in _some_segmented(jobs, request))
    votes = Counter(islice(filter(None, labels), _VOTERS))
    if not votes:
        return task
    return replace(task, counting=replace(task.counting, objects=str(votes.most_common(1)[0][0])))
