"""One model for all the inputs: with `--save-model`, or trained on their scribbles."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from segfcm._image.image import Image
from segfcm._io.marks.paint import Painting, color_key
from segfcm._io.source import FileProblem
from segfcm._model import FittedModel
from segfcm._pipeline import fit_shared
from segfcm._run.jobs import Job, Request
from segfcm._run.loading import OpenInput
from segfcm._threads import Progress, thread_limit


def fit(jobs: Sequence[Job], request: Request, progress: Progress) -> FittedModel:
    """If some inputs have scribbles, those alone train it, and one that fails stops the fit.

    Otherwise inputs that cannot be read are left out here, and fail when their turn comes.
    """
    with thread_limit(request.settings.threads):
        model = fit_shared(_JobImages(_marked(jobs) or jobs, request), request.settings, progress)
    reasons = (*request.reasons, *model.notes.reasons)
    notes = replace(model.notes, reasons=reasons)
    return replace(model, notes=notes, picked_channels=request.reading.channels)


def with_paints(jobs: Sequence[Job], request: Request) -> Request:
    """The request with one label for each color in the inputs' scribbles."""

    def paintings() -> Iterator[Painting]:
        for job in _marked(jobs):
            with _opened(job, request) as files:
                painting = files.scribbles and files.scribbles.painting
            if painting:
                yield painting

    return replace(request, paints=color_key(paintings()))


def _marked(jobs: Sequence[Job]) -> list[Job]:
    return [job for job in jobs if "scribbles" in job.companions and not job.problem]


@contextmanager
def _opened(job: Job, request: Request) -> Iterator[OpenInput]:
    """Without its truth. A problem names the input."""
    without_truth = {role: path for role, path in job.companions.items() if role != "truth"}
    try:
        with OpenInput(replace(job, companions=without_truth), request) as files:
            yield files
    except FileProblem as problem:
        raise FileProblem(f"{job.input.path}: {problem}") from None


class _JobImages(Sequence[Image | None]):
    """Each job's image, read whenever it is asked for, so that only one is in memory."""

    def __init__(self, jobs: Sequence[Job], request: Request) -> None:
        self._jobs, self._request = jobs, request

    def __len__(self) -> int:
        return len(self._jobs)

    def __getitem__(self, index: int) -> Image | None:  # type: ignore[override]
        job = self._jobs[index]
        if job.problem:
            return None
        try:
            with _opened(job, self._request) as files:
                image = files.image()
        except FileProblem:
            if "scribbles" in job.companions:
                raise
            return None
        return image if image.has_pixels else None
