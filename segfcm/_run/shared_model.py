"""One model for all the inputs: fixed, trained on their scribbles, or one that adapts to each."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

from segfcm._auto.mask import FolderMask, some_of_a_folder
from segfcm._batch.modes import Mode, Shared, mode_for, share
from segfcm._image.image import Image
from segfcm._io import models
from segfcm._io.painting import Painting, color_key
from segfcm._io.source import FileProblem
from segfcm._run import executor
from segfcm._run.jobs import Job, Request
from segfcm._run.loading import OpenInput
from segfcm._run.stamps import earlier_batch
from segfcm._threads import Progress, thread_limit, with_processes


def mode_of(jobs: Sequence[Job], request: Request, is_kept: bool = False) -> Mode:
    roles = {role for job in jobs for role in job.companions}
    layers = {"priors" if role.startswith("prior") else role for role in roles}
    return mode_for(request.batch, request.settings, len(jobs), layers, is_kept)


def fitted(jobs: Sequence[Job], request: Request, mode: Mode, progress: Progress) -> Shared:
    """If some inputs have scribbles, those alone train it, and one that fails stops the fit.

    Otherwise inputs that cannot be read are left out here, and fail when their turn comes.
    """
    teaching = [job for job in _marked(jobs) if job.blockwise or _teaches(job, request)]
    images = _JobImages(teaching or _marked(jobs) or _by_name(jobs), request)
    with thread_limit(request.settings.threads), with_processes(executor.in_forks):
        model, reference = share(mode, images, request.settings, progress)
    if model:
        messages = replace(model.messages, reasons=(*request.reasons, *model.messages.reasons))
        model = replace(model, messages=messages, picked_channels=request.reading.channels)
    return Shared(model, reference)


def with_implied_model(jobs: Sequence[Job], request: Request, progress: Progress) -> Request:
    """The request with what its inputs share; when a batch is resumed, with what they shared."""
    shared = earlier_batch(jobs, request) if request.skip_existing else None
    if not shared or not all(job.problem or job.output.exists() for job in jobs):
        with suppress(ValueError):  # an input's own run reports whatever is wrong with it
            anew = fitted(jobs, request, "together", progress)
            shared = shared if shared and not anew.outgrows(shared) else anew
    if not (shared and shared.model):
        return request
    # As it is read back, so that a resumed batch has the very same one.
    shared = models.from_stored(json.loads(json.dumps(models.as_stored(shared))))
    return replace(request, shared=shared, is_model_implied=True)


def with_folder_mask(jobs: Sequence[Job], request: Request) -> Request:
    """The request with one decision on `--mask auto` for all the inputs."""
    if request.named_mask != "auto" or len(jobs) < 2 or request.batch == "separate":
        return request
    ordered = _by_name([job for job in jobs if not job.problem])
    each = []
    for at in some_of_a_folder(len(ordered) or 1)[: len(ordered)]:
        with suppress(ValueError), OpenInput(replace(ordered[at], companions={}), request) as files:
            each.append(files.automatic_mask)
    return replace(request, folder_mask=FolderMask.of(each))


def _by_name(jobs: Sequence[Job]) -> list[Job]:
    return sorted(jobs, key=lambda job: (job.input.path.name, job.input.path, job.input.page or 0))


def with_paints(jobs: Sequence[Job], request: Request) -> Request:
    """The request with one label for each color in the inputs' scribbles."""

    def paintings() -> Iterator[Painting]:
        for job in _marked(jobs):
            with _opened(job, request) as files:
                found = files.scribbles.paintings if files.scribbles else []
            yield from found

    return replace(request, paints=color_key(paintings()))


def _marked(jobs: Sequence[Job]) -> list[Job]:
    return [job for job in jobs if "scribbles" in job.companions and not job.problem]


def _teaches(job: Job, request: Request) -> bool:
    with _opened(job, request) as files:
        return bool(files.scribbles and files.scribbles.read().max() > 0)


@contextmanager
def _opened(job: Job, request: Request) -> Iterator[OpenInput]:
    """Without its truth. A problem names the input."""

    try:
        with OpenInput(job.without("truth"), request) as files:
            yield files
    except FileProblem as problem:
        raise FileProblem(f"{job.input.path}: {problem}") from None


class _JobImages(Sequence[Image | None]):
    """Each job's image, read whenever it is asked for, so that only one is in memory."""

    def __init__(self, jobs: Sequence[Job], request: Request) -> None:
        self._jobs = jobs
        self._request = request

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
